"""The summary and the view of a fit that is joined with a model of survival."""

from __future__ import annotations

from collections.abc import Iterator

from cpmgee.exceptions import Caution
from cpmgee.fits.deaths import JoinedFit
from cpmgee.formats.fit_summary import FitSummary
from cpmgee.formats.view import View
from cpmgee.questions.checks.cautions import cautions as of_one_fit
from cpmgee.questions.deaths.cautions import cautions
from cpmgee.tables import views
from cpmgee.tables.effects import counts
from cpmgee.tables.summary import laid_out, slope_cells

_TITLE = "Cumulative Probability Model, with death the worst outcome"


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
    found = [*map(Caution, fit.footnotes), *_cautions(fit)]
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
    return laid_out(_TITLE, (model, data), header, rows, found)


def view(fit: JoinedFit) -> View:
    """Return what the fit shows when it is printed. Neither part's slopes compare the arms."""
    living = fit.members[0].living
    facts = [f"Living: {views.formula(living.design)}; {views.rows(living.design, living.sample)}"]
    if fit.survival:
        facts.append(f"Survival: {views.formula(fit.survival.design)}")
    warnings = [one for one in _cautions(fit) if one.category]
    see = "marginal() to compare the arms, plot_states() and summary()"
    return View(_TITLE.capitalize(), [*facts, *fit.footnotes], cautions=warnings, see=see)


def _cautions(fit: JoinedFit) -> Iterator[Caution]:
    yield from cautions(fit)
    for one in of_one_fit(fit.members[0].living):
        yield Caution(f"Among the living: {one.text}", one.category)
    for one in of_one_fit(fit.survival) if fit.survival else ():
        if one.category:
            yield Caution(f"In survival: {one.text}", one.category)
