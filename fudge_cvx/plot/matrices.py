"""Block heat maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from .._types import Array
from ..data.moments import pick_groups
from ..results.fit import Fit
from .style import GREY, axes_for, plain, signed_image


def delta(fit: Fit | xr.DataArray, *, norms: bool | None = None, ax: Axes | None = None) -> Axes:
    """Δ from a fit, or any (node, component, node_2, component_2) array.

    With ``norms``, each block is one cell that shows its norm; that is the default above 30 nodes.
    """
    return _heat_map(fit.delta if isinstance(fit, Fit) else fit, "Δ", norms, ax)


def precision(
    fit: Fit, group: Any = None, *, norms: bool | None = None, ax: Axes | None = None
) -> Axes:
    """One group's precision matrix from a JFGL fit, by default the first's. See `delta`."""
    name = pick_groups(fit.labels.groups, None if group is None else [group])[0]
    return _heat_map(fit.precision.sel(group=name), f"Θ of {plain(name)}", norms, ax)


def _norm_image(ax: Axes, norms: Array, **options: Any) -> None:
    """Only zeros are white. Edges set the scale, since the diagonal would wash them out."""
    top = (norms - np.diag(norms.diagonal())).max() or norms.max() or 1.0
    blues = ListedColormap(colormaps["Blues"](np.linspace(0.25, 1, 256)))
    image = ax.imshow(np.ma.masked_equal(norms, 0), cmap=blues, vmin=0, vmax=top, **options)
    extend = "max" if norms.max() > top else "neither"
    ax.figure.colorbar(image, ax=ax, label="block norm", shrink=0.8, extend=extend)


def _heat_map(array: xr.DataArray, title: str, norms: bool | None, ax: Axes | None) -> Axes:
    values = array.transpose("node", "component", "node_2", "component_2").values
    n_nodes, size = values.shape[:2]
    ax = axes_for(ax, (8.5, 7.5) if n_nodes > 30 else (6, 5))
    options: dict[str, Any] = {"extent": (0, n_nodes, n_nodes, 0), "interpolation": "nearest"}
    if n_nodes > 30 if norms is None else norms:
        _norm_image(ax, np.linalg.norm(values, axis=(1, 3)), **options)
    else:
        signed_image(ax, values.reshape(n_nodes * size, -1), "entry", **options)
    shown = np.arange(0, n_nodes, -(-n_nodes // 70))
    names = [plain(name) for name in array["node"].values[shown]]
    font = 6 if n_nodes > 30 else 8
    ax.set_xticks(shown + 0.5, names, rotation=90, fontsize=font)
    ax.set_yticks(shown + 0.5, names, fontsize=font)
    if n_nodes <= 70:
        ax.hlines(range(1, n_nodes), 0, n_nodes, GREY, lw=0.3, alpha=0.4)
        ax.vlines(range(1, n_nodes), 0, n_nodes, GREY, lw=0.3, alpha=0.4)
    ax.tick_params(length=0)
    ax.set_title(title)
    return ax
