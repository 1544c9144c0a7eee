"""`read_curves`: tell a file's format from its content, and hand it to the right reader."""

import io
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..._checks import choice, listing
from ..._memory import require_memory
from ...errors import InputError
from ..curves import as_curves
from ..trials import as_texts, average_trials, matching, select_samples
from . import mne_files, netcdf, uci
from .disk import as_path, read_all, reading
from .foreign import refuse_if_foreign
from .matlab import read_matlab
from .named_arrays import read_npz
from .request import Request
from .subjects import files_of, read_subjects
from .table import table_to_curves
from .text import read_text
from .workbook import read_workbook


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
    participants: Any = None,
    rows: str | None = None,
) -> xr.DataArray:
    """Read curves from a file, a folder or a DataFrame.

    Args:
        source: A table (CSV, TSV, xlsx or a DataFrame, compressed or not); a netCDF, npz, MATLAB,
            FIF or EEGLAB file; a folder or archive of UCI EEG files; or, with ``participants``, a
            folder, a glob or a list with a file for each subject.
        sample: The column or columns that tell a group's samples apart.
        group, time: The columns that hold these. In netCDF, the coordinate and the dimension.
        node, value: A long table's columns, by default "node" and "value". A table that has
            neither is wide. In netCDF, the dimension and the variable.
        nodes: The nodes to keep. In a wide table, by default, all the other columns of numbers.
        where: The rows to keep, such as ``{"condition": "S1"}``.
        average: Average the trials that share this label, such as "subject".
        encoding, decimal, sheet: Only needed where the file is ambiguous.
        participants: A table with a row for each subject, by default a folder's own
            participants.tsv. A file belongs to the one whose id, in the column ``sample``, is a
            whole word of its path. The other columns become coordinates.
        rows: What the rows of a subject's file are: "time", the default, or "node".
    """
    choice("decimal", decimal, (None, ".", ","))
    if not isinstance(where := where or {}, Mapping):
        raise InputError(f"where must be like {{'condition': 'S1'}}, not {where!r}.")
    samples = [sample] if isinstance(sample, str) else list(sample)
    choice("rows", rows, (None, "time", "node"))
    wanted = None if nodes is None else [nodes] if isinstance(nodes, str) else list(nodes)
    request = Request(
        samples, group, time, node, value, wanted, where, encoding, decimal, sheet, rows
    )
    if participants is None and not isinstance(source, pd.DataFrame | list | tuple):
        own = as_path(source) / "participants.tsv"
        participants = own if own.is_file() else None
    if participants is not None:
        curves = _with_nodes(_read_study(source, participants, request), wanted)
    elif isinstance(data := _read_any(source, request), pd.DataFrame):
        curves = as_curves(table_to_curves(data, request))
    else:
        curves = _with_nodes(select_samples(data, where), wanted)
    return curves if average is None else average_trials(curves, average)


def _read_study(source: Any, participants: Any, request: Request) -> xr.DataArray:
    files, table = files_of(source), participants
    if not isinstance(participants, pd.DataFrame):
        path = as_path(participants)
        if not path.exists() and isinstance(source, str | Path) and (Path(source) / path).exists():
            path = Path(source) / path
        files = [file for file in files if file.resolve() != path.resolve()]
        table = _read_any(path, _AllText(**vars(request)))
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"participants must be a table, and {participants} is not.")
    return read_subjects(files, table, request)


class _AllText(Request):
    """For a table of participants, whose ids must stay as they were typed."""

    @property
    def all(self) -> list[str]:
        return [*self.labels, "participant_id"]

    def is_numeric(self, header: list[str]) -> list[bool]:
        return [False] * len(header)


def _read_any(source: Any, request: Request) -> pd.DataFrame | xr.DataArray:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, list | tuple) or not (path := as_path(source)).is_file():
        if (files := files_of(source)) and not any(map(uci.belongs, _below(source))):
            raise InputError(
                f"To read a file for each subject, such as {files[0]}, give a table with their "
                "ids and groups as participants= (--participants)."
            )
        path = as_path(source)
    with reading(path, "curves"):
        path.stat()
        if path.is_dir() or uci.belongs(path):
            return as_curves(uci.read_uci(path, request.where), group=request.group)
        if path.name.lower().endswith(mne_files.SUFFIXES):
            return mne_files.read_mne(path, request)
        with path.open("rb") as stream:
            if engine := netcdf.ENGINES.get(stream.peek(4)[:4]):  # without loading it whole
                return netcdf.read_netcdf(path, engine, request)
            return _read_content(path.name, read_all(stream, path), request)


def _below(source: Any) -> Iterable[Path]:
    return () if isinstance(source, list | tuple) else as_path(source).rglob("*")


def _read_content(name: str, content: bytes, request: Request) -> pd.DataFrame | xr.DataArray:
    refuse_if_foreign(name, content)
    if engine := netcdf.ENGINES.get(content[:4]):
        return netcdf.read_netcdf(io.BytesIO(content), engine, request)
    if content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI"):
        return read_matlab(content, request)
    if not content.startswith(b"PK\x03\x04"):
        return read_text(
            content, request.all, request.is_numeric, request.encoding, request.decimal
        )
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
    require_memory(3 * sum(m.file_size for m in members), f"Reading {name}", "Split the file.")
    if all(member.filename.endswith(".npy") for member in members):
        return read_npz(content, request)
    if "[Content_Types].xml" in archive.namelist():
        return read_workbook(content, request.all, request.is_numeric, request.sheet)
    if len(members) > 1:
        raise InputError(f"{name} holds {listing((m.filename for m in members), 4)}. Unpack it.")
    with archive.open(members[0]) as stream:
        return _read_content(members[0].filename, read_all(stream, name), request)


def _with_nodes(curves: xr.DataArray, nodes: Sequence[Any] | None) -> xr.DataArray:
    if nodes is None:
        return curves
    matching(curves["node"].values, "node", nodes)
    names = as_texts(curves["node"].values)
    return as_curves(curves.isel(node=[names.index(name) for name in as_texts(nodes)]))
