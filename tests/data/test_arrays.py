import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fudge_cvx as fc
from tests.helpers import covariances, draws, gap, matrix

X = np.random.default_rng(0).normal(size=(4, 3, 6))


def test_groups_are_aligned_by_node_name():
    curves = fc.as_curves({"b": X, "a": X[:, ::-1]}, nodes={"b": list("uvw"), "a": list("wvu")})
    assert list(curves["group"].values) == ["b"] * 4 + ["a"] * 4
    assert (curves[4:].values == X).all()
    with pytest.raises(fc.InputError, match="'w', 'z'"):
        fc.as_curves({"b": X, "a": X}, nodes={"b": list("uvw"), "a": list("uvz")})


def test_other_dimension_names_and_orders_are_understood():
    coords = {
        "subject": list("pqrs"),
        "arm": ("subject", list("aabb")),
        "times": np.arange(6)[::-1],
    }
    array = xr.DataArray(X, coords, ("subject", "Channels", "times")).T
    curves = fc.as_curves(array, group="arm")
    assert (curves.values == X[..., ::-1]).all() and list(curves["subject"].values) == list("pqrs")
    odd = array.rename(subject="i", Channels="j", times="k")
    with pytest.raises(fc.InputError, match="dims="):
        fc.as_curves(odd, group="arm")
    assert (
        fc.as_curves(odd, group="arm", dims={"sample": "i", "node": "j"}).values == curves.values
    ).all()


def test_groups_can_have_different_grids_masks_and_time_stamps():
    curves = fc.as_curves(
        {"a": X, "b": X[..., :4]}, time={"a": np.arange(6), "b": np.arange(4) + 0.5}
    )
    assert np.array_equal(
        curves["observed_at"][-1, 0], [0.5, 1.5, 2.5, 3.5, np.nan, np.nan], equal_nan=True
    )
    stamps = pd.date_range("2020-01-01", periods=6, freq="500ms").values
    curves = fc.as_curves({"a": np.ma.masked_greater(X, 1)}, time=stamps)
    assert list(curves["time"]) == [0, 0.5, 1, 1.5, 2, 2.5] and (curves.isnull() == (X > 1)).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": X[0]}, {}, "shape"),
        ({"a": X, "b": X[:, :2]}, {}, "same nodes"),
        ({"a": X, "b": X[..., :2]}, {}, "time points"),
        ({"a": np.where(X[2, 1, 3] == X, np.inf, X)}, {}, "infinite value at node 1 in sample 2"),
        ({"a": X * [[1], [np.nan], [1]]}, {}, "no points for node 1"),
        ({"a": X * 1j}, {}, "real numbers"),
        ({"a": [[[1, 2], [3]]]}, {}, "rectangular"),
        ({"a": X}, {"time": range(5)}, "time has shape"),
        ({"a": X}, {"time": [0, 1, 1, 2, 3, 4]}, "more than once"),
        ({"a": X}, {"time": [0, 1, np.nan, 2, 3, 4]}, "no time"),
        ({"a": X}, {"nodes": list("uuv")}, "'u' repeats"),
        ({"a": X}, {"nodes": ["u"]}, "3 nodes"),
        (X, {}, "group"),
        ({}, {}, "group"),
    ],
)
def test_bad_curves_are_refused(data, options, message):
    with pytest.raises(fc.InputError, match=message):
        fc.as_curves(data, **options)


def test_scores_must_be_finite():
    with pytest.raises(fc.InputError, match="node 1 in sample 2"):
        fc.as_scores({"a": np.where(X[2, 1, 3] == X, np.nan, X)})


def test_the_covariance_is_centred_in_each_group_and_divided_by_n():
    covariance = fc.score_covariance({name: x + 5 for name, x in draws().items()})
    assert gap(matrix(covariance), covariances(draws())) < 1e-12
    assert list(covariance["n_samples"]) == [40, 43]
    xr.testing.assert_equal(
        fc.as_covariance(dict(zip("ab", matrix(covariance))), [40, 43], 2), covariance
    )


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.triu(np.ones((4, 4))), "not symmetric"),
        (np.ones((4, 4)) - 0.1 * np.eye(4), "semidefinite"),
        (-np.eye(4), "semidefinite"),
        (np.ones((9, 4)), "data matrix"),
        (np.eye(3), "divide"),
        (np.diag([1, 1, 1, np.nan]), "finite"),
    ],
)
@pytest.mark.parametrize("unit", [1e-12, 1])
def test_what_is_not_a_covariance_is_refused_in_any_units(value, message, unit):
    with pytest.raises(fc.InputError, match=message):
        fc.as_covariance({"a": unit * value}, [10], 2)


