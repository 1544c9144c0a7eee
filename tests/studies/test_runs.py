import pandas as pd
import pytest

from validation.__main__ import STUDIES
from validation.bench.__main__ import BENCHMARKS
from validation.models import shared_data
from validation.runs import Run, main

CALLS = []


def square(x):
    CALLS.append(x)
    if len(CALLS) == 3:
        raise KeyboardInterrupt
    return [{"square": x * x}]


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    run, cases = Run("tiny", 1, tmp_path), [{"x": x} for x in range(4)]
    with pytest.raises(KeyboardInterrupt):
        run.replicates(square, cases)
    assert list(run.replicates(square, cases)["square"]) == [0, 1, 4, 9]
    assert CALLS == [0, 1, 2, 2, 3]


@pytest.mark.parametrize("name", [*STUDIES, *BENCHMARKS])
def test_a_tiny_version_of_everything_runs(name, tmp_path, monkeypatch):
    monkeypatch.setattr("validation.bench.timing.MOST_RUNS", 1)
    if name == "ggl":
        pytest.importorskip("gglasso")
    if name == "eeg" and shared_data() is None:
        pytest.skip("the EEG is absent")
    main(STUDIES | BENCHMARKS, "tiny", [name, "--n-jobs", "1", "--out", str(tmp_path)])
    tables = [pd.read_csv(file) for file in tmp_path.glob("*.csv")]
    assert all(len(table) for table in tables) and (tables or list(tmp_path.glob("*.png")))


@pytest.mark.parametrize("before", ["", "| old |\n"])
def test_publishing_replaces_one_table_and_keeps_the_text(before, tmp_path, monkeypatch):
    monkeypatch.setattr("validation.runs.ROOT", tmp_path)
    (tmp_path / "docs").mkdir()
    page, text = tmp_path / "docs" / "page.md", "<!-- a -->\n{}<!-- end -->\nText\n<!-- end -->\n"
    page.write_text(text.format(before))
    Run("tiny", 1, tmp_path, publish=True).table("a", pd.DataFrame({"x": [1.2345]}))
    assert page.read_text() == text.format("| x |\n| --- |\n| 1.23 |\n")
