"""MNE ``Epochs`` as labelled arrays."""

import sys
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from .._memory import require_memory
from ..errors import InputError


def is_epochs(data: Any) -> bool:
    return "mne" in sys.modules and isinstance(data, sys.modules["mne"].BaseEpochs)


def from_epochs(epochs: Any, exclude: Collection[str] = (), group: str = "group") -> xr.DataArray:
    """The good data channels, with their positions and the metadata.

    Pending projectors are applied, as they are when MNE reads a file. With no metadata column
    named ``group``, the groups are the event names.
    """
    shape = len(epochs.events), len(epochs.ch_names), len(epochs.times)
    require_memory(24 * np.prod(shape, dtype=float), f"Epochs of shape {shape}", "Use fewer.")
    if not shape[0] or not len(epochs := epochs.copy().load_data()):
        raise InputError("The Epochs are empty: every epoch has been rejected.")
    try:
        if any(not projector["active"] for projector in epochs.info["projs"]):
            epochs.apply_proj(verbose="error")
        bad = [name for name in epochs.ch_names if name in {*exclude, *epochs.info["bads"]}]
        epochs.pick("data", exclude=bad)
    except ValueError as error:
        raise InputError(f"The Epochs have no usable data channel ({error}).") from None
    names = {code: name for name, code in epochs.event_id.items()}
    events = ("sample", [names[code] for code in epochs.events[:, 2]])
    coords = {"node": epochs.ch_names, "time": epochs.times, "event": events}
    if group == "group":
        coords["group"] = events
    if epochs.metadata is not None:
        for name, column in epochs.metadata.items():
            if name not in ("sample", "node", "time"):
                coords[str(name)] = ("sample", column.to_numpy())
    places = np.array([channel["loc"][:3] for channel in epochs.info["chs"]])
    places[~places.any(axis=1)] = np.nan
    if np.isfinite(places).any():
        for axis, column in zip("xyz", places.T):
            coords[f"node_{axis}" if axis in coords else axis] = ("node", column)
    attrs = {"rate": float(epochs.info["sfreq"]), "time_unit": 1.0}
    return xr.DataArray(epochs.get_data(), coords, ("sample", "node", "time"), attrs=attrs)
