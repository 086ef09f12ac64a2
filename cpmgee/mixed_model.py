"""The front end for random effects: read a call, and return the results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cpmgee import options
from cpmgee.core import threads
from cpmgee.core.links import read_link
from cpmgee.cov_struct import Independence
from cpmgee.design import grouping
from cpmgee.design.assemble import DataOptions, assemble
from cpmgee.design.effects import EffectDesign
from cpmgee.design.formula import Formula, caller_names
from cpmgee.design.frame import Frame
from cpmgee.exceptions import InputError
from cpmgee.fits.mixed import MixedFit, MixedSpecification, read_cov_type
from cpmgee.results.mixed import CPMMResults, announce

#: The options of `cpmgee` that have no place here, and why.
_OF_GEE = {
    "weights": "a weight on a row has no one meaning once the cluster's effects are integrated out",
    "freq_weights": "repeat the rows instead",
    "scale": "its error has one spread",
    "strata": "it has one transformation",
    "cov_struct": "the random effects make the correlation, and re_formula adds a random slope",
    "method": "it is always maximum likelihood",
    "bins": "every value can be a level",
    "decimals": "every value can be a level",
}


def cpmm(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    re_formula: str | None = None,
    time: Any = None,
    link: str = "logit",
    censored: Any = None,
    offset: Any = None,
    subset: Any = None,
    missing: str = "drop",
    cov_type: str = "model",
    nodes: int | None = None,
    maxiter: int = 50,
    eval_env: int | Mapping[str, Any] = 0,
    **unknown: Any,
) -> CPMMResults:
    """Fit a cumulative probability model with normal random effects, by maximum likelihood.

    The model is ``P(Y <= y | x, b) = F(intercept(y) - x'slopes - offset - b0 - b1 * z)``, where
    each cluster has its own b0, and its own b1 if `re_formula` names a z. So its slopes are within
    a cluster, and larger than those of `cpmgee`. Its means, quantiles and probabilities are the
    population's, as those of `cpmgee` are; `CPMMResults.given` has each cluster's own.

    Parameters
    ----------
    formula, data, link, censored, offset, subset, missing, eval_env
        As for `cpmgee`.
    groups : str or array_like
        Each row's cluster. There is one level: ``"site:id"`` gives the combinations.
    re_formula : str, optional
        One term with a random slope, such as ``"~ years"``, correlated with the random intercept.
        `formula` must have that term too, or one that takes it in, such as a spline.
    time : str or array_like, optional
        Each row's time. It has no part in the fit, but tells `CPMMResults.marginal` and the
        checks that the rows are visits.
    cov_type : {"model", "robust"}
        The inverse of the information, as in R's ``ordinal::clmm``, or the sandwich. Either way
        intervals use t, with the degrees of freedom between clusters.
    nodes : int, optional
        The quadrature's nodes for each effect. By default they are raised until the estimates and
        their errors settle, with a warning if they do not.
    maxiter : int
        The most Newton steps with each number of nodes.
    **unknown
        Refused, with the nearest known keyword.

    Returns
    -------
    CPMMResults

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the data or options. Nested groups, weights,
        ``scale`` and ``strata`` are for `cpmgee` alone.

    Examples
    --------
    >>> from cpmgee import cpmm, datasets
    >>> res = cpmm("bili ~ trt + age + sex + years", datasets.load_pbcseq(), groups="id")
    >>> print(f"{res.params['years']:.3f} ({res.bse['years']:.3f}), ICC {res.icc:.2f}")
    0.331 (0.018), ICC 0.84
    """
    for name in (name for name in _OF_GEE if unknown.pop(name, None) is not None):
        raise InputError(f"cpmm does not take {name}: {_OF_GEE[name]}. cpmgee takes it.")
    options.refuse_keywords(unknown, cpmm)
    parsed, frame, caller = Formula.parse(formula), Frame(data), caller_names(eval_env)
    flags = None if censored is None else _column_name(censored, "censored")
    spec = MixedSpecification(
        read_link(link), read_cov_type(cov_type), nodes, maxiter, _groups_name(frame, groups), flags
    )
    given = DataOptions(
        groups, time, offset=offset, censored=censored, subset=subset, missing=missing
    )
    with threads.own_cores(len(frame)):
        design, sample = assemble(parsed, frame, caller, given, Independence())
        effects = EffectDesign.read(re_formula, design.covariates, frame, caller)
        return announce(MixedFit.solve(design, sample, effects, spec))


def _groups_name(frame: Frame, groups: Any) -> str:
    """Return the column in which new rows are to give their cluster."""
    if not (levels := grouping.read_groups(frame, groups)):
        raise InputError(
            "cpmm needs groups=, the clusters that have random effects. For independent rows, use "
            "cpmgee."
        )
    if len(levels) > 1:
        raise InputError(
            "cpmm has one level of random effects, so its groups cannot be nested. Give the "
            f'innermost, as in groups="{":".join(levels)}", with the outer as a term of the '
            "formula; or use cpmgee, which takes nested groups."
        )
    return next(iter(levels))


def _column_name(given: Any, default: str) -> str:
    name = given if isinstance(given, str) else getattr(given, "name", None)
    return name if isinstance(name, str) else default
