import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import make_lsq_spline

import fudge_cvx as fc
from tests.helpers import gap

TIME = np.linspace(0, 1, 101)


def curves_of(values, time=TIME):
    return fc.as_curves({"a": values}, time=time if np.ndim(time) == 1 else {"a": time})


@pytest.mark.parametrize(("basis", "n_basis"), [("bspline", 11), ("fourier", 9)])
def test_r_fda_agrees(peers, basis, n_basis):
    curves = curves_of(peers["curves"].reshape(25, 1, -1), peers["time"])
    assert gap(fc.smooth(curves, basis, n_basis)[:, 0], peers[f"{basis}_fitted"]) < 1e-10
    result, wanted = fc.fpca(curves, basis, n_basis, 3), peers[f"{basis}_scores"]
    scores = result["scores"].values[:, 0]
    assert gap(scores * np.sign((scores * wanted).sum(axis=0)), wanted) < 1e-3
    assert gap(result["eigenvalues"][0], peers[f"{basis}_eigenvalues"][:3]) < 1e-3


def test_each_curve_is_fitted_on_its_own_unsorted_points():
    rng = np.random.default_rng(0)
    times, values = rng.uniform(2, 5, (4, 2, 80)), rng.normal(size=(4, 2, 80))
    values[0, 1, ::3] = values[2, 0, 60:] = times[2, 0, 60:] = np.nan
    fitted = fc.smooth(curves_of(values, times), n_basis=7).values
    low, high = np.nanmin(times), np.nanmax(times)
    knots = np.r_[[low] * 3, np.linspace(low, high, 5), [high] * 3]
    for curve in np.ndindex(4, 2):
        seen = np.flatnonzero(~np.isnan(values[curve]))
        seen = seen[np.argsort(times[curve][seen])]
        spline = make_lsq_spline(times[curve][seen], values[curve][seen], knots)
        assert gap(fitted[curve][seen], spline(times[curve][seen])) < 1e-9


@pytest.mark.parametrize("basis", ["bspline", "fourier"])
@pytest.mark.parametrize(
    "kept", [np.abs(TIME - 0.5) > 0.25, np.arange(101) % 25 == 0, TIME == 0, TIME < 0.3]
)
def test_gaps_and_short_curves_get_a_roughness_penalty(kept, basis):
    noise = np.random.default_rng(0).normal(0, 0.1, (3, 2, 101))
    values = np.sin(2 * np.pi * TIME) + 5 + noise
    values[1, 1, ~kept] = np.nan
    with pytest.warns(fc.DataWarning, match="roughness.*node 1 in sample 1"):
        fitted = fc.smooth(curves_of(values), basis, 21).values
    assert np.abs(fitted - 5).max() < 1.6
    # The penalty is light: the fit is nearer to the observations than the true curve is.
    assert np.linalg.norm((fitted - values)[1, 1, kept]) < np.linalg.norm(noise[1, 1, kept])


def test_the_fourier_period_is_the_range_unless_given():
    time = np.linspace(100, 130, 61)
    for period, options in ((30, {}), (45, {"period": 45})):
        values = np.sin(2 * np.pi * time / period)[None, None]
        assert gap(fc.smooth(curves_of(values, time), "fourier", 3, **options), values) < 1e-10


def test_scores_on_a_known_basis_are_inner_products():
    time = np.linspace(0, 4, 50)
    curves = curves_of((2 + 3 * np.sin(np.pi * time / 2))[None, None], time)
    assert np.allclose(fc.basis_scores(curves, "fourier", 3)[0, 0], [4, 3 * np.sqrt(2), 0])
    assert np.allclose(
        fc.basis_scores(curves, lambda t: np.sin(np.pi * t / 2)[:, None]), 3 * np.sqrt(2)
    )


def test_fpca_pools_the_groups_equally_whatever_their_sizes_and_means():
    waves = np.sqrt(2) * np.sin(2 * np.pi * np.outer([1, 2], TIME))
    x = np.outer([3, -3], waves[0])[:, None] + 7 * waves[1]
    y = np.outer([2, -2] * 10, waves[1])[:, None]
    result = fc.fpca(fc.as_curves({"x": x, "y": y}, TIME), "fourier", 5, 2, pooling="equal")
    assert np.allclose(result["eigenvalues"], [[9, 4]])
    assert np.allclose(result["eigenfunctions"][0], waves)


