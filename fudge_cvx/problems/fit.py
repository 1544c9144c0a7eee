"""A solved problem. This is where labels go back on."""

import os
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import listing, number, quoted
from .._display import Summarised, brief
from .._memory import require_memory
from .._types import Array
from ..data.covariance import label_matrices
from ..errors import InputError
from ..solvers.blocks import Blocks
from .moments import Labels, pick_groups


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """The solution of a `FuDGE` or `JFGL` problem. It stores its non-zero blocks only.

    Attributes:
        problem: "FuDGE" or "JFGL".
        penalty: The penalty that was solved with.
        objective: The objective's value.
        kkt_residual: The distance from optimality, as the problem defines it.
        converged: Whether the solver reached its tolerance.
        n_iter: The solver's iterations.
        settings: The problem's and the solver's settings, and those of `estimate`.
        threshold: A pair is an edge if a block's norm exceeds this.
        notes: What `estimate` or `select` chose, and why.
        selection: The selection curve, if the penalty's size was chosen from the data.
        fpca: The result of `fpca` without its scores, if the fit was made from curves.
    """

    _blocks: Blocks
    _labels: Labels
    problem: str
    penalty: Any
    objective: float
    kkt_residual: float
    converged: bool
    n_iter: int
    settings: dict[str, Any]
    threshold: float = 0.0
    notes: tuple[str, ...] = ()
    selection: xr.Dataset | None = None
    fpca: xr.Dataset | None = None

    @property
    def nodes(self) -> list[Any]:
        """The nodes' labels."""
        return list(self._labels.nodes.tolist())

    @property
    def groups(self) -> list[Any]:
        """The groups' labels, in order."""
        return list(self._labels.groups.tolist())

    @property
    def positions(self) -> pd.DataFrame | None:
        """The nodes' x, y and z, if the data came with them."""
        if self._labels.positions is None:
            return None
        return pd.DataFrame(self._labels.positions, self.nodes, list("xyz"))

    @property
    def edges(self) -> pd.DataFrame:
        """The differential graph: node, node_2, strength; each pair once, strongest first.

        With more than two groups, the pairs on which any two differ. With one, its own graph.
        """
        return self._table(self._strengths())

    @property
    def strength(self) -> xr.DataArray:
        """The (node, node_2) block norms behind `edges`."""
        matrix = np.zeros((len(self._labels.nodes),) * 2)
        matrix[self._blocks.rows, self._blocks.cols] = self._strengths()
        return self._labels.square(matrix, "strength")

    @property
    def delta(self) -> xr.DataArray:
        """The first group's precision less the second's: (node, component, node_2, component_2)."""
        return self._dense(self._difference()[None], [0])[0].drop_vars("group").rename("delta")

    @property
    def precision(self) -> xr.DataArray:
        """JFGL's (group, node, component, node_2, component_2), with exact zeros and ties."""
        self._require_joint()
        return self._dense(self._blocks.values, self._labels.groups).rename("precision")

    def graph(self, group: Any) -> pd.DataFrame:
        """One group's own graph, from a JFGL fit, in the form of `edges`."""
        return self._table(np.linalg.norm(self._of(group), axis=1))

    def differential_graph(self, group: Any, group_2: Any) -> pd.DataFrame:
        """The pairs on which two groups differ, from a JFGL fit, in the form of `edges`."""
        return self._table(np.linalg.norm(self._of(group) - self._of(group_2), axis=1))

    def with_threshold(self, threshold: float) -> "Fit":
        """The same solution, with edges only where a block's norm exceeds ``threshold``."""
        return replace(self, threshold=number("threshold", threshold))

    def surface(self, node: Any, node_2: Any, fpca: xr.Dataset | None = None) -> xr.DataArray:
        """An edge as a function of two times: Σ_ab Δ_ab φ_a(s) ψ_b(t), over (s, t).

        φ and ψ are the two nodes' eigenfunctions, and the block is averaged with its mirror image.
        A fit that was made from scores needs the result of `fpca` that they came from.
        """
        fpca = self.fpca if fpca is None else fpca
        if fpca is None:
            raise InputError("This fit has no eigenfunctions. Pass the result of fpca(curves).")
        if unknown := [name for name in (node, node_2) if name not in self.nodes]:
            raise InputError(
                f"There is no node {listing(unknown)}; there are {listing(self.nodes)}."
            )
        j, k, (rows, cols, _) = self.nodes.index(node), self.nodes.index(node_2), self._blocks
        squares = self._difference().reshape(-1, self._blocks.size, self._blocks.size)
        block = (
            squares[(rows == j) & (cols == k)].sum(0) + squares[(rows == k) & (cols == j)].sum(0).T
        )
        left, right = np.nan_to_num(fpca["eigenfunctions"].sel(node=[node, node_2]).values)
        time = fpca["time"].values
        return xr.DataArray(left.T @ block @ right / 2, {"s": time, "t": time}, name="difference")

    def to_networkx(self) -> Any:
        """The differential graph as a ``networkx.Graph``, with each edge's ``strength``."""
        import networkx

        graph = networkx.Graph()
        graph.add_nodes_from(self.nodes)
        graph.add_weighted_edges_from(self.edges.itertuples(index=False), weight="strength")
        return graph

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `load` reads. A failure leaves any earlier file intact."""
        from .storage import save

        save(self, path)

    def _strengths(self) -> Array:
        values = self._blocks.values
        if len(values) == 1:
            return np.linalg.norm(values[0], axis=1)
        return np.max([np.linalg.norm(a - b, axis=1) for a, b in combinations(values, 2)], axis=0)

    def _edge_keys(self) -> Array:
        """The edges as j·p + l with j < l: far cheaper than the table."""
        rows, cols, _ = self._blocks
        keys = np.minimum(rows, cols) * len(self._labels.nodes) + np.maximum(rows, cols)
        return np.unique(keys[(self._strengths() > self.threshold) & (rows != cols)])

    def _table(self, strengths: Array) -> pd.DataFrame:
        on = strengths > self.threshold
        rows, cols, _ = self._blocks
        return self._labels.edge_table(rows[on], cols[on], strengths[on], "strength")

    def _difference(self) -> Array:
        values = self._blocks.values
        if self.problem == "FuDGE":
            return values[0]
        if len(values) == 1:
            raise InputError("A fit of one group has no difference. See its precision.")
        return values[0] - values[1]

    def _of(self, group: Any) -> Array:
        self._require_joint()
        return self._blocks.values[self.groups.index(pick_groups(self._labels.groups, [group])[0])]

    def _require_joint(self) -> None:
        if self.problem == "FuDGE":
            raise InputError("FuDGE estimates the difference only. For each group's own, use JFGL.")

    def _dense(self, values: Array, groups: Any) -> xr.DataArray:
        width, nodes = self._labels.present.size, self._labels.nodes
        require_memory(
            8 * len(values) * width**2,
            f"A dense {width:,} × {width:,} result",
            "Use edges or strength.",
        )
        return label_matrices(self._blocks._replace(values=values).dense(len(nodes)), groups, nodes)

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        edges, (n_nodes, size) = self.edges, self._labels.present.shape
        sizes = zip(self.groups, self._labels.n_samples)
        state = "converged" if self.converged else "NOT CONVERGED"
        return [
            f"{self.problem} fit with {brief(self.penalty)}: {len(edges)} edges",
            f"{n_nodes} nodes × {size} components; "
            + ", ".join(f"{quoted(g)} (n = {n})" for g, n in sizes),
            f"Objective {self.objective:.6g}, residual {self.kkt_residual:.1e}, {state}",
            *self.notes,
        ], edges
