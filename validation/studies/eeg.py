"""The paper's EEG study: S1 trials averaged within subject, the alpha band, and 1% of the edges."""

import pandas as pd
from matplotlib.figure import Figure

import fudge_cvx as fc

from ..models import eeg_trials
from ..runs import Run


def run(run: Run) -> None:
    if run.eeg is not None:
        curves = fc.read_curves(run.eeg, where={"condition": "S1"}, average="subject")
    elif (trials := eeg_trials()) is not None:
        curves = fc.average_trials(trials, "subject")
    else:
        print("eeg: skipped, for want of data. Give the UCI folder with --eeg.")
        return
    alpha = fc.bandpass(curves, 8, 12.5, rate=256)
    components = fc.fpca(alpha, n_components=run.pick(2, None, None), pooling="equal")
    n_nodes, n_subjects = alpha.sizes["node"], alpha.sizes["sample"]
    wanted = round(0.01 * n_nodes * (n_nodes - 1) / 2)
    test = fc.permutation_test(
        components["scores"],
        cluster="subject",
        n_permutations=run.pick(19, 999, 999),
        n_jobs=run.n_jobs,
    )
    # With few subjects the floor is too high for so many edges. A ridge removes it.
    ridge = float(components["scores"].var("sample").mean()) ** 2
    fits = {
        "as in the paper": fc.estimate(components, n_edges=wanted),
        "with a ridge": fc.estimate(components, n_edges=wanted, ridge=ridge),
    }
    rows = [
        {
            "fit": name,
            "subjects": n_subjects,
            "L": fit.settings["n_basis"],
            "M": fit.settings["n_components"],
        }
        | {"edges wanted": wanted, "edges": len(fit.edges), "p, by subject": test.p_value}
        for name, fit in fits.items()
    ]
    run.table("eeg", pd.DataFrame(rows))
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    for ax, (name, fit) in zip(figure.subplots(1, 2), fits.items()):
        fc.plot.graph(fit, "scalp", ax=ax).set_title(f"{name.capitalize()}: {len(fit.edges)} edges")
    verdict = "a significant" if test.p_value <= 0.05 else "no significant"
    figure.supxlabel(
        f"{n_subjects} subjects (the paper had 122). "
        f"Permuted by subject, they show {verdict} difference: p = {test.p_value:.2f}."
    )
    run.figure("eeg", figure)
