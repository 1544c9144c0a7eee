import os
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fudge_cvx as fc
from tests.helpers import draws, small_scores

NAMES = ["NA", "01", "=A1", "Fp₁", "x y"]


def assert_same(loaded, fit):
    xr.testing.assert_identical(loaded.delta, fit.delta)
    pd.testing.assert_frame_equal(loaded.edges, fit.edges)
    for name in (
        "objective",
        "kkt_residual",
        "converged",
        "n_iter",
        "settings",
        "threshold",
        "notes",
        "groups",
    ):
        assert getattr(loaded, name) == getattr(fit, name)
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize(
    ("kind", "penalty"),
    [(fc.FuDGE, fc.GroupLasso(0.5)), (fc.FuDGE, fc.GroupLasso(99)), (fc.JFGL, fc.FGL(5, 3, True))],
)
def test_a_fit_survives_saving(tmp_path, kind, penalty):
    fit = kind(fc.as_scores(draws(), NAMES), penalty).solve(threshold=0.01)
    fit.save(tmp_path / "fit.nc")
    assert_same(fc.load(tmp_path / "fit.nc"), fit)
    assert fc.load(tmp_path / "fit.nc").penalty == penalty


def test_what_estimate_chose_survives_saving(tmp_path, simulation):
    fit = fc.estimate(simulation.curves)
    fit.save(tmp_path / "fit.nc")
    loaded = fc.load(tmp_path / "fit.nc")
    assert_same(loaded, fit)
    xr.testing.assert_identical(loaded.selection, fit.selection)
    xr.testing.assert_identical(loaded.fpca, fit.fpca)
    xr.testing.assert_equal(loaded.penalty.weights, fit.penalty.weights)


def test_a_users_penalty_opens_without_its_class(tmp_path):
    @dataclass(frozen=True)
    class GroupLasso(fc.GroupLasso):  # shares a built-in's name, and is not it
        extra: np.ndarray = None

    fc.FuDGE(small_scores(), GroupLasso(0.5, np.arange(3))).solve().save(tmp_path / "fit.nc")
    fc.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    penalty = fc.load(tmp_path / "again.nc").penalty
    assert isinstance(penalty, fc.SavedPenalty)
    assert (penalty.name, penalty.lam, list(penalty.extra)) == ("GroupLasso", 0.5, [0, 1, 2])


def test_the_version_1_files_still_open():
    """Never regenerate these. The first two have no penalty, so their answers are closed forms."""
    folder = Path(__file__).parent
    fit, joint = (fc.load(folder / f"{name}_version_1.nc") for name in ("fudge", "jfgl"))
    inverse = np.array([[4, -2], [-2, 4]]) / 3
    assert np.allclose(fit.delta.squeeze(), inverse - np.eye(2))
    assert np.allclose(joint.precision.squeeze(), [inverse, np.eye(2)])
    assert (fit.nodes, fit.groups, fit.penalty) == (["Cz", "01"], ["x", "y"], fc.GroupLasso(0))
    chosen = fc.load(folder / "estimate_version_1.nc")
    assert chosen.edges[["node", "node_2"]].values.tolist() == [[1, 2]]
    assert chosen.selection.attrs["rule"] == "auto" and chosen.surface(1, 2).any()


def test_the_version_2_file_still_opens():
    """Never regenerate it. Only its low-rank part is free, which makes its answer a closed form."""
    fit = fc.load(Path(__file__).parent / "latent_version_2.nc")
    seen = (fit.precision - fit.low_rank).squeeze()
    assert fit.low_rank.max() > 0.1 and fit.graph("x").empty and fit.settings["latent"] == 0.1
    # The trace's cost lowers the covariance by 0.1 along the common cause, and only there.
    assert np.linalg.inv(seen).sum() / 2 == pytest.approx(1.5 - 0.1, abs=1e-4)


def test_newer_truncated_and_foreign_files_are_refused(tmp_path):
    path = tmp_path / "fit.nc"
    fc.FuDGE(small_scores(), fc.GroupLasso(0.5)).solve().save(path)
    content = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(fc.InputError, match="newer"):
        fc.load(path)
    for length in (0, 100, len(content) // 2, len(content) - 10):
        path.write_bytes(content[:length])
        with pytest.raises(fc.InputError, match="damaged"):
            fc.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(fc.InputError, match="not a saved fit"):
        fc.load(path)
    with pytest.raises(fc.InputError, match=r"absent\.nc: No such file or directory\.$"):
        fc.load(tmp_path / "absent.nc")


def test_a_full_disk_leaves_the_earlier_file_intact(tmp_path, monkeypatch):
    path, fit = tmp_path / "fit.nc", fc.FuDGE(small_scores(), fc.GroupLasso(0.5)).solve()
    fit.save(path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.with_threshold(9).save(path)
    assert fc.load(path).threshold == 0 and list(tmp_path.iterdir()) == [path]
