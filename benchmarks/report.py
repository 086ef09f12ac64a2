"""Write results as pages of the manual, and read them back."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results"
TITLES = {
    "paper": "The paper's simulations",
    "estimators": "Links, leverage corrections, weights and detection limits",
    "visits": "Dropout and irregular visits",
    "imputation": "Imputed visits, beside a mixed model",
    "small_samples": "Few effective clusters",
    "inference": "Contrasts and the proportional-odds test",
    "trials": "Population averages, simultaneous intervals and imputation",
    "populations": "Whom an average is over",
    "protocols": "Subgroups, marginal odds ratios and margins",
    "structure": "Scale, strata and nested clusters",
    "mixed": "Random effects",
    "forecasts": "Forecasts for held-out patients",
    "mixed_speed": "Time and memory with random effects",
    "real_data": "Real data sets against R",
    "speed": "Time and memory",
    "questions_speed": "Time of the questions asked of a fit",
    "planning": "Power, the rank ICC and concordance",
    "deaths": "Death as the worst outcome",
    "deaths_speed": "Time and memory with deaths",
}


def markdown(table: pd.DataFrame) -> str:
    """Return a table as Markdown."""
    rows = [table.columns, ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def publish(name: str, text: str, write: bool = True) -> None:
    """Print a report and, after a full run, replace the manual's copy."""
    print(text)
    if write:
        RESULTS.mkdir(exist_ok=True)
        head = f"# {TITLES[name]}\n\nWritten by `python -m benchmarks.{name}`. "
        head += "[The evidence](../evidence.md) says how to read it.\n\n"
        (RESULTS / f"{name}.md").write_text(head + text + "\n", encoding="utf-8")


def sections(name: str) -> dict[str, str]:
    """Return the text under each heading of a published report."""
    path = RESULTS / f"{name}.md"
    parts = path.read_text(encoding="utf-8").split("\n## ")[1:] if path.exists() else []
    return dict(part.strip().split("\n\n", 1) for part in parts)


def table(name: str, heading: str) -> pd.DataFrame:
    """Return one of its tables, as text."""
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in sections(name)[heading].splitlines()
    ]
    return pd.DataFrame(rows[2:], columns=rows[0])
