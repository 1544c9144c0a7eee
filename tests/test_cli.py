import subprocess
import sys

import mne
import pandas as pd
import pytest
from scipy import signal

import fudge_cvx as fc
from fudge_cvx.cli import main
from tests.helpers import pairs

NODES = ["=A1", "$x_{", "NA", "01", "$\\bad$", "-1", "g"]


@pytest.fixture
def command(capsys, monkeypatch):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["fudge-cvx", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    curves = fc.simulate(p=7, n=60, m=2, n_times=30).curves.assign_coords(node=NODES)
    frame = curves.to_dataframe("value").reset_index()
    path = tmp_path_factory.mktemp("cli") / "table.csv"
    frame.assign(subject=frame["sample"] // 2, kind="S1").to_csv(path, index=False)
    return path


def test_help_imports_nothing_heavy():
    code = "import sys, fudge_cvx.cli; print({'numpy', 'cvxpy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"


def test_the_demo_finds_true_edges(command, tmp_path):
    status, out, _ = command("demo", "--out", tmp_path)
    assert status == 0 and out.count("True  True") >= 3 and "gap" in out
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")


def test_verify_exits_by_its_verdict(command):
    status, out, _ = command("verify")
    assert status == 0 and out.count("Verified") == 9
    assert command("verify", "tests.test_cli:FAULTY")[0] == 1


def test_fit_keeps_labels_as_text_and_repeats_itself(command, table, tmp_path):
    words = ["fit", table, "--edges", 21, "--out", tmp_path]
    status, out, err = command(*words)
    assert status == 0 and command(*words)[1] == out and "n_components = 2" in err
    written = pd.read_csv(tmp_path / "edges.csv", dtype=str, keep_default_na=False)
    assert {*written["node"], *written["node_2"]} == {"'=A1", *NODES[1:]}
    assert fc.load(tmp_path / "fit.nc").nodes == NODES


def test_fit_reaches_selection_averaging_and_inference(command, table, tmp_path):
    options = "--where kind=S1 --average subject --cluster subject --permutations 19 --subsamples 3"
    status, out, _ = command(
        "fit", table, *options.split(), "--edges", 2, "--groups", "y,x", "--out", tmp_path
    )
    assert status == 0 and "stability" in out and "Permutation test" in out
    assert len(pd.read_csv(tmp_path / "p_values.csv")) == 21
    assert "'y' (n = 30), 'x'" in repr(fc.load(tmp_path / "fit.nc"))
    assert (
        command("fit", table, "--method", "ffgl", "--lam1", 5, "--lam2", 1, "--out", tmp_path)[0]
        == 0
    )
    assert fc.load(tmp_path / "fit.nc").penalty == fc.FFGL(5, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--value volts", "no column 'volts'"),
        ("--lam -1", "lam"),
        ("--band 8 12", "rate"),
        ("--where kind", "COLUMN=VALUE"),
        ("--lam 0 --n-basis 12 --n-components 12", "floor"),
        ("--positions nowhere.csv", "nowhere.csv"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, table, options, message):
    status, out, err = command("fit", table, *options.split())
    assert (status, out) == (2, "") and message in err and err.count("\n") == 1


def test_the_eeg_graph_has_the_independently_found_edges(command, shared, eeg, tmp_path):
    options = "--sample subject,trial --node channel --value voltage --band 8 12.5 --rate 256"
    options += " --n-basis 40 --n-components 5 --edges 20"
    status, _, _ = command(
        "fit", shared / "eeg" / "trials.csv.gz", *options.split(), "--out", tmp_path
    )
    fit = fc.load(tmp_path / "fit.nc")
    assert status == 0 and len(fit.edges) == 20
    by_mne = eeg.copy(data=mne.filter.filter_data(eeg.values, 256, 8, 12.5, method="iir"))
    wanted = fc.estimate(by_mne, n_basis=40, n_components=5, lam=fit.penalty.lam)
    assert pairs(fit.edges) == pairs(wanted.edges)

    # The known figures were found on curves filtered with scipy's default, shorter padding.
    sections = signal.butter(4, [8, 12.5], "bandpass", fs=256, output="sos")
    by_scipy = eeg.copy(data=signal.sosfiltfilt(sections, eeg.values))
    problem = fc.FuDGE(fc.fpca_scores(by_scipy, n_basis=40, n_components=5))
    fit, known = fc.select(problem, n_edges=20), ["FP1 CZ", "FP1 X", "F8 X", "P7 PO7", "O2 PO8"]
    assert {frozenset(pair.split()) for pair in known} <= pairs(fit.edges)
    assert fit.penalty.lam / problem.lambda_max == pytest.approx(0.35, abs=0.01)
    assert problem.lambda_floor / problem.lambda_max == pytest.approx(0.27, abs=0.005)


class Faulty(fc.GroupLasso):
    def prox(self, blocks, step, pairs):
        return super().prox(blocks, 1.02 * step, pairs)


FAULTY = Faulty(0.1)
