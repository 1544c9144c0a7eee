"""The layout that npz and MATLAB files share, and npz itself."""

import io
from typing import Any

import numpy as np
import xarray as xr

from ..._checks import listing
from ...errors import InputError
from ..arrays import padded
from ..curves import DIMS, as_curves
from .request import Request


def read_npz(content: bytes, request: Request) -> xr.DataArray:
    stored = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        for name in archive:
            try:
                stored[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                raise InputError(
                    f"The array {name!r} is pickled, and reading it could run code. Save labels "
                    "as text, with np.asarray(labels, dtype=str), and curves NaN-padded."
                ) from None
    return named_arrays_to_curves(stored, request)


def named_arrays_to_curves(stored: dict[str, Any], request: Request) -> xr.DataArray:
    """One 3-d array for each group, or one for all with a ``group`` array beside it."""
    names = listing(stored) or "none"
    time = stored.pop(request.time, stored.pop("times", None))
    nodes = stored.pop(request.node or "node", stored.pop("nodes", None))
    cubes = {k: padded(v) for k, v in stored.items() if request.value in (None, k)}
    cubes = {name: values for name, values in cubes.items() if np.ndim(values) == 3}
    if request.group not in stored and len(cubes) > (request.group != "group"):
        return as_curves(cubes, time, nodes)
    if len(cubes) != 1 or request.group not in stored:
        raise InputError(
            f"Expected a (sample, node, time) array for each group, or one with a "
            f"{request.group!r} array beside it. The file has {names}."
        )
    ((name, values),) = cubes.items()
    if np.shape(stored[request.group]) != values.shape[:1]:
        raise InputError(
            f"{request.group!r} has the shape {np.shape(stored[request.group])}, and {name!r} "
            f"{values.shape}. The order must be (sample, node, time)."
        )
    labels = {k: v for k, v in stored.items() if k != name and np.shape(v) == values.shape[:1]}
    coords = {k: ("sample", v.astype(str) if v.dtype.kind == "S" else v) for k, v in labels.items()}
    return as_curves(xr.DataArray(values, coords, DIMS), time, nodes, group=request.group)
