"""Long and wide tables as curves."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._checks import listing, quoted
from ..._memory import require_memory
from ..._types import Array
from ...errors import InputError, warn
from ..curves import DIMS
from ..trials import matching
from . import cells
from .request import Request

# Past this many grid cells a row, each curve keeps its own times.
_SPARSEST_GRID = 4
# A header that is a time: 0.5, t3, time_10, X4, V7 or 20ms.
_TIMED = re.compile(r"(time[_ ]?|t_?|x|v|)([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?) ?(m?s|)", re.IGNORECASE)


def table_to_curves(table: pd.DataFrame, request: Request) -> xr.DataArray:
    table = _with_time_column(selected(_without_units(tidy(table)), request), request)
    keys = {name: _labels(column_of(table, name)) for name in [request.group, *request.sample]}
    sample = np.zeros(len(table), np.intp)
    for codes, labels in keys.values():
        sample = pd.factorize(sample * len(labels) + codes)[0]
    # Codes count up in order of appearance, so a sample starts where their maximum rises.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(sample), prepend=-1))
    time = cells.times(column_of(table, request.time), request.decimal)
    used = {cells.column_key(name) for name in [*keys, request.time]}
    rest = table[[name for name in table if cells.column_key(name) not in used]]
    node, nodes, value, rest = _observations(table, rest, request)

    coords: dict[str, Any] = {"sample": np.arange(len(first)), "node": nodes}
    numeric = []
    for name, column in rest.items():
        codes, labels = cells.factorise(column)
        if (codes == codes[first][sample]).all() and cells.column_key(name) not in DIMS:
            coords[cells.column_key(name)] = ("sample", np.array(labels[codes[first]].tolist()))
            numeric += [cells.column_key(name)] * cells.are_quantities(labels)
    names = [f"{name}_name" if name in DIMS else name for name in request.sample]
    for name, key in [*zip(names, request.sample), ("group", request.group)]:
        codes, labels = keys[key]
        coords[name] = ("sample", labels[codes[first]])
    # A long table has one value a row, and a wide one has a value for each node.
    row = np.arange(len(table)).repeat(value.size // len(table))
    seen = np.flatnonzero(~np.isnan(value))
    row, value = row[seen], value[seen]
    curve = sample[row] * len(nodes) + node[seen]
    _require_all_curves(curve, coords, [*names, "group"])
    tick, grid = pd.factorize(time, sort=True)
    is_new = np.r_[True, np.diff(grid) > 4 * np.spacing(np.abs(grid).max())]  # not just by rounding
    tick, grid = (is_new.cumsum() - 1)[tick], grid[is_new]
    kept = _without_repeats(curve * len(grid) + tick[row], value, table, row, rest)
    shape = (len(first), len(nodes))
    values, timing = _pivot(curve[kept], tick[row[kept]], value[kept], grid, shape)
    attrs = {"sample_columns": ",".join(names), "numeric_columns": ",".join(numeric)}
    return xr.DataArray(values, coords | timing, DIMS, attrs=attrs)


def selected(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    for name, wanted in request.where.items():
        codes, labels = cells.factorise(column_of(table, name))
        table = table[matching(labels, name, wanted)[codes]]
    return table


def _without_units(table: pd.DataFrame) -> pd.DataFrame:
    """Skip a first row that holds no number at all, above rows that do."""
    top = [[cells.looks_numeric(cell) for cell in row] for row in table.head(2).to_numpy()]
    if len(top) < 2 or any(top[0]) or not any(top[1]):
        return table
    units = [cell for cell in table.iloc[0] if isinstance(cell, str) and cell.strip()]
    warn(f"Skipped the row under the header, which looks like units: {listing(units, 5)}.")
    return table.iloc[1:]


def _with_time_column(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """A table with a column for each time becomes a long one."""
    if find(table, request.time) or not find(table, request.node or "node"):
        return table
    labels = {cells.column_key(name) for name in request.labels}
    found = {
        n: _TIMED.fullmatch(str(n).strip()) for n in table if cells.column_key(n) not in labels
    }
    timed = {name: match for name, match in found.items() if match}
    if len(timed) < 2 or len({(match[1], match[3]) for match in timed.values()}) > 1:
        return table
    places = [table.columns.get_loc(name) for name in timed]
    between = [name for name in table.columns[min(places) : max(places)] if name not in timed]
    if odd := between + [name for name in found if name in cells.MISSING]:
        raise InputError(f"The header {listing(odd)} stands among the times, and is not one.")
    require_memory(150 * len(table) * len(timed), "This table", "Split the file.")
    values = np.column_stack([cells.numbers(table[name], request.decimal) for name in timed])
    times = [float(match[2].replace(",", ".")) for match in timed.values()]
    long = table.drop(columns=list(timed)).iloc[np.arange(len(table)).repeat(len(timed))]
    more = {request.time: np.tile(times, len(table)), request.value or "value": values.ravel()}
    return long.assign(**more)


def tidy(table: pd.DataFrame) -> pd.DataFrame:
    """Drop blank rows and unnamed columns. The named levels of an index become columns."""
    levels = [name for name in table.index.names if name not in (None, "line", *table.columns)]
    table = table.reset_index(levels) if levels else table
    if isinstance(table.index, pd.MultiIndex):
        table = table.reset_index(drop=True)
    empty = np.ones(len(table), bool)
    for i in range(table.shape[1]):
        if empty.any():
            empty[empty] = cells.blank(table.iloc[:, i][empty])
    table = table[~empty] if empty.any() else table
    named = np.array([str(name).strip() != "" for name in table.columns])
    for i in np.flatnonzero(~named).tolist():
        # A first column with no name is the row numbers that R and pandas write.
        if i > 0 and not (unused := cells.blank(table.iloc[:, i])).all():
            where = cells.place(table.iloc[:, i], ~unused)
            raise InputError(f"The table has a cell with no column name on {where}.")
    table = table.loc[:, named]
    if table.columns.has_duplicates:
        raise InputError(
            f"The column {listing(table.columns[table.columns.duplicated()])} repeats."
        )
    if table.empty:
        raise InputError(f"The table has no rows below its header, {listing(table.columns)}.")
    return table


def find(table: pd.DataFrame, name: str) -> list[Any]:
    if name in table.columns:
        return [name]
    return [own for own in table.columns if cells.column_key(own) == cells.column_key(name)]


def column_of(table: pd.DataFrame, name: str) -> pd.Series:
    found = find(table, name)
    if len(found) != 1:
        raise InputError(
            f"The table has no {'single ' * bool(found)}column {name!r}; its columns are "
            f"{listing(table.columns, 30)}. Say which are the sample, group, node, time and value."
        )
    return table[found[0]]


def _labels(column: pd.Series) -> tuple[Array, Array]:
    codes, labels = cells.factorise(column)
    if (empty := labels == "").any():
        raise InputError(f"Column {column.name!r} is empty on {cells.place(column, empty[codes])}.")
    return codes, labels


def _observations(
    table: pd.DataFrame, rest: pd.DataFrame, request: Request
) -> tuple[Array, Array, Array, pd.DataFrame]:
    """Each value's node, the nodes' names, the values row by row, and the columns left over."""
    wide = []
    if request.nodes is not None:
        wide = [column_of(table, name).name for name in request.nodes]
    elif not (request.node or request.value or find(table, "node") or find(table, "value")):
        for name, column in rest.items():
            values, unreadable = cells.try_numbers(column, request.decimal)
            if not (unreadable.any() and np.isnan(values).all()):
                wide.append(name)
    if len(wide) > 1 or request.nodes:
        value = np.column_stack([cells.numbers(table[name], request.decimal) for name in wide])
        node = np.tile(np.arange(len(wide)), len(table))
        return (
            node,
            np.array(wide, dtype=object),
            value.ravel(),
            rest.drop(columns=wide, errors="ignore"),
        )
    of_node, of_value = (
        column_of(table, request.node or "node"),
        column_of(table, request.value or "value"),
    )
    rest = rest.drop(columns=[of_node.name, of_value.name], errors="ignore")
    return *_labels(of_node), cells.numbers(of_value, request.decimal), rest


def _require_all_curves(curve: Array, coords: dict[str, Any], names: list[str]) -> None:
    present = np.sort(pd.unique(curve))
    if len(present) < len(coords["sample"]) * len(coords["node"]):
        missing = np.argmax(np.append(present != np.arange(len(present)), True))
        sample, node = divmod(int(missing), len(coords["node"]))
        which = ", ".join(f"{name} {quoted(coords[name][1][sample])}" for name in names)
        raise InputError(
            f"There are no points for node {quoted(coords['node'][node])} in {which}. Every "
            "sample needs every node: drop that sample or that node."
        )


def _without_repeats(
    key: Array, value: Array, table: pd.DataFrame, row: Array, rest: pd.DataFrame
) -> Array | slice:
    """The observations to keep. A repeat must agree with what it repeats."""
    order = np.argsort(key, kind="stable")
    same = np.flatnonzero(np.diff(key[order]) == 0)
    if not len(same):
        return slice(None)
    earlier, later = order[same], order[same + 1]
    unit = table.index.name or "row"
    if (conflict := value[earlier] != value[later]).any():
        a, b = row[earlier[conflict][0]], row[later[conflict][0]]
        telling = [name for name in rest if str(rest[name].iloc[a]) != str(rest[name].iloc[b])]
        raise InputError(
            f"The {unit}s {table.index[a]} and {table.index[b]} give different values for one "
            "sample, node and time. A column that tells samples apart may be missing from sample"
            + (f"; these rows differ in {listing(telling)}." if telling else ".")
        )
    warn(
        f"Dropped {len(np.unique(row[later])):,} duplicate rows that repeat earlier ones, the "
        f"first on {unit} {table.index[row[later.min()]]}."
    )
    return np.delete(order, same + 1)


def _pivot(
    curve: Array, tick: Array, value: Array, grid: Array, shape: tuple[int, int]
) -> tuple[Array, dict[str, Any]]:
    """The values as (sample, node, time), and their time coordinate."""
    n_curves = shape[0] * shape[1]
    shared = n_curves * len(grid) <= _SPARSEST_GRID * len(value)
    position = tick
    if not shared:
        order = np.lexsort((tick, curve))
        curve, tick, value = curve[order], tick[order], value[order]
        position = np.arange(len(curve)) - np.searchsorted(curve, curve)
    length = len(grid) if shared else int(position.max()) + 1
    what = f"An array of {n_curves:,} curves of up to {length:,} points"
    require_memory(24 * n_curves * length, what, "Shorten the longest curves.")

    def filled(content: Array) -> Array:
        out = np.full((n_curves, length), np.nan)
        out[curve, position] = content
        return out.reshape(*shape, length)

    return filled(value), {"time": grid} if shared else {"observed_at": (DIMS, filled(grid[tick]))}
