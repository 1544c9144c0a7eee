"""MATLAB files: version 5 to 7 through scipy, and 7.3 through h5py."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..._memory import require_memory
from ...errors import InputError
from .named_arrays import named_arrays_to_curves
from .request import Request

_COMPRESSED = 15  # the tag of a zlib stream
_OPAQUE = (
    "The file holds a MATLAB object, such as a string array, a table or a categorical, which only "
    "MATLAB can read. Save labels with cellstr(), and numbers as plain arrays."
)


def read_matlab(content: bytes, request: Request) -> xr.DataArray:
    variables = dict(
        _from_hdf5(content) if content[512:516] == b"\x89HDF" else _from_scipy(content)
    )
    stored = {name: _tidied(value) for name, value in variables.items() if value is not None}
    if len(stored) < len(variables) and request.group not in stored:
        raise InputError(_OPAQUE)
    return named_arrays_to_curves(stored, request)


def _tidied(value: Any) -> Any:
    """MATLAB has neither vectors nor, by default, integers. A cell array comes as a list."""
    if isinstance(value, list):
        if any(np.ndim(item) == 2 and np.size(item) > 1 for item in value):
            return value
        value = np.array([np.ravel(item)[0] if np.size(item) else "" for item in value])
    if value.ndim == 2 and 1 in value.shape:
        value = value.ravel()
    if value.dtype.kind == "U":
        return np.char.strip(value)
    is_whole = value.ndim == 1 and value.dtype.kind == "f" and (np.abs(value) < 2**53).all()
    return value.astype(int) if is_whole and (value == value.round()).all() else value


def _from_scipy(content: bytes) -> Iterator[tuple[str, Any]]:
    from scipy.io import loadmat

    require_memory(4 * _unpacked_size(content), "Reading this MATLAB file", "Split the file.")
    for name, value in loadmat(io.BytesIO(content)).items():
        if name.startswith("__"):
            continue
        if type(value) is not np.ndarray:
            yield name, None
        elif value.dtype.names and value.size == 1:  # a struct's fields stand for variables
            yield from ((field, _cells(value[field].item())) for field in value.dtype.names)
        else:
            yield name, _cells(value)


def _cells(value: Any) -> Any:
    return list(value.ravel(order="F")) if value.dtype == object else value


def _unpacked_size(content: bytes) -> int:
    """What the variables declare, read without unpacking them."""
    tag, at, total = struct.Struct("<II" if content[126:128] == b"IM" else ">II"), 128, 0
    while at + 8 <= len(content):
        kind, size = tag.unpack_from(content, at)
        start, at = at + 8, at + 8 + size
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(content[start : start + 4096], 8))[1]
        total += size
    return total


def _from_hdf5(content: bytes) -> Iterator[tuple[str, Any]]:
    import h5py

    total = 0

    def value_of(item: Any, depth: int = 0) -> Any:
        nonlocal total
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if not isinstance(item, h5py.Dataset) or "MATLAB_object_decode" in item.attrs or depth > 1:
            return None
        if item.external or item.is_virtual:
            raise InputError(f"{item.name} is stored in another file, which is not followed.")
        total += 24 * item.size
        require_memory(total, "Reading this MATLAB file", "Split the file.")
        values = np.empty(0) if item.attrs.get("MATLAB_empty") else np.asarray(item[()]).T
        if h5py.check_ref_dtype(values.dtype):
            return [value_of(file[each], depth + 1) for each in values.ravel(order="F")]
        if kind == "char":
            rows = np.atleast_2d(values).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le") for row in rows])
        return values

    def members(group: Any) -> Iterator[tuple[str, Any]]:
        own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
        return ((name, group[name]) for name in own if not name.startswith("#"))

    with h5py.File(io.BytesIO(content)) as file:
        for name, item in members(file):
            fields = members(item) if isinstance(item, h5py.Group) else [(name, item)]
            yield from ((field, value_of(each)) for field, each in fields)
