"""The front end of a subgroup analysis: a model for each variable, with its interaction."""

from __future__ import annotations

import keyword
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from cpmgee.design import columns as tidying
from cpmgee.design.covariates import Covariates
from cpmgee.design.formula import Formula, caller_names
from cpmgee.exceptions import FewClustersWarning, InputError, held_warnings, warn_of
from cpmgee.fits.protocol import Fitted
from cpmgee.missing.imputation.imputed import ImputedVisits
from cpmgee.missing.pooling import pool
from cpmgee.mixed_model import cpmm
from cpmgee.model import cpmgee
from cpmgee.questions.averages.within import Subgrouping, check_few, read_subgroups
from cpmgee.questions.slopes.smaller import with_margins
from cpmgee.questions.subgroups import Estimand
from cpmgee.results.calls import one_call
from cpmgee.results.subgroups import Subgroups


@one_call
def subgroups(
    formula: str,
    data: Any,
    variable: str,
    by: Any,
    *,
    at: Mapping[str, Any] | None = None,
    reference: Any = None,
    which: str | None = None,
    kind: str | None = None,
    q: float | None = None,
    y: Any = None,
    discrete: bool | None = None,
    over: str | None = None,
    death: Mapping[str, Any] | None = None,
    eval_env: int | Mapping[str, Any] = 0,
    **options: Any,
) -> Subgroups:
    """Estimate a treatment's effect overall and in subgroups, and test each interaction.

    The overall effect is that of `formula`. Each variable in `by` then gets a model of its own, in
    which it is a category and interacts with every term of the treatment. The other slopes and the
    transformation are shared by its subgroups.

    Parameters
    ----------
    formula : str
        The main analysis, with no interaction between the treatment and the subgroups.
    data : DataFrame, dict, ImputedVisits or list of DataFrame
        The data. Imputed visits, or a list of completed data sets, give pooled fits.
    variable : str
        The treatment. Each of its values is compared with the reference.
    by : str, dict or list of those
        Baseline columns that make the subgroups. They need not be in the formula.
        ``{"age": [50, 60]}`` cuts a number into bands.
    at : dict, optional
        Where to take an effect that depends on other covariates, as in ``{"week": 12}``.
    reference : optional
        By default, the treatment's reference level.
    which, q, y, discrete, over : optional
        A quantity to average over each subgroup's own members, as for `CPMGEEResults.marginal`.
        By default the effect is the model's own, as `CPMGEEResults.odds_ratios` gives it.
    kind : str, optional
        How to compare the arms' averages, as for `Marginal.pairwise`. The default is "difference"
        with `which`, and otherwise "win_odds" with `death`. An interaction is tested on the scale
        of this comparison, so it can be absent on one scale and present on another.
    death : dict, optional
        The arguments of `CPMGEEResults.with_death` by name, to count death as the worst outcome.
        The model of survival gets the interactions too.
    eval_env, **options
        As for `cpmgee`. With ``re_formula``, such as ``"~ 1"``, the fits are by `cpmm`.

    Returns
    -------
    Subgroups

    Raises
    ------
    InputError
        If a subgroup lacks one of the arms, or if its model cannot be fitted.

    Examples
    --------
    >>> from cpmgee import datasets, subgroups
    >>> pbc = datasets.load_pbcseq()
    >>> found = subgroups("bili ~ trt + years", pbc, "trt", {"age": [50]}, groups="id")
    >>> found.summary_frame()["n"].tolist()
    [158, 70, 88]
    """
    if not (wanted := read_subgroups(by, "by")):
        raise InputError("by names no subgroups.")
    if not (death is None or (isinstance(death, Mapping) and "formula" in death)):
        raise InputError(
            "death is a dict of with_death's arguments, such as "
            'dict(formula="end ~ arm", data=patients, event="died", worst="high").'
        )
    fit = partial(_fit, data=data, options={"eval_env": caller_names(eval_env), **options})
    overall = fit(formula, death)
    asked = {"q": q, "y": y, "discrete": discrete}
    estimand = Estimand.read(overall._fit, variable, reference, at, kind, which, over, **asked)
    fits = []
    for name, cuts in wanted.items():
        _check(overall._fit, estimand, name, cuts)
        cross = partial(_crossed, overall._fit.covariates, variable, name, cuts)
        text, dying = cross(formula, overall._fit.covariates.is_strata(variable)), None
        if death:
            dying = {**death, "formula": cross(death["formula"], death.get("strata") == variable)}
        with held_warnings() as cautions:
            try:
                res = fit(text, dying)
            except InputError as error:
                raise type(error)(f"The model for {name!r}, {text}, failed. {error}") from None
        # Nobody reports these slopes. The effects warn of few clusters themselves.
        warn_of(one for one in cautions if one.category is not FewClustersWarning)
        fits.append((Subgrouping.of(res._fit, name, cuts), res))
    found = Subgroups(estimand, overall, fits)
    found.summary_frame()  # Any refusal or warning comes now.
    return found


