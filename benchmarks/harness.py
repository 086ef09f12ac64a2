"""Run replications in parallel and resumably, and summarise them with Monte Carlo errors."""

from __future__ import annotations

import argparse
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks import report
from cpmgee import CPMGEEResults
from cpmgee.exceptions import NoSolutionError

REPLICATIONS = 1000
_CHUNK = 25
COLUMNS = ["estimate", "se", "ci_lower", "ci_upper"]

#: One estimate of one replication: its estimator, its target, the four `COLUMNS`, and perhaps
#: whether it came with a warning.
Record = tuple[Any, ...]


@dataclass(frozen=True)
class Scenario:
    """A way to make and analyse one data set.

    Attributes
    ----------
    name : str
        It seeds the replications, unless ``seed`` names another scenario whose data to share.
    replicate : callable
        Takes a generator and yields records.
    truth : dict
        The true value of each target. Without any, the records are p-values.
    published : dict
        The paper's figures, by (estimator, target).
    nulls : dict
        For the targets whose tests are examined, the value of no effect.
    """

    name: str
    replicate: Callable[[np.random.Generator], Iterable[Record]]
    truth: dict[str, float]
    published: dict[tuple[str, str], str] = field(default_factory=dict)
    seed: str | None = None
    nulls: dict[str, float] = field(default_factory=dict)


def records(
    estimator: str,
    fit: Callable[[], CPMGEEResults],
    targets: Callable[[CPMGEEResults], dict[str, Any]],
) -> Iterator[Record]:
    """Fit and yield a record for each target; a fit that fails yields none."""
    try:
        res = fit()
    except NoSolutionError:
        return
    if res.converged:
        for target, row in targets(res).items():
            yield (estimator, target, *(row[name] for name in COLUMNS))


def main(name: str, scenarios: list[Scenario], replications: int = REPLICATIONS) -> None:
    """Run the scenarios that the command line asks for. Only that many replications publish."""
    parser = argparse.ArgumentParser(description=f"Run the {name} simulations.")
    parser.add_argument("--only", default="", help="a pattern for the scenarios' names")
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path("build/simulations"),
        help="where finished chunks are kept",
    )
    parser.add_argument(
        "--fresh",
        action="store_true",
        help="ignore finished chunks, as after a change to the package",
    )
    args = parser.parse_args()
    chosen = [scenario for scenario in scenarios if re.search(args.only, scenario.name)]
    chunks = {
        scenario.name: {
            args.cache
            / name
            / re.sub(r"\W+", "-", f"{scenario.name} {part.start} {part.stop}"): part
            for part in (
                range(args.replications)[at : at + _CHUNK]
                for at in range(0, args.replications, _CHUNK)
            )
        }
        for scenario in chosen
    }
    jobs = [
        delayed(_run)(scenario, part, path)
        for scenario in chosen
        for path, part in chunks[scenario.name].items()
        if args.fresh or not path.exists()
    ]
    for _ in tqdm(
        Parallel(n_jobs=args.jobs, return_as="generator")(jobs), total=len(jobs), unit="chunk"
    ):
        pass
    # A partial run replaces only its own tables.
    sections = report.sections(name) if args.only else {}
    for scenario in chosen:
        found = pd.concat(map(pd.read_csv, chunks[scenario.name]))
        table = (_estimates if scenario.truth else _rejections)(scenario, found, args.replications)
        sections[scenario.name] = report.markdown(table)
    full = args.replications == replications
    shown = [one.name for one in (scenarios if full else chosen) if one.name in sections]
    report.publish(name, "\n\n".join(f"## {one}\n\n{sections[one]}" for one in shown), write=full)


def _run(scenario: Scenario, part: range, path: Path) -> None:
    seed = zlib.crc32((scenario.seed or scenario.name).encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [
            (number, *record)
            for number in part
            for record in scenario.replicate(np.random.default_rng([seed, number]))
        ]
    path.parent.mkdir(parents=True, exist_ok=True)
    names = ["replication", "estimator", "target", *COLUMNS, "warned"]
    table = pd.DataFrame([dict(zip(names, row, strict=False)) for row in rows], columns=names)
    table.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)


