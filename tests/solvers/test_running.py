import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fudge_cvx as fc
from fudge_cvx.solvers.anderson import Anderson


def test_anderson_solves_a_linear_map_in_as_many_steps_as_it_has_dimensions():
    rates, point, anderson = np.array([0.99, 0.5, -0.8]), np.zeros(3), Anderson(depth=5)
    for _ in range(6):
        output = rates * point + 1
        point = anderson.propose(output, output - point)
    assert np.allclose(point, 1 / (1 - rates), rtol=1e-4)


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "fudge_cvx"
    shutil.copytree(Path(fc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Files where the cache folders would go: permissions alone do not stop a superuser.
    (package / "solvers" / "quadratic" / "__pycache__").touch()
    (tmp_path / "home").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    code = (
        "import numpy as np; from fudge_cvx.solvers.quadratic.kernels import gather;"
        "x = np.ones((1, 1, 3));"
        "print(gather(x, x, np.zeros(1, int), np.zeros(1, int)).item(), gather.stats.cache_path)"
    )
    out = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | blocked
    )
    assert out.split() == [b"3.0", b"None"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_a_long_solve_stops_on_ctrl_c():
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "import fudge_cvx as fc; from tests.helpers import small_scores;"
        "problem = fc.FuDGE(small_scores(200, p=40), fc.GroupLasso(0.01)); problem.solve();"
        "print(flush=True); problem.solve(tol=1e-300, max_iter=10**9)"
    )
    root, pipe = Path(__file__).parents[2], subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=root, stdout=pipe, stderr=pipe
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[1].strip().endswith(b"KeyboardInterrupt")
        finally:
            child.kill()
