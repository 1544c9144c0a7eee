"""A file for each subject, with a table of participants."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._checks import listing, quoted
from ..._memory import require_memory
from ..._types import Array
from ...errors import InputError, warn
from ..arrays import node_labels, padded
from ..curves import DIMS, as_curves
from . import cells
from .disk import as_path
from .recording import Recording, read_recording
from .request import Request
from .table import column_of, find, selected, tidy

_SUFFIX = re.compile(r".*\.(tsv|csv|1d|txt|npy)(\.gz)?", re.IGNORECASE)


def files_of(source: Any) -> list[Path]:
    """Those of a list, of a folder and its subfolders, or of a glob."""
    if isinstance(source, list | tuple):
        return [as_path(each) for each in source]
    if (path := as_path(source)).is_dir():
        below = (file for file in sorted(path.rglob("*")) if _SUFFIX.fullmatch(file.name))
        hidden = re.compile(r"(^|/)\.")
        return [
            f for f in below if f.is_file() and not hidden.search(f.relative_to(path).as_posix())
        ]
    matches = [path] if path.exists() else map(Path, sorted(glob.glob(str(path), recursive=True)))
    return [file for file in matches if file.is_file()]


def read_subjects(files: Sequence[Path], table: pd.DataFrame, request: Request) -> xr.DataArray:
    table = tidy(table)
    if len(request.sample) != 1:
        raise InputError("With participants, sample names one column: that of their ids.")
    is_default = request.sample[0] == "sample" and not find(table, "sample")
    key = column_of(table, "participant_id" if is_default else request.sample[0]).name
    table = table.assign(**{key: _ids(table[key])})
    owned = _by_owner(files, list(table[key]))
    table = selected(table, request)
    if absent := [name for name in table[key] if name not in owned]:
        warn(f"{len(absent)} participants have no file, and are left out: {listing(absent)}.")
        table = table[table[key].isin(list(owned))]
    for name in table[key]:
        if len(owned[name]) > 1:
            raise InputError(
                f"Participant {name!r} has several files: {listing(map(str, owned[name]), 4)}. "
                "Pick one each with a glob, such as 'study/**/*run-1*.tsv'."
            )
    coords, paths = _coordinates(table, key, request), [owned[name][0] for name in table[key]]
    recordings = []
    for path in paths:
        recordings.append(read_recording(path, request))
        need = 24 * len(paths) * recordings[-1].values.size
        require_memory(need, f"{len(paths)} files like {path}", "Select some (where=).")
    recordings = _without_numbering(recordings, request)
    nodes, values = _aligned(recordings, paths, request)
    attrs = {"sample_columns": cells.column_key(key)}
    curves = xr.DataArray(padded(values), coords, DIMS, attrs=attrs)
    return as_curves(curves, _times(recordings, paths), nodes)


def _ids(column: pd.Series) -> list[str]:
    ids = [str(cell).strip() for cell in column]
    if (empty := cells.blank(column)).any():
        raise InputError(f"Column {column.name!r} is empty on {cells.place(column, empty)}.")
    if (repeated := pd.Index(ids).duplicated()).any():
        raise InputError(f"The participants' table repeats {listing(np.array(ids)[repeated])}.")
    return ids


def _by_owner(files: Sequence[Path], ids: list[str]) -> dict[str, list[Path]]:
    """A file belongs to the id that is a whole word of its path, perhaps with leading zeros."""
    if not files:
        raise InputError("There are no files to read: none ends in .tsv, .csv, .1D, .txt or .npy.")
    root = os.path.commonpath([file.absolute().parent for file in files])
    words = "|".join(map(re.escape, sorted(ids, key=len, reverse=True)))
    starts = (r"\bsub[-_]?", r"(?<![^\W_])", r"(?<![^\W_])0+(?=\d)")
    patterns = [re.compile(rf"{start}({words})(?![^\W_])") for start in starts]
    owned: dict[str, list[Path]] = {}
    spare: list[Path] = []
    for file in files:
        path = file.absolute().relative_to(root).as_posix()
        # Where BIDS names the subject, a run's or a session's number is no id.
        own = " ".join(re.findall(r"\bsub-[^\W_]+", path)) if all(map(str.isdigit, ids)) else ""
        found = next((set(hits) for p in patterns if (hits := p.findall(own or path))), set())
        if len(found) > 1:
            raise InputError(f"{file} could belong to any of {listing(sorted(found))}.")
        (owned.setdefault(found.pop(), []) if found else spare).append(file)
    if not owned:
        raise InputError(
            f"No file's path holds a participant's id, such as {ids[0]!r}, as a whole word. The "
            f"first file is {files[0]}."
        )
    if spare:
        names = listing((file.absolute().relative_to(root).as_posix() for file in spare), 5)
        warn(f"{len(spare)} files belong to no participant, and are left out: {names}.")
    return owned


def _coordinates(table: pd.DataFrame, key: str, request: Request) -> dict[str, Any]:
    if table.empty:
        raise InputError("None of the participants that where= keeps has a file.")
    group, coords = column_of(table, request.group), {}
    for name, column in table.items():
        codes, labels = cells.factorise(column)
        values = np.where(np.isin(labels.astype(str), cells.MISSING), np.nan, labels)[codes]
        if name == group.name:
            values = coords["group"] = labels[codes]
            if (unknown := np.isin(values.astype(str), ["", "n/a"])).any():
                raise InputError(
                    f"The participants {listing(table[key][unknown])} have no {name!r}. Drop "
                    "them from the table, or name the groups with where=."
                )
        elif name != key and cells.are_quantities(np.char.replace(labels.astype(str), ",", ".")):
            values = pd.to_numeric(cells.numbers(column, request.decimal), downcast="integer")
        own = cells.column_key(name)
        coords[f"{own}_name" if own in (*DIMS, "group") and name != group.name else own] = values
    coords.setdefault("subject", table[key].to_numpy(object))
    return {name: ("sample", values) for name, values in coords.items()}


def _without_numbering(recordings: list[Recording], request: Request) -> list[Recording]:
    """Numbers that every file starts with are labels: an atlas's regions, or the times."""
    if len(recordings) < 2:
        return recordings
    top = recordings[0].values[0]
    whole = len(set(top)) == len(top) > 1 and (top == top.round()).all()
    if whole and all(r.nodes is None and set(r.values[0]) == set(top) for r in recordings):
        recordings = [
            Recording(r.values[1:], [f"{x:.0f}" for x in r.values[0]]) for r in recordings
        ]
    steps = [np.diff(r.values[:, 0]) for r in recordings if r.times is None and len(r.values) > 3]
    if len(steps) == len(recordings) and all(0 < s.min() >= 0.999 * s.max() for s in steps):
        line = "row" if request.rows == "node" else "column"
        warn(f"The first {line} rises evenly in every file, so it is taken for the time.")
        return [
            Recording(r.values[:, 1:], r.nodes and r.nodes[1:], r.values[:, 0]) for r in recordings
        ]
    return recordings


