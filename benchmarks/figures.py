"""Draw the manual's figures: those of the evidence from the published tables, and the README's."""

from __future__ import annotations

import re
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import report

FOLDER = report.RESULTS.parent / "figures"
COLOURS = ["#000000", "#D55E00", "#0072B2", "#009E73"]
#: For each design: its name here, its table, the target, the simple analysis and the one advised.
DESIGNS = [
    ("The paper's design: time slope", "paper", "Primary setting", "t", "independence", "scores"),
    (
        "Dropout: last visit's mean",
        "visits",
        "Dropout, exchangeable errors",
        "last mean",
        "independence",
        "serial",
    ),
    (
        "Dropout as paths fan out: mean",
        "imputation",
        "Fanning",
        "treated mean",
        "serial",
        "imputed",
    ),
    *(
        (
            f"{name}: {target}",
            "small_samples",
            name,
            target,
            "independence, robust",
            "scores, small_sample",
        )
        for name, target in [
            ("5 of 60 clusters treated", "arm"),
            ("3 of 100 patients exposed", "arm"),
            ("20 unequal clusters", "arm"),
            ("A lognormal mean, 50 clusters", "mean"),
        ]
    ),
    (
        "A scale of 1 to 5: medians",
        "small_samples",
        "Medians on a scale of 1 to 5",
        "difference",
        "scores, interpolated",
        "scores, discrete",
    ),
    (
        "A wider spread in one arm: means",
        "structure",
        "A wider spread in one arm",
        "mean",
        "neither, independence",
        "scale, scores",
    ),
    (
        "Patients within sites: site's slope",
        "structure",
        "Patients within 40 sites",
        "policy",
        "patients alone",
        "nested",
    ),
    (
        "A population's mean",
        "trials",
        "Population averages",
        "mean of c",
        "independence, average=True",
        "independence",
    ),
    (
        "A missing covariate: median",
        "trials",
        "An imputed covariate",
        "median of c",
        "complete cases",
        "pooled",
    ),
]


def row(name: str, heading: str, target: str, estimator: str) -> pd.Series:
    """Return one row of a published table."""
    return report.table(name, heading).set_index(["target", "estimator"]).loc[target, estimator]


def number(cell: str) -> float:
    """Return the number that a cell starts with."""
    return float(cell.split()[0])


def canvas(width: float, height: float) -> tuple[Figure, Any]:
    """Return a figure with one pair of axes."""
    figure, axis = plt.subplots(figsize=(width, height), layout="constrained")
    axis.spines[["top", "right"]].set_visible(False)
    return figure, axis


def coverage() -> Figure:
    """Plot the coverage of the simple and of the advised analysis in each design."""
    figure, axis = canvas(7.5, 4.2)
    found = np.array(
        [[number(row(*one[1:4], own)["coverage"]) for own in one[4:]] for one in DESIGNS]
    )
    places = np.arange(len(DESIGNS))[::-1]
    axis.axvline(0.95, color="0.45", linestyle="--", linewidth=0.9)
    axis.hlines(places, *found.T, color="0.8", zorder=1)
    axis.plot(found[:, 0], places, "x", color=COLOURS[1], label="The simple analysis")
    axis.plot(found[:, 1], places, "o", color=COLOURS[0], label="As this manual advises")
    axis.set_yticks(places, [one[0].removesuffix(": mean") for one in DESIGNS])
    axis.set(xlabel="Coverage of 95% intervals", xlim=(-0.02, 1.02))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def bias() -> Figure:
    """Plot the one-step time slope's bias against the clusters, here and in the paper."""
    figure, axis = canvas(5.6, 3.4)
    clusters = [100, 200, 500, 1000]
    headings = [*(f"{count} clusters" for count in clusters[:3]), "Primary setting"]
    rows = [row("paper", heading, "t", "onestep") for heading in headings]
    for column, style, colour, label in [
        ("paper", "s--", COLOURS[1], "The paper, with 300 bins"),
        ("bias %", "o-", COLOURS[0], "This package, with no bins"),
    ]:
        axis.plot(clusters, [number(one[column]) for one in rows], style, color=colour, label=label)
    axis.set(xscale="log", xlabel="Clusters", ylabel="Bias of the one-step time slope (%)")
    axis.set_xticks(clusters, map(str, clusters))
    axis.minorticks_off()
    axis.legend(frameon=False)
    return figure


def seconds() -> Figure:
    """Plot the time of a fit against its rows."""
    figure, axis = canvas(5.6, 3.4)
    table = report.table("speed", "Seconds against rows").apply(pd.to_numeric).set_index("rows")
    for name, style, colour in zip(table, ["o-", "s--", "^:", "x-."], COLOURS, strict=True):
        axis.loglog(table[name], style, color=colour, label=name)
    axis.set(xlabel="Rows, each a level of its own", ylabel="Seconds")
    axis.legend(frameon=False)
    return figure


def readme() -> Figure:
    """Run the README's code, and return its figure."""
    text, names = (report.RESULTS.parents[1] / "README.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    return names["figure"]


if __name__ == "__main__":
    plt.switch_backend("agg")
    FOLDER.mkdir(exist_ok=True)
    for draw in (readme, coverage, bias, seconds):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=110, metadata={"Software": None})
