"""The summary of a fit."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import numpy as np

from cpmgee.core.levels import ABOVE, BELOW
from cpmgee.exceptions import Caution, InputError
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.pooled import PooledFit
from cpmgee.fits.protocol import Fitted
from cpmgee.fits.single import SingleFit
from cpmgee.formats.fit_summary import FitSummary
from cpmgee.questions.random_effects import variances
from cpmgee.questions.slopes.coefficients import slope_table
from cpmgee.tables import notes
from cpmgee.tables.effects import counts

#: The facts that a pooled fit's members share.
_SHARED = (
    "Dep. Variable", "Link", "Method", "Working correlation", "Random effects", "Covariance type"
)  # fmt: skip


def summary(
    fit: SingleFit | PooledFit, yname: Any, xname: Any, title: Any, alpha: float,
) -> FitSummary:  # fmt: skip
    """Return the model's description, the slopes and the notes."""
    first = fit.members[0]
    usual = f"Cumulative Probability Model ({notes.kind(first)})"
    model = {"Dep. Variable": str(yname or fit.outcome.name), **_model_facts(first)}
    if isinstance(fit, SingleFit):
        sides = model, _data_facts(fit)
    else:  # Show what the fits share.
        shared = {name: model[name] for name in _SHARED if name in model}
        sides, usual = (shared | mean_spreads(fit), counts(fit)), f"{usual}, pooled"
    found = notes.of_fit(fit, refit=True)
    header, slopes = slope_cells(fit, xname, alpha)
    if isinstance(fit, MixedFit):
        slopes += _variance_rows(fit, alpha)
    return laid_out(title or usual, sides, header, slopes, [*map(Caution, fit.footnotes), *found])


def slope_cells(fit: Fitted, xname: Any, alpha: float) -> tuple[list[str], list[list[str]]]:
    """Return the headings of the slopes' table, and its rows, as text."""
    table, letter = slope_table(fit, alpha), "t" if fit.coefficients.errors.uses_t else "z"
    if xname is not None and len(xname) != len(table):
        raise InputError(f"xname has {len(xname)} names for {len(table)} slopes.")
    header = ["", "coef", "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    formats = [_coefficient] * 2 + ["{:.3f}".format] * 2 + [_coefficient] * 2
    for name, write in {"df": _degrees, "fmi": "{:.3f}".format}.items():
        if name in table:
            header, formats = [*header, name], [*formats, write]
    return header, [
        [str(name), *(write(value) for write, value in zip(formats, row, strict=True))]
        for name, row in zip(table.index if xname is None else xname, table.to_numpy(), strict=True)
    ]


def laid_out(
    title: str, sides: Any, header: list[str], slopes: list[list[str]], found: Iterable[Caution]
) -> FitSummary:
    """Set two dicts of facts side by side, over the slopes and the notes."""
    cells = ([[f"{name}:", value] for name, value in side.items()] for side in sides)
    facts = [left + right for left, right in zip_longest(*cells, fillvalue=["", ""])]
    return FitSummary(title, facts, header, slopes, [note.line for note in found])


def _model_facts(fit: SingleFit) -> dict[str, str]:
    if isinstance(fit, MixedFit):
        return {
            "Link": fit.link.name,
            "Method": "max. likelihood",
            "Random effects": ", ".join(fit.effects.names),
            "Quadrature nodes": " x ".join([str(fit.maximum.nodes)] * len(fit.root)),
            "Log-likelihood": f"{fit.maximum.loglike:.3f}",
            "AIC": f"{fit.criterion(2):.1f}",
            "Covariance type": fit.spec.cov_type,
        }
    assert isinstance(fit, Fit)
    estimate, structure = fit.estimate, fit.estimate.spec.cov_struct
    resid_corr = estimate.residual_correlation
    return {
        "Link": estimate.spec.link_name,
        "Method": estimate.estimator.label,
        "Working correlation": type(structure).__name__,
        **structure.facts(estimate.alpha, estimate.units),
        "Residual correlation": f"{resid_corr:.3f}" if np.isfinite(resid_corr) else "n/a",
        "Covariance type": fit.cov_type.name,
    }


def _variance_rows(fit: MixedFit, alpha: float) -> list[list[str]]:
    """Return the rows that follow the slopes. They have no tests: 0 is on a variance's boundary."""
    rows = []
    for name, row in variances.components(fit, alpha).iterrows():
        cells = [_coefficient(one) if np.isfinite(one) else "" for one in row]
        if cells[0] and not name.startswith("Var("):
            rows.append([name, *cells[:2], "", "", *cells[2:]])
    return rows


def mean_spreads(fit: SingleFit | PooledFit) -> dict[str, str]:
    """Return the standard deviation of any random effect, from its mean variance over the fits."""
    each = [variances.covariance(one) for one in fit.members if isinstance(one, MixedFit)]
    return {
        f"SD({name})": _coefficient(np.mean([one.loc[name, name] for one in each]) ** 0.5)
        for name in (each[0].index if each else ())
    }


def _data_facts(fit: SingleFit) -> dict[str, str]:
    sample = fit.sample
    sizes = sample.clusters.sum(sample.observed.astype(int))
    facts = {
        "Rows used": str(sizes.sum()),
        "Rows dropped": str(fit.design.n_dropped),
        "Clusters": str(len(sizes)),
        "Cluster size": f"{sizes.min()} to {sizes.max()}, mean {sizes.mean():.1f}",
        "Outcome levels": str(len(sample.levels)),
    }
    for name, units in zip(sample.clusters.names, sample.clusters.levels, strict=False):
        facts[f"Units of {name}"] = str(np.count_nonzero(units.sum(sample.observed.astype(int))))
    if strata := fit.covariates.strata:
        facts[f"Strata of {strata.name}"] = str(len(strata.labels))
    below, above = ((sample.status == side).sum() for side in (BELOW, ABOVE))
    if below or above:
        facts["Censored"] = f"{below} below, {above} above"
    if sample.weights is not None:
        weights = sample.weights[sample.observed] * fit.design.mean_weight
        facts["Weights"] = f"{weights.min():.3g} to {weights.max():.3g}"
    if fit.covariance.df and not fit.coefficients.errors.own_df:
        facts["Degrees of freedom"] = f"{fit.covariance.df:g}"
    facts["Converged"] = f"{'yes' if fit.converged else 'NO'} ({fit.n_steps} steps)"
    return facts


def _coefficient(value: float) -> str:
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e4 or value == 0 else f"{value:.3g}"


def _degrees(value: float) -> str:
    return ">9999" if value > 9999 else f"{value:.1f}"