def _aligned(
    recordings: list[Recording], paths: list[Path], request: Request
) -> tuple[Array, list[Array]]:
    """The nodes, and each file's (node, time) values in their order."""
    first, values = recordings[0], []
    nodes = node_labels(first.nodes, first.values.shape[1])
    for recording, path in zip(recordings, paths):
        own = node_labels(recording.nodes, recording.values.shape[1])
        if difference := set(own) ^ set(nodes):
            turned = len(recording.values) == len(first.values) and recording.nodes is None
            other = "time" if request.rows == "node" else "node"
            raise InputError(
                f"{path} has {len(own)} nodes and {paths[0]} has {len(nodes)}; only one has "
                f"{listing(sorted(difference, key=quoted), 5)}."
                + f" If the files are the other way round, give rows={other!r}."
                * turned
            )
        values.append(recording.values.T[pd.Index(own).get_indexer(nodes)])
    if request.rows is None and first.nodes is None and len(nodes) > len(first.values):
        warn(
            f"The files were read as {len(first.values)} times of {len(nodes)} nodes. If their "
            "rows are the nodes, give rows='node'; rows='time' confirms this reading."
        )
    return nodes, values


def _times(recordings: list[Recording], paths: list[Path]) -> Array:
    if len({recording.times is None for recording in recordings}) > 1:
        path = next(path for path, own in zip(paths, recordings) if own.times is None)
        raise InputError(f"{path} has no times, though other files have.")
    times = [np.arange(len(r.values)) if r.times is None else r.times for r in recordings]
    longest = max(times, key=len)
    return longest if all(np.array_equal(t, longest[: len(t)]) for t in times) else padded(times)
