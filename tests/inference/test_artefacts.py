"""Differences that are not findings."""

import re
import warnings

import numpy as np
import pytest
from scipy import signal
from scipy.ndimage import gaussian_filter1d

import fudge_cvx as fc
from fudge_cvx._parallel import Workers
from fudge_cvx.inference.gate import gate_p_value
from fudge_cvx.inference.samples import Samples
from tests.helpers import gap, pairs

FIXED = {"n_basis": 8, "n_components": 3}


def series(seed=0, shape=(200, 6, 30), width=3.0):
    return gaussian_filter1d(np.random.default_rng(seed).normal(size=shape), width, mode="wrap")


def by_subject(x, trials=10):
    curves = fc.as_curves(x, group=np.repeat(["a", "b"], len(x) // 2))
    return curves.assign_coords(subject=("sample", np.arange(len(x)) // trials))


@pytest.mark.filterwarnings("ignore::fudge_cvx.DataWarning")
def test_the_tests_keep_their_level_at_one_to_six():
    found = []
    for seed in range(20):
        x = series(seed, (140, 4, 60), 1.0)
        fair, papers = (
            fc.fpca_scores({"a": x[:20], "b": x[20:]}, "bspline", 36, 10, pooling=pooling)
            for pooling in ("n", "equal")
        )
        samples = Samples.of(fair, fc.FuDGE(fair).moments.labels, None)
        tests = [fc.permutation_test(each, n_permutations=19).p_value for each in (fair, papers)]
        found.append([gate_p_value(samples, 0, Workers()), *tests])
    gate, fair, papers = (np.array(found) <= 0.05).sum(axis=0)
    assert gate <= 3 and fair <= 3 and papers > 15


@pytest.mark.parametrize("own_grids", [False, True])
def test_only_the_shared_time_range_is_used(own_grids):
    x, time = series(), np.arange(30)
    data, times = {"a": x[:100], "b": x[100:, :, :22]}, {"a": time, "b": time[:22]}
    if not own_grids:
        data["b"], times = np.where(time < 22, x[100:], np.nan), time
    with pytest.warns(fc.DataWarning, match="'a' from 0 to 29; 'b' from 0 to 21"):
        scores = fc.fpca_scores(fc.as_curves(data, times), **FIXED)
    cropped = fc.as_curves({"a": x[:100, :, :22], "b": x[100:, :, :22]}, time[:22])
    assert gap(scores, fc.fpca_scores(cropped, **FIXED)) < 1e-8


@pytest.mark.parametrize("shift", [30.0 * np.arange(200)[:, None], 9999 * np.eye(200, 30, 29)])
def test_a_running_clock_or_a_mistyped_time_is_refused(shift):
    with pytest.raises(fc.InputError, match="each sample's start"):
        fc.fpca(fc.as_curves(by_subject(series()), np.arange(30) + shift))


@pytest.mark.parametrize(
    ("where", "gain", "message"),
    [
        (np.s_[100:], 1.2, "'b' is typically 1.[12].* louder than group 'a'.*standardize"),
        (np.s_[100:, 2], 10, "nodes 2 are over 4 times louder in one"),
        (np.s_[:, :2], 1 / 40, "nodes 0, 1 .* quieter.*scale='node'"),
        (np.s_[:10], 1e-3, "10 samples .* quieter"),
        (np.s_[30:40, 4], 5, "node 4, subject 3 of group 'a' holds"),
    ],
)
def test_a_gain_is_named_and_standardize_removes_it(where, gain, message):
    x = series()
    x[where] *= gain
    with pytest.warns(fc.DataWarning) as caught:
        fc.FuDGE(fc.fpca_scores(by_subject(x), **FIXED))
    assert any(re.search(message, str(each.message)) for each in caught)
    levelled, clean = (fc.standardize(by_subject(each), "subject") for each in (x, series()))
    assert gap(levelled, clean) < 1e-12
    assert np.allclose(clean.groupby("subject").std(["sample", "time"]), 1)


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_clean_data_draw_no_warning(model):
    with warnings.catch_warnings(action="error"):
        fc.FuDGE(fc.fpca_scores(fc.simulate(model, 20, (60, 120), n_times=80).curves))


def test_the_default_sees_past_subjects_gains():
    rng, x = np.random.default_rng(0), series(shape=(400, 6, 30))
    x[200:, 1] = (x[200:, 1] + x[200:, 0]) / np.sqrt(2)
    x *= rng.lognormal(0, 0.5, 20).repeat(20)[:, None, None]
    with warnings.catch_warnings(action="ignore"):
        fit = fc.estimate(by_subject(x, 20), cluster="subject", **FIXED)
    assert pairs(fit.edges[:1]) == {frozenset("01")} and any("gain" in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore:The curves do not look time-locked")
@pytest.mark.parametrize("basis", ["bspline", "fourier"])
def test_a_fast_band_gets_a_basis_that_holds_it(basis):
    sections = signal.butter(4, (15, 22), "bandpass", fs=64, output="sos")
    x = signal.sosfiltfilt(sections, series(shape=(40, 2, 300), width=0.01))[..., 100:164]
    assert np.var(fc.smooth({"a": x}, basis).values - x) < 0.05 * np.var(x)
    with pytest.warns(fc.DataWarning, match="keeps only"):
        fc.fpca({"a": x}, basis, 9, 2)


def test_resting_series_are_pointed_to_windows_which_find_the_link():
    x = series(shape=(60, 4, 120), width=1.0)
    x[30:, 1] = (x[30:, 1] + 0.5 * x[30:, 0]) / np.hypot(1, 0.5)
    groups = {"a": x[:30], "b": x[30:]}
    with pytest.warns(fc.DataWarning, match="time-locked.*windows"):
        fc.fpca(groups, n_basis=60, n_components=20)
    scores = fc.fpca_scores(fc.windows(groups, 10), n_basis=6, n_components=4)
    assert pairs(fc.estimate(scores).edges[:1]) == {frozenset("01")}
    samples = Samples.of(scores, fc.FuDGE(scores).moments.labels, None)
    assert (samples.cluster.reshape(60, 12) == samples.cluster[::12, None]).all()


def test_windows_are_the_recordings_own_points():
    recordings = [np.arange(2.0 * n).reshape(2, n) for n in (9, 6, 5)]
    cut = fc.windows(fc.as_curves(recordings, group=list("aab")), 4, step=2)
    wanted = [x[:, k : k + 4] for x in recordings for k in range(0, x.shape[1] - 3, 2)]
    assert (cut.values == wanted).all() and list(cut["group"].values) == list("aaaaab")
    with pytest.raises(fc.InputError, match="No window of 6 points fits in sample 2"):
        fc.windows(fc.as_curves(recordings, group=list("aab")), 6)


def test_adjust_removes_numbers_and_factors_and_keeps_the_groups_difference():
    age, site = np.arange(200.0) ** 1.5, np.tile(["1", "2", "7", "1"], 50)
    x = (0.01 * age + 3 * (site == "2") + 5 * (np.arange(200) >= 100))[:, None, None] * series()[0]
    x[:7, 0, 3] = np.nan
    curves = by_subject(x).assign_coords(age=("sample", age), site=("sample", site))
    adjusted = fc.adjust(curves, ["age", "site"])
    assert adjusted.groupby("group").std().max() < 1e-10 and adjusted.isnull().sum() == 7
    assert gap(adjusted[-1] - adjusted[10], 5 * series()[0]) < 1e-10
    table = curves.drop_vars("site").to_dataframe("value").reset_index().astype({"age": str})
    assert (
        np.nanmax(
            abs(fc.adjust(fc.read_curves(table), "age").values - fc.adjust(curves, "age").values)
        )
        < 1e-9
    )


def test_a_groups_own_graph_ignores_the_differential_cut(scores):
    halves = scores[:100, :5].assign_coords(group=("sample", list("ab") * 50))
    fit = fc.estimate(halves, "gfgl")
    assert fit.edges.empty and "not evidence" in fit.notes[-1]
    assert len(fit.graph("a")) == len(fit.with_threshold(0).graph("a")) > 0


def test_the_plotted_curves_are_representative():
    x = series()
    x[9:] *= 1000
    ax = fc.plot.curves({"a": x[:100], "b": x[100:]})
    assert ax.get_legend().get_texts()[0].get_text() == "a (8 of 100)"
    assert np.median([line.get_ydata().std() for line in ax.lines[:8]]) > 100
