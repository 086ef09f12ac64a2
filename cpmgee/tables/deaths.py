"""The summary of a fit that is joined with a model of survival."""

from __future__ import annotations

from cpmgee.exceptions import Caution
from cpmgee.fits.deaths import JoinedFit
from cpmgee.formats.fit_summary import FitSummary
from cpmgee.questions.checks.cautions import cautions as of_one_fit
from cpmgee.questions.deaths.cautions import cautions
from cpmgee.tables.effects import counts
from cpmgee.tables.summary import laid_out, slope_cells


def summary(fit: JoinedFit, alpha: float) -> FitSummary:
    """Return the description and the slopes of both parts, and the notes."""
    study, first = fit.study, fit.members[0].living
    model = {
        "Dep. Variable": fit.outcome.name,
        "Death ranks": "highest" if fit.side > 0 else "lowest",
        "Among deaths": "earlier is worse" if fit.by_time else "all tie",
        "Link, living": fit.link.name,
        "Link, survival": "cloglog",
        "Covariance type": first.cov_type.name,
    }
    data = counts(fit.living) | {
        "Patients": f"{len(study.died):,}",
        "Deaths": f"{study.died.sum():,}",
        "Last follow-up": f"{study.end.max():.4g}",
    }
    header, slopes = slope_cells(fit.living, None, alpha)
    rows = [[f"living: {name}", *cells] for name, *cells in slopes]
    found = [*map(Caution, fit.footnotes), *cautions(fit)]
    found += [Caution(f"Among the living: {one.text}", one.category) for one in of_one_fit(first)]
    if fit.survival:
        for name, *cells in slope_cells(fit.survival, None, alpha)[1]:
            rows.append([f"survival: {name}", *cells, *[""] * (len(header) - len(cells) - 1)])
        strata = f" Each value of {study.strata!r} has its own baseline." if study.strata else ""
        found.insert(
            1,
            Caution(
                "The slopes of the living describe those alive at each visit, who may differ "
                "between arms. A positive slope of survival means a longer life, and exp(-slope) "
                f"is the hazard ratio.{strata} Compare arms with marginal()."
            ),
        )
        own = (one for one in of_one_fit(fit.survival) if one.category)
        found += [Caution(f"In survival: {one.text}", one.category) for one in own]
    title = "Cumulative Probability Model, with death the worst outcome"
    return laid_out(title, (model, data), header, rows, found)
