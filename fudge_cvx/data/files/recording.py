"""One subject's file: a matrix of times by nodes, with or without labels on either side."""

import io
import re
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from ..._memory import require_memory
from ..._types import Array
from ...errors import InputError
from ..arrays import as_floats
from . import cells
from .disk import read_all, reading
from .foreign import refuse_if_foreign
from .request import Request
from .text import as_utf8, split_line


@dataclass(frozen=True)
class Recording:
    """(time, node) values. ``nodes`` and ``times`` are None where the file does not give them."""

    values: Array
    nodes: list[str] | None = None
    times: Array | None = None


def read_recording(path: Path, request: Request) -> Recording:
    with reading(path, "a matrix of times by nodes"), path.open("rb") as stream:
        content = read_all(stream, path)
        try:
            if content.startswith(b"\x93NUMPY"):
                return _from_npy(content, request)
            refuse_if_foreign(path.name, content)
            return _from_grid(_grid(content, request), request)
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None


def _from_npy(content: bytes, request: Request) -> Recording:
    if b"|O" in content[:128]:
        raise InputError("The array is pickled, and reading it could run code. Save it as floats.")
    values = as_floats(np.load(io.BytesIO(content), allow_pickle=False), "The array")
    if values.ndim != 2 or not values.size:
        raise InputError(f"Expected a matrix of times by nodes, not the shape {values.shape}.")
    return Recording(values.T if request.rows == "node" else values)


def _grid(content: bytes, request: Request) -> pd.DataFrame:
    """The cells as text, with a row for each time."""
    require_memory(30 * len(content), "The file", "Save it as npy.")
    numbered = enumerate(as_utf8(content, request.encoding).decode().splitlines(), start=1)
    lines = {number: line for number, line in numbered if line.strip(" \t,;")}
    body = [number for number, line in lines.items() if not _is_comment(line)]
    if not body:
        raise InputError("The file is empty.")
    last = lines[body[-1]]
    separator = next((s for s in "\t;|" if s in last.strip()), "," if "," in last else " ")
    if separator == "," and last.count(",") == len(last.split()) > 1 and ", " not in last:
        separator = " "  # the commas are decimal
    rows = {number: split_line(lines[number], separator) for number in body}
    width = len(rows[body[-1]])
    # AFNI and numpy write the header as a comment.
    above = [number for number in lines if number < body[0]]
    if above and any(map(cells.looks_numeric, rows[body[0]])):
        names = [cell.lstrip("# ") for cell in split_line(lines[above[-1]].lstrip("# "), separator)]
        if len(names) == len(set(names)) == width:
            rows = {above[-1]: [f"#{name}" for name in names]} | rows
    while len(rows) > 1 and width > 2 and not any(rows[first := min(rows)][1:]):
        if cells.looks_numeric(rows[first][0]):
            break
        del rows[first]  # a title
    if len(rows[first := min(rows)]) == width - 1 and _are_names(rows[first]):
        rows[first] = ["", *rows[first]]  # R gives row names no header
    for number, row in rows.items():
        if len(row) != width:
            raise InputError(
                f"Line {number} has {len(row)} cells, and line {body[-1]} has {width}."
            )
    grid = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="line"), dtype=object)
    grid = grid.loc[:, (grid != "").any()]
    return grid.T.rename(lambda i: i + 1).rename_axis("column") if request.rows == "node" else grid


def _from_grid(grid: pd.DataFrame, request: Request) -> Recording:
    top = grid.iloc[0].tolist()
    numeric = [any(map(_is_number, grid[column].iloc[1:])) for column in grid]
    words = [not (_is_number(cell) or cell in cells.MISSING) for cell in top]
    indexed = top[0] == "" and all(top[1:]) and _counts(grid.iloc[1:, 0].tolist())
    has_header = indexed or (any(compress(words, numeric)) and not any(map(_is_fraction, top)))
    has_header |= any(words) and cells.column_key(top[0]) in ("node", request.time.casefold())
    names = [cell.removeprefix("#") for cell in top] if has_header else None
    grid = grid.iloc[int(has_header) :].set_axis(names or range(1, len(top) + 1), axis=1)
    labels = [
        not n and not grid.iloc[:, i].isin(cells.MISSING).all() for i, n in enumerate(numeric)
    ]
    if grid.empty or all(labels):
        raise InputError("The file has no numbers.")
    if labels[0] and request.rows is None and (names is None or all(map(_is_number, names[1:]))):
        raise InputError("Its rows have names, as nodes would. If they are, give rows='node'.")
    keys = [cells.column_key(name) for name in grid]
    clocks = [i for i, key in enumerate(keys) if key == cells.column_key(request.time)]
    if request.rows == "node" and keys[0] in ("node", "") and not labels[0]:
        clocks = [0]
    skipped = ("", "unnamed:_0", "index")
    kept = [i for i, key in enumerate(keys) if not (labels[i] or i in clocks or key in skipped)]
    values = np.column_stack([_numbers(grid.iloc[:, i], request.decimal) for i in kept])
    times = cells.times(grid.iloc[:, clocks[0]], request.decimal) if clocks else None
    return Recording(values, names and [names[i] for i in kept], times)


def _numbers(column: pd.Series, decimal: str | None) -> Array:
    try:  # far faster, where it applies
        values = column.to_numpy().astype(float)
        if decimal != "," and not np.isinf(values).any() and "_" not in "".join(column):
            return values
    except ValueError:
        pass
    return cells.numbers(column, decimal)


def _is_number(cell: str) -> bool:
    return cells.looks_numeric(cell) and not cell.strip("0123456789+-−.,eE")


def _is_comment(line: str) -> bool:
    """A spreadsheet's errors, such as #N/A and #DIV/0!, start with the same sign."""
    return bool(re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", line))


def _is_fraction(cell: str) -> bool:
    return _is_number(cell) and not cell.isdigit()


def _are_names(row: list[str]) -> bool:
    return not any(map(_is_fraction, row)) and not all(map(_is_number, row))


def _counts(texts: list[str]) -> bool:
    """Whether they could be an index: numbers that rise."""
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    return len(numbers) > 1 and bool((np.diff(numbers) > 0).all())
