"""What the commands print and write."""

import csv
import io
import warnings
from pathlib import Path
from typing import Any

from .._display import printable
from ..data.files.disk import write_atomically


def as_text(table: Any) -> str:
    if table.empty:
        return "  ".join(table.columns)
    return str(table.map(printable).to_string(index=False, float_format="{:.4g}".format))


def write_table(table: Any, path: Path) -> None:
    """CSV in which no label can run as a spreadsheet formula: such a label gets an apostrophe."""

    def as_label(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return (
            f"'{cell}"
            if is_formula and not cell.lstrip("+-").replace(".", "", 1).isdigit()
            else cell
        )

    # By itself, the csv module quotes no control character but the one that ends its lines.
    plain = all(printable(cell) is cell for cell in table.to_numpy(object).flat)
    quoting = csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC
    text = table.map(as_label).to_csv(index=False, lineterminator="\n", quoting=quoting)
    write_atomically(path, text.encode())


def write_fit(
    fit: Any,
    folder: Path,
    positions: Any = "circle",
    truth: Any = None,
    caption: str = "",
    edges: Any = None,
) -> None:
    """edges.csv, fit.nc and graph.png. ``edges`` stands in for the fit's own."""
    from matplotlib.figure import Figure

    from .. import plot

    write_table(fit.edges if edges is None else edges, folder / "edges.csv")
    fit.save(folder / "fit.nc")
    figure, picture = Figure(figsize=(7, 7), layout="constrained"), io.BytesIO()
    plot.graph(fit, positions, edges=edges, truth=truth, ax=figure.subplots())
    figure.supxlabel(caption, fontsize="medium")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(picture, format="png", dpi=130)
    write_atomically(folder / "graph.png", picture.getvalue())