def _fit(formula: str, death: Any, data: Any, options: dict[str, Any]) -> Any:
    function: Any = cpmm if "re_formula" in options else cpmgee
    if isinstance(data, ImputedVisits):
        res = data.fit(formula, **options)
    elif isinstance(data, list | tuple):
        res = pool([function(formula, one, **options) for one in data])
    else:
        res = function(formula, data, **options)
    return res.with_death(**{"eval_env": options["eval_env"], **death}) if death else res


def _check(fit: Fitted, estimand: Estimand, name: str, cuts: Any) -> None:
    """Refuse a variable whose subgroups cannot each have an effect."""
    variable, design = str(estimand.arms.name), fit.members[0].design
    if name in [variable, *fit.covariates.partners(variable, spread=False), *estimand.at]:
        raise InputError(
            f"{name!r} is the treatment, or interacts with it in the formula, or is held by at=, "
            "so there is no overall effect to set its subgroups beside. Leave that interaction "
            "out: subgroups adds it."
        )
    covariates = design.covariates
    located = covariates.reads(code for term in covariates.formula.terms for code in term)
    if variable in covariates.scale_variables and variable not in located:
        raise InputError(f"{variable!r} is in scale= alone. Add it to the formula too.")
    column = design.column(name, "subgroups")
    if cuts is None:
        check_few(name, column)
        groups = Subgrouping(tidying.sorted_codes(column)[1].rename(name))
    else:
        groups = Subgrouping.of_bands(name, column, cuts)
    if len(groups.labels) < 2:
        raise InputError(
            f"{name!r} has under two values in the rows used, so it makes no subgroups."
        )
    if variable in covariates.variables:  # With deaths, it may be of survival alone.
        arm = tidying.places_among(estimand.arms, design.column(variable, "the treatment"))
        seen = np.zeros((len(groups.labels) + 1, len(estimand.arms)), bool)
        seen[groups.find(column), arm] = True
        for group, arm in np.argwhere(~seen[:-1])[:1]:
            raise InputError(
                f"Nobody with {name} {groups.labels[group]} has {variable} {estimand.arms[arm]}, "
                "so that subgroup has no effect to estimate. Merge it with another."
            )


def _crossed(
    covariates: Covariates, variable: str, name: str, cuts: Any, text: str, stratified: bool
) -> str:
    """Add the subgroups to a formula, and their interaction with each term of the treatment.

    A model that is ``stratified`` by the treatment has that as a term in all but name.
    """
    formula, column = Formula.parse(text), _spelt(name)
    terms = list(formula.terms)
    if cuts is None:  # As a category it takes in any other way in which it stands alone.
        factor = f"C({column})"
        alone = {code for code in formula.factors if covariates.reads([code]) == [name]}
        terms = [tuple(dict.fromkeys(factor if k in alone else k for k in one)) for one in terms]
    else:
        factor = f"C(np.digitize({column}, {np.unique(cuts).astype(float).tolist()}, right=True))"
    treated = [one for one in terms if variable in covariates.reads(one)]
    if stratified and not treated:
        terms += (treated := [(f"C({_spelt(variable)})",)])
    added = with_margins([(factor,), *((*one, factor) for one in treated)])
    every = {frozenset(one): one for one in [*terms, *(one for one in added if factor in one)]}
    return f"{formula.outcome} ~ {' + '.join(map(':'.join, every.values()))}"


def _spelt(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
