"""`read_curves`: tell a file's format from its content, and hand it to the right reader."""

import io
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._checks import choice, listing
from ..._memory import require_memory
from ...errors import InputError
from ..curves import as_curves
from ..trials import average_trials, select_samples
from . import uci
from .disk import as_path, read_all, reading
from .table import Columns, table_to_curves
from .text import read_text, workbook_as_text

_NETCDF = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}


def read_curves(
    source: Any,
    *,
    sample: str | Sequence[str] = "sample",
    group: str = "group",
    node: str | None = None,
    time: str = "time",
    value: str | None = None,
    nodes: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    average: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> xr.DataArray:
    """Read curves from a file, a folder or a DataFrame.

    Args:
        source: A long or wide table (CSV, TSV, gzip, xlsx or a DataFrame), a netCDF, npz or MNE
            ``-epo.fif`` file, or a folder or archive of UCI EEG files.
        sample: The column or columns that tell a group's samples apart.
        group, time: The columns that hold these. In netCDF, the coordinate and the dimension.
        node, value: A long table's columns, by default "node" and "value". A table that has
            neither is wide. In netCDF, the dimension and the variable.
        nodes: A wide table's node columns. By default, all the other columns that hold numbers.
        where: The rows to keep, such as ``{"condition": "S1"}``.
        average: Average the trials that share this label, such as "subject".
        encoding, decimal, sheet: Only needed where the file is ambiguous.
    """
    choice("decimal", decimal, (None, ".", ","))
    if not isinstance(where := where or {}, Mapping):
        raise InputError(f"where must be like {{'condition': 'S1'}}, not {where!r}.")
    samples = [sample] if isinstance(sample, str) else list(sample)
    columns = Columns(samples, group, time, node, value, nodes, where)
    data = source
    if not isinstance(source, pd.DataFrame):
        path = as_path(source)
        with reading(path, "curves"):
            data = _read(path, columns, encoding, decimal, sheet)
    if isinstance(data, pd.DataFrame):
        curves = as_curves(table_to_curves(data, columns, decimal))
    else:
        curves = select_samples(data, where)
    return curves if average is None else average_trials(curves, average)


def _read(
    path: Path,
    columns: Columns,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> pd.DataFrame | xr.DataArray:
    name = path.name.lower()
    path.stat()
    if path.is_dir() or name.endswith(uci.ARCHIVE_SUFFIXES) or uci.TRIAL_NAME.fullmatch(name):
        return as_curves(uci.read_uci(path, columns.where), group=columns.group)
    if name.endswith((".fif", ".fif.gz")):
        import mne

        return as_curves(mne.read_epochs(path, verbose="error"), group=columns.group)
    with path.open("rb") as stream:
        if engine := _NETCDF.get(stream.peek(4)[:4]):
            return _read_netcdf(path, engine, columns)
        content = read_all(stream, path)
    if content.startswith(b"PK\x03\x04"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        require_memory(3 * sum(m.file_size for m in members), f"Reading {path}", "Split the file.")
        if all(member.filename.endswith(".npy") for member in members):
            return _read_npz(content, columns)
        content, encoding = workbook_as_text(content, columns.all, sheet), None
    return read_text(content, columns.all, columns.is_numeric, encoding, decimal)


def _read_netcdf(path: Path, engine: str, columns: Columns) -> xr.DataArray:
    with xr.open_dataset(path, engine=engine) as dataset:
        require_memory(3 * dataset.nbytes, f"Reading {path}", "Split the file.")
        dataset = dataset.load()
    if columns.value is not None:
        if columns.value not in dataset.data_vars:
            raise InputError(f"{path} has no {columns.value!r}, only {listing(dataset.data_vars)}.")
        dataset = dataset.drop_vars(
            [name for name, v in dataset.data_vars.items() if v.ndim > 1 and name != columns.value]
        )
    named = {"sample": columns.sample[0], "node": columns.node, "time": columns.time}
    dims = {role: name for role, name in named.items() if name and name in dataset.dims}
    return as_curves(dataset, group=columns.group, dims=dims)


def _read_npz(content: bytes, columns: Columns) -> xr.DataArray:
    """One 3-d array for each group, or one for all with a ``group`` array beside it."""
    stored = dict(np.load(io.BytesIO(content), allow_pickle=False))
    time = stored.pop(columns.time, stored.pop("times", None))
    nodes = stored.pop(columns.node or "node", stored.pop("nodes", None))
    cubes = {k: v for k, v in stored.items() if v.ndim == 3 and columns.value in (None, k)}
    if columns.group not in stored and cubes:
        return as_curves(cubes, time, nodes)
    if len(cubes) != 1:
        raise InputError(
            f"Expected a (sample, node, time) array for each group, or one with a "
            f"{columns.group!r} array beside it. The file has {listing(stored) or 'none'}."
        )
    (values,) = cubes.values()
    coords = {k: ("sample", v) for k, v in stored.items() if v.shape == values.shape[:1]}
    labelled = xr.DataArray(values, coords, ("sample", "node", "time"))
    return as_curves(labelled, time, nodes, group=columns.group)
