"""Model 1 at p = 30 with m = 5 to 9 generating functions, of which M = 4 components are kept."""

import numpy as np
import pandas as pd

import fudge_cvx as fc

from ..models import precisions
from ..runs import Run, mean_and_error

AUTHORS = {5: "1.000", 6: "0.999", 7: "0.996", 8: "0.997", 9: "0.991"}


def with_bumps(p: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Model 1's network and changes, in m × m blocks. At m = 5 these are the authors' matrices."""
    x, y = precisions(1, p)
    corners = np.abs(np.subtract.outer(np.arange(m), np.arange(m))) > 2
    first = np.kron(x[::5, ::5], np.eye(m))
    second = first + np.kron((y - x)[::5, 4::5], corners)
    return first, second + max(0.05 - np.linalg.eigvalsh(second)[0], 0) * np.eye(p * m)


def run(run: Run) -> None:
    method, rows = {"FuDGE": lambda scores: fc.FuDGE(scores).path(tol=1e-3)}, []
    for m, theirs in list(AUTHORS.items())[: run.pick(1, 5, 5)]:
        options = {"m": m, "n_components": 4, "n_replicates": run.pick(1, 5, 30)}
        study = fc.compare(method, with_bumps(run.pick(8, 30, 30), m), **options, n_jobs=run.n_jobs)
        rows.append({"m": m, "AUC": mean_and_error(study["auc"].to_series()), "authors": theirs})
    run.table("bumps", pd.DataFrame(rows))
