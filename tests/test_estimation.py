import numpy as np
import pytest

import fudge_cvx as fc
from tests.helpers import gap, pairs

FIXED = {"n_basis": 20, "n_components": 5}


@pytest.fixture(scope="module")
def fit(simulation):
    return fc.estimate(simulation.curves)


def test_with_no_settings_it_finds_the_graph_and_says_why(fit, simulation):
    assert len(fit.edges) >= 3 and pairs(fit.edges) <= pairs(simulation.edges)
    assert [note.split()[0] for note in fit.notes[:3]] == ["n_basis", "n_components", "lam"]


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c * 1e-6,
        lambda c: c * 1e6,
        lambda c: c + 1e5,
        lambda c: c.astype(np.float32),
        lambda c: (30_000 * c / abs(c).max()).round().astype(np.int16),
        lambda c: c.assign_coords(time=1000 * c["time"] + 1.7e9),
        lambda c: c[np.random.default_rng(1).permutation(200), ::-1, ::-1],
        lambda c: c[::-1].T,
    ],
)
def test_the_graph_ignores_units_offsets_storage_and_order(fit, simulation, change):
    other = fc.estimate(change(simulation.curves))
    assert pairs(other.edges) == pairs(fit.edges)
    assert other.settings == fit.settings
    shares = [f.penalty.lam / float(f.selection["lam"][0]) for f in (fit, other)]
    assert shares[0] == pytest.approx(shares[1])


@pytest.mark.parametrize("method", ["gfgl", "ffgl", "ffgl2", "fgl", "ggl"])
def test_each_joint_method_takes_its_sizes_or_a_number_of_edges(simulation, method):
    curves, penalty = simulation.curves[:, :5], getattr(fc, method.upper())(6, 3)
    fit = fc.estimate(curves, method, lam1=6, lam2=3, **FIXED)
    assert (
        gap(fit.precision, fc.JFGL(fc.fpca_scores(curves, **FIXED), penalty).solve().precision) == 0
    )
    two = fc.estimate(curves, method, n_edges=2, **FIXED)
    lam = two.penalty.lam2 or two.penalty.lam1
    assert (
        len(two.edges) == 2 and fc.estimate(curves, method, lam=lam, **FIXED).penalty == two.penalty
    )


def test_a_third_group_that_is_not_picked_has_no_influence(simulation):
    curves = simulation.curves.assign_coords(
        group=("sample", ["z"] * 20 + ["x"] * 80 + ["y"] * 100)
    )
    picked = fc.estimate(curves, groups=("y", "x"), lam=0.6, **FIXED)
    assert picked.groups == ["y", "x"]
    assert gap(picked.strength.T, fc.estimate(curves[20:], lam=0.6, **FIXED).strength) < 1e-4


@pytest.mark.parametrize("options", [{}, {"select": "scv"}, {"method": "ffgl"}, {"lam": 0.1}])
def test_identical_groups_have_no_edges(simulation, options):
    x = simulation.curves.values[:30, :4]
    assert fc.estimate({"a": x, "b": x[::-1]}, **FIXED, **options).edges.empty


def test_a_duplicated_channel_is_named_and_an_average_reference_works(simulation):
    curves = simulation.curves.copy()
    assert len(fc.estimate(curves - curves.mean("node"), n_edges=4, **FIXED).edges) == 4
    curves[:, 9] = curves[:, 8]
    with pytest.warns(fc.DataWarning, match="duplicate.*8 and 9"):
        assert len(fc.estimate(curves, n_edges=4, **FIXED).edges) == 4


@pytest.mark.parametrize("filtered", [False, True])
def test_a_channel_that_is_flat_in_one_group_is_named_and_has_no_edges(simulation, filtered):
    curves = simulation.curves.copy()
    curves[:100, 1] = np.arange(100)[:, None] / 7
    curves = fc.bandpass(curves, 1, 10, rate=60) if filtered else curves
    with pytest.warns(fc.DataWarning, match="'x', the nodes 1 are flat"):
        fit = fc.estimate(curves, n_edges=5, **FIXED)
        assert len(fit.edges) == 5 and not fit.strength[1].any() and not fit.strength[:, 1].any()
        with pytest.raises(fc.InputError, match="nodes 1 are flat"):
            fc.estimate(curves, "ffgl", lam1=1, lam2=1, **FIXED)


def test_a_loud_channel_or_trial_is_named_and_scaling_removes_gain(simulation):
    loud = simulation.curves.copy()
    loud[:, 7] *= 50
    with pytest.warns(fc.DataWarning, match="nodes 7 .*scale='node'"):
        fc.estimate(loud, n_edges=1, **FIXED)
    scaled, wanted = (
        fc.estimate(c, n_edges=4, scale="node", **FIXED) for c in (loud, simulation.curves)
    )
    assert gap(scaled.delta, wanted.delta) < 1e-6
    loud = simulation.curves.copy()
    loud[103] *= 30
    with pytest.warns(fc.DataWarning, match="sample 103 of group 'y'"):
        fc.estimate(loud, lam=1e6, **FIXED)


def test_an_edges_surface_integrates_to_its_block(fit):
    j, k = fit.edges.iloc[0, :2].astype(int)
    surface, functions = fit.surface(j, k), fit.fpca["eigenfunctions"]
    left, right = (
        functions.sel(node=j).rename(time="s"),
        functions.sel(node=k).rename(time="t", component="b"),
    )
    block = (left.drop_vars("node") * surface * right.drop_vars("node")).integrate(["s", "t"])
    assert gap(block, (fit.delta.values[j, :, k] + fit.delta.values[k, :, j].T) / 2) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": 1, "n_edges": 3}, "nothing is left"),
        ({"n_edges": 3, "select": "cv"}, "not both"),
        ({"select": "bic"}, "rule for FuDGE"),
        ({"method": "ffgl", "lam": 1, "lam1": 1, "lam2": 1}, "nothing is left"),
        ({"method": "ffgl", "ridge": 1}, "fudge"),
        ({"lam1": 1}, "no field"),
        ({"method": "lasso"}, "method"),
        ({"n_edges": -1}, "n_edges"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_conflicting_settings_are_refused(scores, options, message):
    with pytest.raises(fc.InputError, match=message):
        fc.estimate(scores, **options)