def test_a_singular_covariance_in_single_precision_keeps_its_floor():
    rounded = fc.as_covariance(dict(zip("ab", np.float32(covariances(draws(6))))), [6, 9], 2)
    assert fc.FuDGE(rounded).lambda_floor == pytest.approx(
        fc.FuDGE(draws(6)).lambda_floor, rel=0.01
    )


def epochs(bads):
    names = ["Fz", "Cz", "Pz", "Oz", "STI"]
    info = mne.create_info(names, 100.0, ["eeg"] * 4 + ["stim"])
    info["bads"] = bads
    values = np.random.default_rng(0).normal(size=(6, 5, 50))
    events = np.c_[np.arange(6) * 100, np.zeros(6, int), [1, 2] * 3]
    metadata = pd.DataFrame({"subject": list("ppqqrr")})
    made = mne.EpochsArray(
        values, info, events, -0.1, {"rest": 1, "task": 2}, metadata=metadata, verbose=False
    )
    return made.set_montage("easycap-M1", verbose=False), values


def test_mne_epochs_lose_bad_channels_and_keep_positions(tmp_path):
    made, values = epochs(["Pz"])
    made.save(tmp_path / "x-epo.fif", fmt="double", verbose=False)
    for curves in (fc.as_curves(made), fc.read_curves(tmp_path / "x-epo.fif")):
        assert (curves.values == values[:, [0, 1, 3]]).all() and curves["time"][0] == -0.1
        assert list(curves["group"].values[:2]) == ["rest", "task"] and curves["subject"][2] == "q"
    curves = fc.as_curves({"a": made, "b": epochs(["Cz"])[0]})
    fit = fc.estimate(fc.bandpass(curves, 5, 20), lam=9, n_basis=8, n_components=2)
    assert (
        fit.nodes == ["Fz", "Oz"]
        and fit.positions.loc["Fz", "y"] > 0 > fit.positions.loc["Oz", "y"]
    )
    fit.save(tmp_path / "fit.nc")
    assert fc.load(tmp_path / "fit.nc").positions.equals(fit.positions)


@pytest.mark.parametrize("m", [1, 5, 8])
@pytest.mark.parametrize("p", [4, 37])
@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_a_simulations_truth_is_the_support_of_the_precision_difference(model, p, m):
    simulation = fc.simulate(model, p, n=(3, 4), m=m, n_times=20)
    differs = (simulation.precision[0] != simulation.precision[1]).any(["component", "component_2"])
    assert len(simulation.edges) == differs.sum() / 2 > 0
    assert differs.values[simulation.edges["node"], simulation.edges["node_2"]].all()
    xr.testing.assert_identical(
        simulation.curves, fc.simulate(model, p, n=(3, 4), m=m, n_times=20).curves
    )


def test_simulated_curves_have_the_stated_covariance():
    simulation = fc.simulate(2, 4, n=40_000, m=2, n_times=5, noise=0)
    weights = simulation.curves[:40_000, :, [1, 3]].values.reshape(-1, 8) / 2  # the bumps' peaks
    assert gap(np.linalg.inv(np.cov(weights.T)), matrix(simulation.precision)[0]) < 0.03


def test_model_2_is_the_authors(shared):
    stored = np.load(shared / "paper" / "precisions.npz")
    assert (
        gap(matrix(fc.simulate(2, 30).precision), [stored["model2_p30_x"], stored["model2_p30_y"]])
        < 1e-8
    )


def test_model_4s_covariance_difference_ranks_a_false_pair_above_a_true_one():
    simulation = fc.simulate(4, 15, n=2, m=1)
    x, y = np.linalg.inv(simulation.precision.values.reshape(2, 15, 15))
    assert simulation.edges[["node", "node_2"]].values.tolist() == [[1, 2], [11, 12]]
    np.testing.assert_allclose([(x - y)[0, 2], (x - y)[11, 12]], [2 * 0.8**2, 2 * 0.5])
