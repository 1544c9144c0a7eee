import numba

from validation.bench.timing import timed


def test_a_run_that_compiles_is_repeated():
    double, calls = numba.njit(lambda x: 2 * x), []

    def work():
        calls.append(double(3))
        return len(calls)

    assert timed(work, patience=0)[1] == 2
    assert timed(work, patience=0)[1] == 3
