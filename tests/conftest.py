import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import fudge_cvx as fc
from validation import models

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    if models.shared_data() is None:
        pytest.skip("the real data and the peers' answers are absent; set FUDGE_CVX_DATA")
    return models.shared_data()


@pytest.fixture(scope="session")
def peers(shared):
    return dict(np.load(shared / "peers" / "reference.npz"))


@pytest.fixture(scope="session")
def eeg(shared):
    return models.eeg_trials()


@pytest.fixture(scope="session")
def simulation():
    return fc.simulate(model=2, p=10, n=100, n_times=60, seed=0)


@pytest.fixture(scope="session")
def scores(simulation):
    return fc.fpca_scores(simulation.curves, n_basis=20, n_components=5)
