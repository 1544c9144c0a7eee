"""Run replicates in parallel, save each as it ends, and report tables and figures."""

import argparse
import json
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

import fudge_cvx as fc

ROOT = Path(__file__).resolve().parent.parent
Rows = list[dict[str, Any]]


def shared_data() -> Path | None:
    """The folder of real data and peers' answers, if it is there."""
    folder = Path(os.environ.get("FUDGE_CVX_DATA", ROOT.parent / "shared" / "data"))
    return folder if folder.is_dir() else None


@dataclass(frozen=True)
class Run:
    """One invocation's settings."""

    size: str
    n_jobs: int
    folder: Path
    publish: bool = False
    eeg: Path | None = None

    def pick(self, tiny: Any, quick: Any, full: Any) -> Any:
        return {"tiny": tiny, "quick": quick, "full": full}[self.size]

    def replicates(
        self, function: Callable[..., Rows], cases: Iterable[dict[str, Any]]
    ) -> pd.DataFrame:
        """The rows of ``function(**case)`` for every case. Cases that are on disk are not rerun."""
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        folder = self.folder / "replicates" / ("shared" if shared_data() else "own") / name
        folder.mkdir(parents=True, exist_ok=True)
        files = {folder / (",".join(f"{k}={v}" for k, v in c.items()) + ".json"): c for c in cases}
        todo = [
            delayed(_save)(function, case, file)
            for file, case in files.items()
            if not file.exists()
        ]
        if todo:
            done = Parallel(self.n_jobs, return_as="generator_unordered")(todo)
            list(track(done, name, len(todo), console=Console(stderr=True)))
        return pd.DataFrame([row for file in files for row in json.loads(file.read_text())])

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Print and save a table. Publishing replaces the one between its markers in docs/."""
        table.to_csv(self.folder / f"{name}.csv", index=False)
        cells = table.map(_cell)
        print(f"\n{name}\n{cells.to_string(index=False)}", flush=True)
        lines = [list(map(str, cells.columns)), ["---"] * cells.shape[1], *cells.values.tolist()]
        text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        marked = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
        for page in (ROOT / "docs").glob("*.md") if self.publish else ():
            new = marked.sub(lambda _: text + "\n", page.read_text("utf-8"), count=1)
            page.write_text(new, "utf-8")

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=100, bbox_inches="tight")
        if self.publish:
            shutil.copy(self.folder / f"{name}.png", ROOT / "docs" / "figures")


def main(
    parts: Mapping[str, Callable[[Run], None]], default_size: str, argv: list[str] | None = None
) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--size", choices=["tiny", "quick", "full"], default=default_size)
    parser.add_argument(
        "--full", dest="size", action="store_const", const="full", help="--size full"
    )
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument(
        "--out", type=Path, default=ROOT / "validation" / "runs", help="delete it to start afresh"
    )
    parser.add_argument(
        "--publish", action="store_true", help="update the tables and figures in docs/"
    )
    parser.add_argument("--eeg", type=Path, help="the UCI EEG folder or archive")
    options = parser.parse_args(argv)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown: {', '.join(unknown)}")
    options.out.mkdir(parents=True, exist_ok=True)
    run = Run(options.size, options.n_jobs, options.out, options.publish, options.eeg)
    for name in options.parts or parts:
        parts[name](run)


def mean_and_error(values: pd.Series) -> str:
    values = values.dropna()
    return f"{values.mean():.3f}" + (f" ± {values.sem():.3f}" if len(values) > 1 else "")


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"
    return str(value)


def _save(function: Callable[..., Rows], case: dict[str, Any], file: Path) -> None:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.DataWarning)
        warnings.simplefilter("error", fc.ConvergenceWarning)
        rows = [case | row for row in function(**case)]
    draft = file.with_suffix(".part")
    draft.write_text(json.dumps(rows, default=lambda value: value.tolist()))
    draft.replace(file)
