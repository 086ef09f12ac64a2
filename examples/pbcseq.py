"""Analyse serum bilirubin over time in the Mayo Clinic trial in primary biliary cholangitis.

Run ``python examples/pbcseq.py OUTDIR``. It prints the tables and writes the figures to OUTDIR.
"""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from cpmgee import (
    CPMGEEResults,
    Exchangeable,
    Independence,
    Serial,
    compare,
    cpmgee,
    datasets,
    subgroups,
)

FORMULA = "bili ~ trt + age + sex + years"
CHANGES = {"trt": (0, 1), "age": 10, "sex": ("f", "m"), "years": 1}
#: The bilirubin level, in mg/dl, whose probability of being exceeded is reported.
HIGH = 2
LABELS = {
    "bili": "Bilirubin (mg/dl)",
    "years": "Year",
    "trt": "Treatment",
    ("trt", 0): "Placebo",
    ("trt", 1): "Drug",
    "age": "Age",
    "sex": "Sex",
    ("sex", "f"): "Women",
    ("sex", "m"): "Men",
    "Clusters": "Patients",
}


def fit_all(pbc: pd.DataFrame) -> dict[str, CPMGEEResults]:
    """Fit the model under each working correlation."""
    structures = {
        "independence": Independence(),
        "exchangeable": Exchangeable(),
        "serial": Serial(),
    }
    return {
        name: cpmgee(FORMULA, pbc, groups="id", time="years", cov_struct=structure)
        for name, structure in structures.items()
    }


def print_arms(res: CPMGEEResults) -> None:
    """Print each arm's median, mean and chance of a high value over time, all from one fit."""
    for which, y in [("median", None), ("mean", None), ("exceedance", HIGH)]:
        arms = res.marginal("trt", by="years", at={"years": [2, 4, 6]}, which=which, y=y)
        print(arms.table(LABELS), end="\n\n")


def explain_gap(pbc: pd.DataFrame, fits: dict[str, CPMGEEResults]) -> str:
    """Say why the time slope depends on the working correlation in these data."""
    patients = pbc.groupby("id").agg(first=("bili", "first"), last=("years", "max"))
    stay = patients.groupby(patients["first"] > HIGH)["last"].median()
    slopes = {name: res.params["years"] for name, res in fits.items()}
    return textwrap.fill(
        f"The years slope is {slopes['independence']:.3f} under independence and "
        f"{slopes['serial']:.3f} under the serial correlation. The gap is real: "
        "patients with high bilirubin leave the study sooner. Their last visit comes at a median "
        f"of {stay.loc[True]:.1f} years if they entered above {HIGH} mg/dl, and of "
        f"{stay.loc[False]:.1f} years if not. The independence fit describes the patients who "
        "remain at each time, while a working correlation near the truth describes nearly all "
        "who entered.",
        width=78,
    )


def draw(res: CPMGEEResults) -> dict[str, Figure]:
    """Return the figures of one fit, by name."""
    curves = res.plot_conditional(
        "years", which="quantile", q=[0.1, 0.5, 0.9], labels=LABELS, observed="points", log=True
    )
    transformation = res.plot_transformation(labels=LABELS)
    transformation.axes[0].set_xscale("log")
    return {
        "curves": curves,
        "effects": res.plot_effects(CHANGES, labels=LABELS),
        "transformation": transformation,
        "calibration": res.plot_calibration(labels=LABELS),
        "diagnostics": res.plot_diagnostics(labels=LABELS),
    }


def main() -> None:
    """Run the analysis."""
    parser = argparse.ArgumentParser(description="Analyse bilirubin over time in pbcseq.")
    parser.add_argument("outdir", type=Path, help="the folder for the figures")
    outdir = parser.parse_args().outdir
    outdir.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")

    pbc = datasets.load_pbcseq()
    fits = fit_all(pbc)
    for res in fits.values():
        print(res.summary(), end="\n\n")

    print("Odds ratios of higher bilirubin, with variances relative to independence")
    table = compare(fits, CHANGES)
    for name in fits:
        print(f"\n{name}\n{table[name].as_text()}")
    print(f"\n{explain_gap(pbc, fits)}\n")

    res = fits["serial"]
    print("The arms under the serial fit, had no patient died")
    print_arms(res)

    options = {"groups": "id", "time": "years", "cov_struct": Serial(), "cov_type": "small_sample"}
    found = subgroups(FORMULA, pbc, "trt", ["sex", {"age": [50]}], **options)
    print(f"The drug's effect in subgroups\n{found.table(LABELS)}\n")

    for name, figure in {**draw(res), "subgroups": found.plot(labels=LABELS)}.items():
        path = outdir / f"{name}.png"
        figure.savefig(path, dpi=150)
        plt.close(figure)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
