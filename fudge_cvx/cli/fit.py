"""The ``fit`` command."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import fudge_cvx as fc


def fit(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="FILE_OR_FOLDER",
            help="A table or an array file, or a folder or glob with a file for each subject.",
        ),
    ],
    participants: Annotated[
        Path | None, Option(help="A table of the subjects' ids and groups.")
    ] = None,
    rows: Annotated[str | None, Option(help="The rows of a subject's file: time or node.")] = None,
    sample: Annotated[str, Option(help="The columns that name a sample, as A,B.")] = "sample",
    group: Annotated[str, Option(help="The column of groups.")] = "group",
    node: Annotated[str | None, Option(help="The column of nodes.  [default: node]")] = None,
    time: Annotated[str, Option(help="The column of times.")] = "time",
    value: Annotated[str | None, Option(help="The column of values.  [default: value]")] = None,
    nodes: Annotated[str | None, Option(help="The nodes to keep, as A,B,C.")] = None,
    where: Annotated[list[str] | None, Option(help="Keep the rows with COLUMN=VALUE.")] = None,
    average: Annotated[str | None, Option(help="Average trials within this column.")] = None,
    encoding: Annotated[str | None, Option(help="The table's encoding.")] = None,
    decimal: Annotated[str | None, Option(help="The table's decimal mark.")] = None,
    sheet: Annotated[str | None, Option(help="The workbook's sheet.")] = None,
    groups: Annotated[str | None, Option(help="Which groups, in order, as A,B.")] = None,
    band: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Keep this band, in Hz.")
    ] = None,
    rate: Annotated[float | None, Option(help="The sampling rate in Hz, for --band.")] = None,
    standardize: Annotated[
        str | None, Option(metavar="BY", help="Remove gain within each subject, group or sample.")
    ] = None,
    window: Annotated[int | None, Option(help="Cut recordings into this many points each.")] = None,
    adjust: Annotated[str | None, Option(help="Remove what these explain, as A,B.")] = None,
    basis: Annotated[str, Option(help="bspline or fourier.")] = "bspline",
    n_basis: Annotated[int | None, Option(help="L, the number of basis functions.")] = None,
    n_components: Annotated[int | None, Option(help="M, the components of a node.")] = None,
    scale: Annotated[str | None, Option(help="node removes channel gain; or whiten.")] = None,
    method: Annotated[str, Option(help="fudge, gfgl, ffgl, ffgl2, fgl or ggl.")] = "fudge",
    lam: Annotated[float | None, Option(help="FuDGE's penalty.")] = None,
    lam1: Annotated[float | None, Option(help="A joint method's sparsity penalty.")] = None,
    lam2: Annotated[float | None, Option(help="A joint method's similarity penalty.")] = None,
    ridge: Annotated[float, Option(help="FuDGE's ridge, which removes the floor.")] = 0.0,
    edges: Annotated[int | None, Option(help="Choose the penalty for this many edges.")] = None,
    select: Annotated[str | None, Option(help="auto, cv, scv, aic, bic or ebic.")] = None,
    cluster: Annotated[str | None, Option(help="Resample this column's units whole.")] = None,
    fdr: Annotated[
        float | None, Option(metavar="Q", help="Test every pair, at this false discovery rate.")
    ] = None,
    permutations: Annotated[
        int | None, Option(help="Test for any difference, with this many.")
    ] = None,
    subsamples: Annotated[int | None, Option(help="Measure stability, with this many.")] = None,
    seed: Annotated[int, Option(help="For folds, permutations and subsamples.")] = 0,
    jobs: Annotated[int | None, Option(help="Workers; -1 is all cores.")] = None,
    positions: Annotated[str, Option(help="circle, scalp, or a CSV of node,x,y[,z].")] = "circle",
    out: Annotated[
        Path | None, Option(help="A folder for edges.csv, fit.nc and graph.png.")
    ] = None,
) -> None:
    """Estimate a differential graph. Whatever is not given is chosen from the data."""
    from ..data.moments import in_groups
    from .output import as_text, write_fit, write_table

    places = _positions(positions)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    curves = fc.read_curves(
        source, sample=_names(sample), group=group, node=node, time=time, value=value,
        nodes=_names(nodes), where=_conditions(where or []), average=_names(average),
        encoding=encoding, decimal=decimal, sheet=sheet, participants=participants, rows=rows,
    )  # fmt: skip
    curves = in_groups(curves, _names(groups))
    if band is not None:
        curves = fc.bandpass(curves, *band, rate=rate)
    if standardize is not None:
        curves = fc.standardize(curves, _names(standardize))
    if window is not None:
        curves = fc.windows(curves, window)
    if adjust is not None:
        curves = fc.adjust(curves, _names(adjust))
    components = fc.fpca(curves, basis, n_basis, n_components, scale=scale)
    resampling: dict[str, Any] = {"cluster": cluster, "seed": seed, "n_jobs": jobs}
    result = fc.estimate(
        components, method, lam=lam, lam1=lam1, lam2=lam2, n_edges=edges, select=select,
        groups=_names(groups), ridge=ridge, **resampling,
    )  # fmt: skip

    table, scores = result.edges, components["scores"]
    extras, drawn, captions = {}, None, []
    if fdr is not None:
        tests = fc.edge_test(scores, groups=result.groups, **resampling)
        found, extras["edge_tests"] = tests.edges(fdr), tests.edges(1)
        table = found[["node", "node_2"]].assign(strength=_at(result.strength, found))
        table = drawn = table.assign(p_value=found["p_value"], q_value=found["q_value"])
        captions.append(f"{len(found)} edges at a false discovery rate of {fdr:g}")
    if permutations is not None:
        test = fc.permutation_test(
            scores, n_permutations=permutations, groups=result.groups, **resampling
        )
        extras["p_values"] = test.edges
        table = table.assign(covariance_p_value=_at(test.edge_p_values, table))
        captions.append(f"Permutation test of any difference: p = {test.p_value:.3g}")
    if subsamples is not None:
        problem = (
            fc.FuDGE(scores, ridge=ridge) if method == "fudge" else fc.JFGL(scores, result.penalty)
        )
        count = len(table) or None
        stable = fc.stability(problem, count, n_subsamples=subsamples, cutoff=0, **resampling)
        extras["stability"] = stable.edges
        table = table.assign(stability=_at(stable.frequency, table))
    caption = "\n".join(captions)
    if out is not None:  # before printing, which a closed pipe can end
        write_fit(result, out, places, caption=caption, edges=drawn)
        for name, extra in extras.items():
            write_table(extra, out / f"{name}.csv")
    print(*result._summary()[0], sep="\n", file=sys.stderr)
    print(as_text(table) + (f"\n\n{caption}" if caption else ""))


def _names(text: str | None) -> Any:
    return None if text is None else [name.strip() for name in text.split(",")]


def _conditions(items: list[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not equals:
            raise fc.InputError(f"--where takes COLUMN=VALUE, such as condition=S1, not {item!r}.")
        wanted.setdefault(name.strip(), []).append(value.strip())
    return wanted


def _positions(text: str) -> Any:
    import pandas as pd

    from ..data.files.disk import reading

    if text in ("circle", "scalp"):
        return text
    with reading(text, "a table of positions"), open(text, "rb") as stream:
        return pd.read_csv(stream, dtype=str, keep_default_na=False)


def _at(matrix: Any, edges: Any) -> list[float]:
    return [float(max(matrix.loc[a, b], matrix.loc[b, a])) for a, b in edges.iloc[:, :2].to_numpy()]
