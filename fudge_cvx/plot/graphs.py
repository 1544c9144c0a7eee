"""The graph, on a circle, at given positions, or on a scalp."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Circle, PathPatch
from matplotlib.path import Path

from .._checks import choice
from .._types import Array
from ..results.fit import Fit
from . import layout
from .style import COLOURS, GREY, axes_for, legend, plain


def graph(
    fit: Fit,
    positions: Any = "circle",
    *,
    edges: pd.DataFrame | None = None,
    truth: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The differential graph, with stronger edges drawn wider.

    Args:
        fit: Gives the nodes, and by default the edges.
        positions: "circle"; "scalp", for the data's own positions or else standard electrode
            names (with the mne extra); or ``{node: (x, y)}`` or a table with the columns x and y.
            With a z too, they are points on a head. Nodes with no position go at the side.
        edges: Another table to draw, such as ``fit.graph(group)`` or an `EdgeTest`'s.
        truth: The true edges, drawn as a wide band under the others.
    """
    nodes, edges = fit.nodes, fit.edges if edges is None else edges
    if isinstance(positions, str):
        choice("positions", positions, ("circle", "scalp"))
        if positions == "scalp":
            positions = layout.standard_electrodes() if fit.positions is None else fit.positions
    round_ = isinstance(positions, str)
    places = layout.on_circle(len(nodes)) if round_ else layout.look_up(nodes, positions)
    ax = axes_for(ax, (7, 7) if len(nodes) > 30 else (5, 5))
    if places.shape[1] == 3:
        places = layout.flattened(places)
        ax.add_patch(Circle((0, 0), 1.08, fill=False, color=GREY))
        ax.plot([-0.1, 0, 0.1], [1.075, 1.19, 1.075], color=GREY, lw=1)
    places = layout.with_strays_aside(places)
    where = dict(zip(nodes, places))

    def draw(a: Any, b: Any, **style: Any) -> PathPatch:
        start, end = where[a], where[b]
        # A bend keeps an edge clear of the nodes that lie between its ends.
        bend = (end - start)[::-1] * [0.12, -0.12]
        if round_:
            bend = -(start + end) / 2 * min(0.15 + np.linalg.norm(end - start), 1)
        curve = Path(
            [start, (start + end) / 2 + bend, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3]
        )
        patch = PathPatch(curve, fill=False, capstyle="round", **style)
        ax.add_patch(patch)
        return patch

    drawn = {}
    for a, b in zip(truth["node"], truth["node_2"]) if truth is not None else ():
        drawn["true"] = draw(a, b, color=COLOURS[4], lw=7, alpha=0.5)
    weight = edges.iloc[:, 2].to_numpy(float) if edges.shape[1] > 2 else np.ones(len(edges))
    if "q_value" in edges:
        weight = -np.log(np.clip(edges["p_value"].to_numpy(float), 1e-12, 0.5))
    for a, b, share in zip(edges["node"], edges["node_2"], weight / weight.max(initial=0)):
        drawn["found"] = draw(a, b, color=COLOURS[0], lw=0.8 + 2.7 * share, alpha=0.85)
    if truth is not None and drawn:
        handles = [ax.plot([], [], color=p.get_edgecolor(), lw=4)[0] for p in drawn.values()]
        legend(ax, handles, list(drawn), loc="lower right")
    _draw_nodes(ax, nodes, places, {*edges["node"], *edges["node_2"]}, round_)
    ax.set(aspect="equal", title=f"{fit.problem}: {len(edges)} edge{'s' * (len(edges) != 1)}")
    ax.margins(0.12 if round_ else 0.04)
    ax.set_axis_off()
    return ax


def _draw_nodes(ax: Axes, nodes: list[Any], places: Array, linked: set[Any], round_: bool) -> None:
    active = np.array([node in linked for node in nodes])
    size = min(22, 3000 / len(nodes))
    ax.scatter(
        places[:, 0], places[:, 1], s=size, c=np.where(active, "black", "#BBBBBB"), lw=0, zorder=3
    )
    for node, (x, y), on in zip(nodes, places, active):
        style: dict[str, Any] = {"fontsize": 8 if len(nodes) <= 70 else 6, "zorder": 4}
        style |= {"color": "black", "weight": "bold"} if on else {"color": GREY}
        if round_ and len(nodes) <= 30 and len(str(node)) <= 4:
            ax.text(1.13 * x, 1.11 * y, plain(node), ha="center", va="center", **style)
        elif round_ and (on or len(nodes) <= 130):
            angle, side = np.degrees(np.arctan2(y, x)) + 180 * (x < 0), "right" if x < 0 else "left"
            style |= {"rotation": angle, "rotation_mode": "anchor", "ha": side, "va": "center"}
            ax.text(1.05 * x, 1.05 * y, plain(node), **style)
        elif not round_:
            box = {"facecolor": "white", "alpha": 0.7 * on, "pad": 0.3, "lw": 0}
            ax.annotate(
                plain(node),
                (x, y),
                (0, 5),
                textcoords="offset points",
                ha="center",
                bbox=box,
                **style,
            )
