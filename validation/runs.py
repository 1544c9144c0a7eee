"""Run replicates in parallel, save each as it ends, and report tables and figures."""

import argparse
import json
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

import fudge_cvx as fc

from .models import precisions, shared_data

ROOT = Path(__file__).resolve().parent.parent
Rows = list[dict[str, Any]]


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
        files = {self._folder(name) / f"{_key(case)}.json": case for case in cases}
        todo = [
            delayed(_save)(function, case, file)
            for file, case in files.items()
            if not file.exists()
        ]
        if todo:
            done = Parallel(self.n_jobs, return_as="generator_unordered")(todo)
            list(track(done, name, len(todo), console=Console(stderr=True)))
        return pd.DataFrame([row for file in files for row in json.loads(file.read_text())])

    def compare(
        self, name: str, methods: Mapping[str, Any], cells: Iterable[dict[str, Any]], **options: Any
    ) -> pd.DataFrame:
        """A row for each method and replicate of `fc.compare`, in each cell of a design.

        A cell holds more options, with ``null=True`` for groups that do not differ. Cells that are
        on disk are not rerun.
        """
        tables = []
        for cell in cells:
            file = self._folder(name) / f"{_key(cell | options)}.json"
            if not file.exists():
                design = cell | options
                x, y = precisions(design.pop("model"), design.pop("p"))
                model = (x, x if design.pop("null", False) else y)
                study = fc.compare(methods, model, **design, n_jobs=self.n_jobs)
                _write(_rows(study), file)
            tables.append(pd.DataFrame(json.loads(file.read_text())).assign(**cell))
        rows = pd.concat(tables, ignore_index=True)
        bad = (rows["failure"] != "") | rows["warnings"].str.contains("ConvergenceWarning")
        if bad.any():
            raise ArithmeticError(f"Some runs failed:\n{rows[bad].to_dict('records')[:3]}")
        return rows

    def _folder(self, name: str) -> Path:
        folder = self.folder / "replicates" / ("shared" if shared_data() else "own") / name
        folder.mkdir(parents=True, exist_ok=True)
        return folder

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
    with warnings.catch_warnings(action="ignore", category=fc.DataWarning):  # the EEG draws many
        for name in options.parts or parts:
            parts[name](run)


def mean_and_error(values: pd.Series, digits: int = 3) -> str:
    values = values.dropna()
    return f"{values.mean():.{digits}f}" + (
        f" ± {values.sem():.{digits}f}" if len(values) > 1 else ""
    )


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
        _write([case | row for row in function(**case)], file)


def _key(case: dict[str, Any]) -> str:
    return ",".join(f"{name}={value}" for name, value in case.items())


def _rows(study: xr.Dataset) -> Rows:
    table = study.drop_dims("fpr", errors="ignore").to_dataframe().reset_index()
    if "tpr" in study:
        table["tpr"] = list(study["tpr"].values.reshape(len(table), -1).round(4))
    return table.to_dict("records")


def _write(rows: Rows, file: Path) -> None:
    draft = file.with_suffix(".part")
    draft.write_text(json.dumps(rows, default=lambda value: value.tolist()))
    draft.replace(file)
