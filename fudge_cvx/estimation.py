"""`estimate`: from curves to a differential graph in one call."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from ._checks import choice, listing
from .data.curves import as_curves
from .data.scores import as_scores
from .data.trials import sample_coordinate
from .errors import InputError
from .functional.basis import Family
from .functional.components import fpca
from .penalties.base import Penalty
from .penalties.group import GroupLasso
from .penalties.joint import FFGL, FFGL2, FGL, GFGL, GGL
from .problems.base import Problem
from .problems.bridge import numeric_fields, varied
from .problems.fit import Fit
from .problems.fudge import FuDGE
from .problems.jfgl import JFGL
from .problems.moments import in_groups
from .selection import choose

_JOINT: dict[str, Any] = {"gfgl": GFGL, "ffgl": FFGL, "ffgl2": FFGL2, "fgl": FGL, "ggl": GGL}
# With n_edges or lam alone, the fused penalties get this share of the lam1 that empties each graph.
_SPARSITY = 0.1


def estimate(
    curves: Any,
    method: str = "fudge",
    *,
    penalty: Penalty | None = None,
    lam: float | None = None,
    lam1: float | None = None,
    lam2: float | None = None,
    n_edges: int | None = None,
    select: str | None = None,
    basis: Family = "bspline",
    n_basis: int | None = None,
    n_components: Any = None,
    period: float | None = None,
    scale: str | None = None,
    groups: Sequence[Any] | None = None,
    ridge: float = 0.0,
    symmetric: bool = False,
    weights: str | Sequence[float] = "n",
    n_folds: int = 5,
    cluster: str | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate the differential graph. Whatever is not given is chosen from the data.

    Args:
        curves: Anything that `as_curves` takes; or labelled scores or covariances.
        method: "fudge"; "gfgl", "ffgl", "ffgl2", "fgl" or "ggl"; or "jfgl" with a ``penalty``.
        penalty: Any `Penalty`, in place of the method's own. Its size is still chosen, unless
            ``lam``, or ``lam1`` and ``lam2``, give it.
        lam, lam1, lam2: For a joint method, ``lam`` and ``n_edges`` settle the size that `path`
            sweeps. A fused penalty's λ1 is then a tenth of the value that empties each graph.
        n_edges, select: A number of edges, or a rule of `select`.
        basis, n_basis, n_components, period, scale: As for `fpca`.
        groups, ridge, symmetric, weights: As for `FuDGE` and `JFGL`.
        n_folds, cluster, seed, n_jobs, progress: As for `select`.

    >>> import fudge_cvx as fc
    >>> fit = fc.estimate(fc.simulate(model=4, p=10).curves, n_edges=1)
    >>> fit.edges[["node", "node_2"]].values.tolist(), fit.settings["n_components"]
    ([[1, 2]], 5)
    """
    choice("method", method, ["fudge", *_JOINT, "jfgl"])
    if method == "fudge":
        penalty = penalty or GroupLasso(0.0)
    elif ridge or symmetric:
        raise InputError("ridge and symmetric apply to method='fudge' only.")
    elif method == "jfgl" and penalty is None:
        raise InputError("method='jfgl' needs a penalty.")
    penalty = penalty or _JOINT[method](0.0, 0.0)
    given = {k: v for k, v in {"lam": lam, "lam1": lam1, "lam2": lam2}.items() if v is not None}
    fields = numeric_fields(penalty)
    sizes: list[str] = [name for name in ("lam1", "lam2") if name in fields]
    single = given.pop("lam") if "lam" in given and "lam" not in fields else None
    penalty = varied(penalty, **given) if given else penalty

    data, components = _scores(curves, groups, basis, n_basis, n_components, period, scale)
    if cluster is not None and "sample" in data.dims:
        sample_coordinate(data, cluster)
    problem: Problem
    if method == "fudge":
        problem = FuDGE(data, penalty, ridge, symmetric=symmetric, groups=groups)
    else:
        problem = JFGL(data, penalty, weights, groups=groups)
    main = problem._swept()
    free = [name for name in sizes[: len(problem._weights)] or [main] if name not in given]
    if len(free) == 2 and (n_edges is not None or single is not None):
        free = [main]  # one number can settle one size only
        if main == "lam2":
            problem = problem.with_penalty(lam1=_SPARSITY * problem._saturation("lam1"))
    if single is not None:
        if not free:
            raise InputError(f"With {listing(given)} given, nothing is left for lam.")
        problem = problem.with_penalty(**{free.pop(): single})
    if free:
        fit = choose.select(
            problem,
            select,
            n_edges=n_edges,
            over=free,
            n_folds=n_folds,
            cluster=cluster,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
    elif n_edges is None and select is None:
        fit = problem.solve()
    else:
        raise InputError("With the penalty's size given, nothing is left for n_edges or select.")
    settings = {"method": method, "scale": scale}
    notes = []
    if components is not None:
        attrs = components.attrs
        settings |= {name: attrs[name] for name in ("basis", "n_basis", "n_components")}
        notes = [
            f"{name} = {attrs[name]}: {attrs[f'{name}_rule']}."
            for name in ("n_basis", "n_components")
            if f"{name}_rule" in attrs
        ]
    return replace(
        fit, fpca=components, settings=fit.settings | settings, notes=(*notes, *fit.notes)
    )


def _scores(
    data: Any,
    groups: Sequence[Any] | None,
    basis: Family,
    n_basis: int | None,
    n_components: Any,
    period: float | None,
    scale: str | None,
) -> tuple[xr.DataArray, xr.Dataset | None]:
    """What the problem is built on, and the rest of the FPCA if there was one."""
    if isinstance(data, xr.Dataset) and "scores" in data:
        components = data
    elif isinstance(data, xr.DataArray) and "component" in data.dims:
        if n_basis is not None or n_components is not None:
            raise InputError("n_basis and n_components apply to curves, and these are not curves.")
        return data if scale is None else as_scores(data, scale=scale), None
    else:
        curves = in_groups(as_curves(data), groups)
        components = fpca(curves, basis, n_basis, n_components, period=period, scale=scale)
    return components["scores"], components.drop_dims("sample")
