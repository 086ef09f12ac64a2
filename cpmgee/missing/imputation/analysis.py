"""Fit one model to every completed data set, having checked that it suits the imputations."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from cpmgee import estimators
from cpmgee.core.progress import progress_bar
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.exceptions import Caution, CPMGEEWarning, InputError, quoted
from cpmgee.fits.gee import Fit
from cpmgee.missing.imputation.trial import MARK, Trial
from cpmgee.missing.imputation.values import Values
from cpmgee.model import CPMGEE, cpmgee
from cpmgee.results.results import CPMGEEResults, announce

#: The options of a fit that may name a column.
_COLUMN_OPTIONS = ("time", "weights", "freq_weights", "offset", "censored", "strata")


def fit_each(
    values: Values, text: str, options: Mapping[str, Any], caller: Mapping[str, Any], shifted: bool
) -> tuple[list[CPMGEEResults], list[Caution]]:
    """Return the fits, and what should be said of their model.

    ``shifted`` says that some patients' values depart from those imputed at random.
    """
    if "re_formula" in options:
        raise InputError(
            "fit is for cpmgee's models. For random effects, call "
            "pool([cpmm(formula, one, groups=...) for one in visits.datasets])."
        )
    trial = values.trial
    options = {**trial.options, **options}
    formula = Formula.parse(text).with_scale(options.get("scale"))
    tables = map(trial.completed, values.donors)
    _check_complete(trial, formula, options, Frame(first := next(tables)))
    with progress_bar(len(values.donors), "fits", options.get("progress")) as bar:
        fits = [cpmgee(text, first, eval_env=caller, **options | {"progress": False})]
        bar.update()
        for table in tables:
            fits.append(_refit(fits[0], text, table, options, caller))
            bar.update()
    cautions = list(_unimputed_terms(trial, formula, options.get("strata")))
    if shifted:
        cautions += _one_spread(trial, fits[0]._fit)
    return fits, cautions


def _refit(
    first: CPMGEEResults, text: str, data: Any, options: Mapping[str, Any], caller: Any
) -> CPMGEEResults:
    """Fit another table as the first was, without giving its warnings all over again."""
    of_model = options.keys() - inspect.signature(CPMGEE.fit).parameters.keys() - {"groups"}
    keywords = {name: options[name] for name in of_model} | {"method": options.get("method")}
    model = CPMGEE.from_formula(text, options["groups"], data, eval_env=caller, **keywords)
    estimate = estimators.solve(first._fit.estimate.spec, model._sample)
    labels, n_jobs = model._design.group_labels, options.get("n_jobs", 1)
    cov_type = first._fit.cov_type.prepare(estimate, labels, n_jobs=n_jobs, progress=False)
    fit = Fit(model._design, estimate, cov_type)
    return CPMGEEResults(model, fit) if fit.converged else announce(model, fit)


def _check_complete(
    trial: Trial, formula: Formula, options: Mapping[str, Any], data: Frame
) -> None:
    """Refuse a model that would drop the imputed rows, or ignore their outcomes."""
    outcome = trial.outcome.name
    if outcome not in expression(formula.outcome).values:
        raise InputError(
            f"It is {outcome!r} that was imputed, and not {formula.outcome!r}. Compute the left "
            f'side from it, as in "{outcome} - baseline ~ ...".'
        )
    read = [
        name for code in (formula.outcome, *formula.factors) for name in expression(code).values
    ]
    read += [one for role in _COLUMN_OPTIONS if isinstance(one := options.get(role), str)]
    wanted = data.column(MARK) & data.subset(options.get("subset"))
    for name in (name for name in read if name in data):
        if count := (data.column(name).isna() & wanted).sum():
            raise InputError(
                f"{name!r} is missing in {count:,} imputed rows, which the fit would drop. Only "
                "the outcome is imputed, so use covariates that belong to the patient or to the "
                "planned visit, and that are known for everyone."
            )


def _one_spread(trial: Trial, fit: Fit) -> Iterator[Caution]:
    """Note a model in which moving some of an arm's patients cannot widen that arm."""
    strata = fit.covariates.strata
    free = [*fit.covariates.scale_variables, strata.name if strata else None]
    if not any(name in trial.planned.patients for name in free):
        yield Caution(
            "Moving the patients who left changes the spread of their arm, and this model gives "
            "the arms one spread. That biases a comparison of means, though hardly one of medians "
            "or the probabilistic index. Put the arm in scale=."
        )


def _unimputed_terms(trial: Trial, formula: Formula, strata: Any) -> Iterator[Caution]:
    """Warn of the patients' covariates, and their interactions, that the imputations ignore."""
    patients = trial.planned.patients

    def of_patients(term: tuple[str, ...]) -> frozenset[str]:
        read = (name for code in term for name in expression(code).values)
        return frozenset(name for name in read if name in patients)

    known = [of_patients(term) for term in Formula.parse(trial.formula).terms]
    wanted = [of_patients(term) for term in formula.terms]
    wanted.append(
        frozenset(name for name in expression(formula.outcome).values if name in patients)
    )
    if isinstance(strata, str) and strata in patients:
        wanted.append(frozenset([strata]))
    lacking = [one for one in wanted if one and not any(one <= term for term in known)]
    if lacking and trial.imputed.any():
        names = dict.fromkeys(":".join(sorted(one)) for one in lacking)
        yield Caution(
            f"The imputations know nothing of {quoted(names)}, so this model's estimates of that "
            "are pulled towards no effect. Add it to the formula of impute_visits.",
            CPMGEEWarning,
        )
