"""FIF and EEGLAB epochs, through MNE."""

from pathlib import Path

import xarray as xr

from ..._memory import require_memory
from ...errors import InputError
from ..curves import as_curves
from .request import Request

SUFFIXES = (".fif", ".fif.gz", ".set")


def read_mne(path: Path, request: Request) -> xr.DataArray:
    import mne

    sizes = [each.stat().st_size for each in (path, path.with_suffix(".fdt")) if each.exists()]
    require_memory(8 * sum(sizes), f"Reading {path}", "Split the file.")
    try:
        if path.suffix.lower() == ".set":
            epochs = mne.read_epochs_eeglab(path, verbose="error")
        else:
            epochs = mne.read_epochs(path, preload=False, verbose="error")
    except ValueError as error:
        if "trials" not in str(error) and "Could not find" not in str(error):
            raise
        raise InputError(
            f"{path} holds no epochs. Cut a continuous recording into epochs with MNE, such as "
            "by make_fixed_length_epochs, and pass those."
        ) from None
    return as_curves(epochs, group=request.group)