def _estimates(scenario: Scenario, found: pd.DataFrame, replications: int) -> pd.DataFrame:
    rows, watched = [], bool(_warned(found))
    for target, truth in scenario.truth.items():
        cells = found[found["target"] == target].dropna(subset="estimate").set_index("replication")
        baseline = (cells.loc[cells["estimator"] == "independence", "estimate"] - truth) ** 2
        for estimator, cell in cells.groupby("estimator", sort=False):
            error, count = cell["estimate"] - truth, len(cell)
            squared, spread = error**2, (error - error.mean()) ** 2
            rmse, sd = np.sqrt(squared.mean()), error.std()
            covered = ((cell["ci_lower"] <= truth) & (truth <= cell["ci_upper"])).mean()
            bias = (100 * error / abs(truth)) if truth else error
            row = {
                "target": target,
                "estimator": estimator,
                "bias %": f"{bias.mean():.1f} ({bias.sem():.1f})"
                if truth
                else f"{bias.mean():.3f} ({bias.sem():.3f}), absolute",
                "RMSE": _figure(rmse, squared.sem() / (2 * rmse or 1)),
                "SD": _figure(sd, spread.sem() / (2 * sd or 1)),
                "mean SE": _figure(cell["se"].mean(), cell["se"].sem())
                if cell["se"].notna().any()
                else "",
                "coverage": _share(covered, count) if cell["ci_lower"].notna().any() else "",
                "efficiency": _efficiency(baseline, squared),
                "width": f"{(cell['ci_upper'] - cell['ci_lower']).median():.3f}" * watched,
                "warned": _warned(cell),
                "failed": replications - count,
            }
            if scenario.nulls:
                row |= _tested(cell, truth, scenario.nulls.get(target))
            rows.append({**row, "paper": scenario.published.get((str(estimator), target), "")})
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "").any()]


def _tested(cell: pd.DataFrame, truth: float, null: float | None) -> dict[str, str]:
    """Return the bias in standard deviations, and how often the interval leaves out no effect."""
    bias = (cell["estimate"].mean() - truth) / cell["estimate"].std()
    found = {"truth": f"{truth:.3f}", "bias / SD": f"{bias:.2f}", "rejected": ""}
    if null is not None and cell["ci_lower"].notna().any():
        rejected = (cell["ci_lower"] > null) | (cell["ci_upper"] < null)
        found["rejected"] = _share(rejected.mean(), len(cell))
    return found


def _rejections(scenario: Scenario, found: pd.DataFrame, replications: int) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "test": target,
            "estimator": estimator,
            "rejected at 5%": _share((cell["estimate"] < 0.05).mean(), len(cell)),
            "warned": _warned(cell),
            "failed": replications - cell["estimate"].count(),
        }
        for (target, estimator), cell in found.groupby(["target", "estimator"], sort=False)
    )
    return table.loc[:, (table != "").any()]


def _warned(cell: pd.DataFrame) -> str:
    """Return the share of replications that warned, if that was watched."""
    return f"{cell['warned'].mean():.3f}" if cell.get("warned", pd.Series()).notna().any() else ""


def _efficiency(baseline: pd.Series, squared: pd.Series) -> str:
    """Return the ratio of mean squared errors on the same replications, with its error."""
    baseline, squared = baseline.align(squared, join="inner")
    if not len(squared):
        return ""
    ratio = baseline.mean() / squared.mean()
    return f"{ratio:.2f} ({(baseline - ratio * squared).sem() / squared.mean():.2f})"


def _figure(value: float, error: float) -> str:
    digits = 4 if value < 0.03 else 3
    return f"{value:.{digits}f} ({error:.{digits}f})"


def _share(share: float, count: int) -> str:
    return f"{share:.3f} ({np.sqrt(share * (1 - share) / count):.3f})"
