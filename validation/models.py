"""The simulation models, and how a graph is scored against their truth."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import fudge_cvx as fc

from .runs import shared_data


def precisions(model: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """The authors' matrices where they are present, and otherwise the package's own."""
    folder = shared_data()
    if folder is not None:
        with np.load(folder / "paper" / "precisions.npz") as stored:
            if f"model{model}_p{p}_x" in stored:
                return stored[f"model{model}_p{p}_x"], stored[f"model{model}_p{p}_y"]
    x, y = fc.simulate(model, p, n=2, n_times=2).precision.values.reshape(2, 5 * p, 5 * p)
    return x, y


def draw(model: int, p: int, seed: int, n: int = 100, null: bool = False) -> fc.Simulation:
    x, y = precisions(model, p)
    return fc.simulate((x, x if null else y), n=n, seed=seed)


def f1(found: pd.DataFrame, truth: pd.DataFrame) -> float:
    return 2 * len(found.merge(truth, on=["node", "node_2"])) / (len(found) + len(truth))


def covariance_difference(scores: xr.DataArray) -> xr.DataArray:
    """The simplest baseline: the block norms of S_Y − S_X."""
    covariance = fc.score_covariance(scores)
    return np.sqrt(((covariance[1] - covariance[0]) ** 2).sum(["component", "component_2"]))


def eeg_trials() -> xr.DataArray | None:
    """The 99 single-stimulus trials of 20 subjects, if they are present."""
    folder = shared_data()
    if folder is None:
        return None
    columns = {"sample": ["subject", "trial"], "node": "channel", "value": "voltage"}
    with warnings.catch_warnings(action="ignore", category=fc.DataWarning):  # one trial repeats
        return fc.read_curves(folder / "eeg" / "trials.csv.gz", **columns)


def alpha_band_scores(curves: xr.DataArray) -> xr.DataArray:
    return fc.fpca_scores(fc.bandpass(curves, 8, 12.5, rate=256), n_basis=40, n_components=5)