def test_signs_do_not_depend_on_the_order_or_sign_of_the_data(simulation):
    first, second = (
        fc.fpca(c, n_basis=20, n_components=5)
        for c in (simulation.curves, -simulation.curves[::-1])
    )
    assert gap(second["eigenfunctions"], first["eigenfunctions"]) < 1e-8


def test_each_node_can_have_its_own_number_of_components(simulation, scores):
    counts = {node: 2 + node % 4 for node in range(10)}
    own = fc.fpca_scores(simulation.curves, n_basis=20, n_components=counts)
    assert list(own[0].count("component")) == list(counts.values())
    assert gap(own.fillna(scores), scores) < 1e-10
    fit = fc.estimate(own, n_edges=3)
    assert not fit.delta[0, 2:].any()
    assert gap(fc.FuDGE(fc.score_covariance(own), fit.penalty).solve().delta, fit.delta) < 1e-4


@pytest.mark.parametrize("m", [3, 5, 7])
def test_cross_validation_finds_the_true_dimension(m):
    result = fc.fpca(fc.simulate(p=6, m=m).curves)
    assert result.attrs["n_components"] == m and 2.5 * m <= result.attrs["n_basis"] <= 8 * m
    assert result["n_components_error"].sel(n_components_tried=m) < 0.25


def test_cross_validation_works_on_curves_with_their_own_grids():
    rng = np.random.default_rng(0)
    times = rng.uniform(size=(30, 2, 70))
    values = sum(rng.normal(size=(30, 2, 1)) * np.sin(k * np.pi * times) for k in (1, 2, 3))
    assert fc.fpca_scores(curves_of(values + rng.normal(0, 0.1, times.shape), times)).shape[2] == 3


def test_the_alpha_band_needs_thirty_basis_functions_or_more(eeg):
    assert 30 <= fc.fpca_scores(fc.bandpass(eeg, 8, 12.5, rate=256)).attrs["n_basis"] <= 60


def test_the_best_basis_at_the_end_of_its_grid_warns():
    time = np.linspace(0, 1, 40)
    values = np.random.default_rng(0).normal(size=(20, 1, 1)) * np.sin(2 * np.pi * 8 * time)
    with pytest.warns(fc.DataWarning, match="largest tried"):
        fc.smooth(curves_of(values, time))


def test_bandpass_keeps_its_band_with_no_shift():
    time = np.arange(1024) / 256
    inside, outside = np.sin(2 * np.pi * 10 * time), np.sin(2 * np.pi * 30 * time) + 9
    values = np.stack([inside + outside] * 2)[None]
    values[0, 1, 500] = values[0, 1, 1000:] = np.nan
    with pytest.warns(fc.DataWarning, match="bridged"):
        filtered = fc.bandpass(curves_of(values, time), 8, 12.5, rate=256)
    assert np.nanmax(np.abs(filtered.values - inside)[..., 300:700]) < 0.02
    xr.testing.assert_equal(filtered.isnull(), curves_of(values, time).isnull())


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda c: fc.bandpass(c, 8, 200, rate=256), "high edge"),
        (lambda c: fc.bandpass(c, 12, 8, rate=256), "low edge"),
        (lambda c: fc.bandpass(c, 8, 12), "rate"),
        (lambda c: fc.bandpass(c[..., :9], 8, 12, rate=256), "points"),
        (lambda c: fc.bandpass(c.assign_coords(time=c["time"] ** 2), 8, 12, rate=256), "evenly"),
        (lambda c: fc.fpca(c, n_basis=5, n_components=6), "more than n_basis"),
        (lambda c: fc.fpca(c, n_basis=3), "n_basis"),
        (lambda c: fc.fpca(c, "wavelet"), "basis"),
        (lambda c: fc.fpca(c, n_components=[1, 2]), "10 nodes"),
        (lambda c: fc.fpca(c[..., :1]), "time|short"),
    ],
)
def test_impossible_settings_are_refused(simulation, work, message):
    with pytest.raises(fc.InputError, match=message):
        work(simulation.curves)
