"""Long and wide tables as curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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

# Past this many grid cells a row, each curve keeps its own times.
_SPARSEST_GRID = 4


@dataclass(frozen=True)
class Columns:
    """What the user calls each column. None stands for the default name."""

    sample: Sequence[str]
    group: str
    time: str
    node: str | None
    value: str | None
    nodes: Sequence[str] | None
    where: Mapping[str, Any]

    @property
    def labels(self) -> list[str]:
        return [*self.sample, self.group, self.node or "node", *self.where]

    @property
    def all(self) -> list[str]:
        return [*self.labels, self.time, self.value or "value"]

    def is_numeric(self, header: list[str]) -> list[bool]:
        """The times and the values, which in a wide table may be any column but a label."""
        keys = [cells.column_key(name) for name in header]
        if cells.column_key(self.value or "value") in keys:
            return [
                key in map(cells.column_key, [self.time, self.value or "value"]) for key in keys
            ]
        return [key not in map(cells.column_key, ["", *self.labels]) for key in keys]


def table_to_curves(table: pd.DataFrame, columns: Columns, decimal: str | None) -> xr.DataArray:
    table = _tidy(table)
    for name, wanted in columns.where.items():
        codes, labels = cells.factorise(_column(table, name))
        table = table[matching(labels, name, wanted)[codes]]
    keys = {name: _labels(_column(table, name)) for name in [columns.group, *columns.sample]}
    sample = np.zeros(len(table), np.intp)
    for codes, labels in keys.values():
        sample = pd.factorize(sample * len(labels) + codes)[0]
    # Codes count up in order of appearance, so a sample starts where their maximum rises.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(sample), prepend=-1))
    time = cells.times(_column(table, columns.time), decimal)
    used = {cells.column_key(name) for name in [*keys, columns.time]}
    rest = table[[name for name in table if cells.column_key(name) not in used]]
    node, nodes, value, rest = _observations(table, rest, columns, decimal)

    coords: dict[str, Any] = {"sample": np.arange(len(first)), "node": nodes}
    for name, column in rest.items():
        codes, labels = cells.factorise(column)
        if (codes == codes[first][sample]).all() and cells.column_key(name) not in DIMS:
            coords[cells.column_key(name)] = ("sample", np.array(labels[codes[first]].tolist()))
    names = [f"{name}_name" if name in DIMS else name for name in columns.sample]
    for name, key in [*zip(names, columns.sample), ("group", columns.group)]:
        codes, labels = keys[key]
        coords[name] = ("sample", labels[codes[first]])
    # A long table has one value a row, and a wide one has a value for each node.
    row = np.arange(len(table)).repeat(value.size // len(table))
    seen = np.flatnonzero(~np.isnan(value))
    row, value = row[seen], value[seen]
    curve = sample[row] * len(nodes) + node[seen]
    _require_all_curves(curve, coords, [*names, "group"])
    tick, grid = pd.factorize(time, sort=True)
    kept = _without_repeats(curve * len(grid) + tick[row], value, table, row, rest)
    shape = (len(first), len(nodes))
    values, timing = _pivot(curve[kept], tick[row[kept]], value[kept], grid, shape)
    return xr.DataArray(values, coords | timing, DIMS, attrs={"sample_columns": ",".join(names)})


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    """Drop blank rows and unnamed columns."""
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


def _find(table: pd.DataFrame, name: str) -> list[Any]:
    if name in table.columns:
        return [name]
    return [own for own in table.columns if cells.column_key(own) == cells.column_key(name)]


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    found = _find(table, name)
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
    table: pd.DataFrame, rest: pd.DataFrame, columns: Columns, decimal: str | None
) -> tuple[Array, Array, Array, pd.DataFrame]:
    """Each value's node, the nodes' names, the values row by row, and the columns left over."""
    wide = []
    if columns.nodes is not None:
        wide = [_column(table, name).name for name in columns.nodes]
    elif not (columns.node or columns.value or _find(table, "node") or _find(table, "value")):
        for name, column in rest.items():
            values, unreadable = cells.try_numbers(column, decimal)
            if not (unreadable.any() and np.isnan(values).all()):
                wide.append(name)
    if len(wide) > 1 or columns.nodes:
        value = np.column_stack([cells.numbers(table[name], decimal) for name in wide])
        node = np.tile(np.arange(len(wide)), len(table))
        return (
            node,
            np.array(wide, dtype=object),
            value.ravel(),
            rest.drop(columns=wide, errors="ignore"),
        )
    of_node, of_value = (
        _column(table, columns.node or "node"),
        _column(table, columns.value or "value"),
    )
    rest = rest.drop(columns=[of_node.name, of_value.name], errors="ignore")
    return *_labels(of_node), cells.numbers(of_value, decimal), rest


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
