import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fudge_cvx as fc

SMALL = {"model": 4, "p": 5, "m": 2, "n_times": 40, "n_basis": 10, "n_components": 2}
METHODS = {
    "group": fc.GroupLasso(1),
    "guess": lambda scores: pd.DataFrame({"node": [2, 0, 0], "node_2": [1, 3, 4]}),
    "blind": lambda curves: np.ones((curves.sizes["node"],) * 2) * curves.sizes["time"],
    "broken": lambda scores: 1 / 0,
}


@pytest.fixture(scope="module")
def study():
    return fc.compare(METHODS, **SMALL, n_replicates=3)


def test_the_measures_are_the_defined_ones(study):
    assert dict(study.sizes) == {"method": 4, "replicate": 3}
    guess = study.sel({"method": "guess", "replicate": 0})  # the one true edge is (1, 2)
    assert [guess[name] for name in ("f1", "fdr", "power")] == pytest.approx([0.5, 2 / 3, 1])
    assert (study["auc"].loc["blind"] == 0.5).all() and (study["auc"].loc["group"] == 1).all()


def test_a_failure_is_recorded_and_drawn(study):
    assert study["failure"].loc["broken"].str.startswith("ZeroDivisionError").all()
    assert fc.plot.comparison(study).get_yticklabels()[3].get_text() == "broken (3 failed)"


def test_the_summary_pairs_the_replicates(study):
    paired = (study["f1"].loc["group"] - 0.5).values
    row = fc.comparison_summary(study, "guess").loc["f1", "group"]
    assert row["difference"] == pytest.approx(paired.mean())
    assert row["difference_error"] == pytest.approx(paired.std(ddof=1) / np.sqrt(3))


def test_the_error_of_delta_vanishes_with_many_samples():
    methods = {
        name: lambda s, lam=lam: fc.estimate(s, lam=lam) for name, lam in [("all", 0), ("none", 99)]
    }
    errors = fc.compare(methods, **SMALL | {"n_times": 100}, n=10_000, n_replicates=1)[
        "delta_error"
    ]
    assert errors.loc["all"] < 0.1 and errors.loc["none"] == 1


def test_own_precisions_of_three_groups_on_two_workers():
    x, y = fc.simulate(4, 5, m=2).precision.values.reshape(2, 10, 10)
    options = SMALL | {"model": {"a": x, "b": x, "c": y}, "n": (80, 90, 100), "n_replicates": 2}
    one, two = (fc.compare({"ffgl": "ffgl"}, **options, n_jobs=n_jobs) for n_jobs in (1, 2))
    xr.testing.assert_equal(one.drop_vars("seconds"), two.drop_vars("seconds"))
    assert (one["power"] == 1).all()
