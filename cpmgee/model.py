"""The front end: read a call or open a saved fit, and return the results."""

from __future__ import annotations

import copyreg
import inspect
import io
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from cpmgee import estimators, options
from cpmgee.core import threads
from cpmgee.core.links import read_link
from cpmgee.core.newton import Control
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import CovStruct, read_cov_struct
from cpmgee.covariances import read_cov_type
from cpmgee.design.assemble import DataOptions, assemble
from cpmgee.design.formula import Formula, caller_names
from cpmgee.design.frame import Frame
from cpmgee.design.record import Design
from cpmgee.design.unlabelled import read_arrays
from cpmgee.estimators.base import Specification
from cpmgee.exceptions import warn
from cpmgee.fits.deaths import JoinedFit
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.formats.view import View
from cpmgee.questions.checks.cautions import outdated
from cpmgee.results.deaths import DeathResults
from cpmgee.results.mixed import CPMMResults
from cpmgee.results.results import CPMGEEResults, announce
from cpmgee.results.single import ModelData, SingleResults
from cpmgee.storage import container, fields, kinds
from cpmgee.tables import views

_Function = TypeVar("_Function", bound=Callable[..., Any])


def cpmgee(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    time: Any = None,
    cov_struct: Any = None,
    link: str = "logit",
    method: str | None = None,
    cov_type: str = "robust",
    bins: int | None = None,
    decimals: int | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    censored: Any = None,
    scale: str | None = None,
    strata: Any = None,
    subset: Any = None,
    missing: str = "drop",
    alpha_updates: int | None = None,
    maxiter: int = 100,
    tol: float = 1e-8,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    eval_env: int | Mapping[str, Any] = 0,
    **unknown: Any,
) -> CPMGEEResults:
    """Fit a cumulative probability model to clustered data.

    The model is ``P(Y <= y | x) = F(intercept(y) - x'slopes - offset)``, with an intercept
    for every distinct outcome but the largest. A positive slope means larger outcomes.

    Most analyses need only `formula`, `data`, `groups` and `time`. Print the result, and then ask
    it for ``summary()``, ``table()`` or ``marginal()``. ``help("cpmgee")`` lists the other tasks.
    The notes of `CPMGEE` say how unusual data are read.

    Parameters
    ----------
    formula : str
        A patsy formula. The left side is one expression, such as ``y - baseline``, and is
        numeric, boolean or an ordered Categorical.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of arrays. It is never changed.
    groups : str, array_like or list of those, optional
        Each row's cluster. By default every row is its own. ``"site:id"`` is one level, whose ids
        are the combinations. A list such as ``["site", "id"]`` gives nested levels, outermost
        first: the errors compare the outermost, `Nested` describes them all, and any other working
        correlation describes the innermost.
    time : str or array_like, optional
        Each row's time: numbers, dates, durations or an ordered Categorical. By default, its
        position in its cluster, counted after `subset` and before incomplete rows are dropped.
    cov_struct : CovStruct or str, optional
        The working correlation: `Independence` (the default), `Exchangeable`, `Serial`,
        `Autoregressive`, `Unstructured` or `Nested`; or its name; or statsmodels' class of that
        name.
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"}
        The distribution F.
    method : {"onestep", "iterated", "scores"}, optional
        How the working correlation is used. The default is "onestep", or "scores" with another
        link, weights, detection limits, `scale`, `strata`, or a working correlation other than
        `Exchangeable` and `Autoregressive`. Under independence all three are maximum likelihood.
    cov_type : {"robust", "small_sample", "bias_reduced", "jackknife", "naive", "repolr"}
        The covariance. "small_sample" is the one for few or uneven clusters, rare exposures and
        skewed means: each estimate gets a t interval with degrees of freedom of its own.
        "bias_reduced" and "jackknife" correct for leverage only; "naive" trusts the working
        correlation; "repolr" is R's, for iterated fits.
    bins : int, optional
        Replace the outcomes by the medians of this many bins of equal size. Only the iterated
        method ever needs it.
    decimals : int, optional
        Round the outcomes to this many decimals.
    weights : str or array_like, optional
        Sampling or inverse-probability weights, treated as known. A row of weight 0 is a
        missed visit, and needs no outcome. See `dropout_weights`.
    freq_weights : str or array_like, optional
        Counts of identical rows or, with `groups`, of identical clusters. The fit, with its errors
        and its rows, is that of the table in which each is repeated so often.
    offset : str or array_like, optional
        A term with a slope of 1.
    censored : str or array_like, optional
        -1 where the outcome is below the value given, +1 where it is above, and 0 otherwise.
    scale : str, optional
        A formula such as ``"~ arm"`` for covariates z that change the spread: the argument of F is
        divided by ``exp(z'tau)``, as in R's ``ordinal::clm``. Their coefficients follow the slopes,
        under names such as ``scale:arm[T.b]``.
    strata : str or array_like, optional
        Each row's stratum, such as its laboratory. Each has its own levels and intercepts, and they
        share the slopes. New rows give theirs in a column of that name ("strata", for an array).
    subset : array_like or str, optional
        The rows to use: booleans, a boolean column, or index labels.
    missing : {"drop", "raise"}
        What to do about incomplete rows.
    alpha_updates : int, optional
        For the iterated method, how often to estimate alpha. By default, until it settles.
    maxiter : int
        The most Newton steps in each stage. Fisher scoring gets five times as many.
    tol : float
        The step, on a standardised scale, under which an iteration has converged.
    n_jobs : int
        The number of processes for the jackknife's refits, as in joblib.
    progress : bool, optional
        Show their progress. By default, once they have taken a few seconds.
    eval_env : int or dict
        Where the formula finds names that are not columns: that many frames above the
        caller, or a dict.
    **unknown
        Refused, with the nearest known keyword.

    Returns
    -------
    CPMGEEResults

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the data or options.

    Examples
    --------
    >>> from cpmgee import cpmgee, datasets
    >>> res = cpmgee("bili ~ trt + age + sex + years", datasets.load_pbcseq(), groups="id")
    >>> print(f"{res.params['sex[T.m]']:.3f} ({res.bse['sex[T.m]']:.3f})")
    0.926 (0.260)
    """
    options.refuse_keywords(unknown, cpmgee)
    model = CPMGEE.from_formula(
        formula, groups, data, subset=subset, time=time, cov_struct=cov_struct, link=link,
        method=method, bins=bins, decimals=decimals, weights=weights, offset=offset,
        freq_weights=freq_weights, censored=censored, missing=missing, eval_env=eval_env,
        scale=scale, strata=strata,
    )  # fmt: skip
    solver: dict[str, Any] = {"alpha_updates": alpha_updates, "maxiter": maxiter, "tol": tol}
    return model.fit(cov_type=cov_type, n_jobs=n_jobs, progress=progress, **solver)


def _data_may_come_second(function: _Function) -> _Function:
    """Accept ``(formula, data, groups=...)`` too, which is how statsmodels' ``MICE`` calls."""

    @wraps(function)
    def reordered(cls: Any, formula: str, *args: Any, **keywords: Any) -> Any:
        if (
            len(args) == 1
            and "data" not in keywords
            and (hasattr(args[0], "columns") or isinstance(args[0], Mapping))
        ):
            args = (keywords.pop("groups", None), *args)
        return function(cls, formula, *args, **keywords)

    return cast(_Function, reordered)


class CPMGEE(ModelData):
    """A cumulative probability model for clustered data, ready to `fit`.

    Parameters
    ----------
    endog : array_like
        The outcome, (n,).
    exog : array_like or None
        The covariates, (n, p). A constant among them is absorbed by the intercepts.
    groups, time, weights, freq_weights, offset, censored, strata, subset, missing
        As for `cpmgee`, with arrays.
    cov_struct, link, method, bins, decimals, scale
        As for `cpmgee`. The formula of `scale` names columns of `exog`.
    **unknown
        Refused, with the nearest known keyword.

    Attributes
    ----------
    cov_struct : CovStruct
    link : str
    method : str
        The method that `fit` uses unless told otherwise.

    Notes
    -----
    The manual's page on data has the rules. These are its rare cases, which hold for `cpmgee` and
    `cpmm` too.

    **Missing values.** A term is evaluated once, before rows are dropped, so
    ``albumin.groupby(id).shift()`` is the previous row's value even if that row is dropped. A
    missing value carries through a term as it does in R: ``I(chol > 300)`` is missing where
    ``chol`` is, unless the term deals with that, as ``chol.fillna(0)`` and
    ``np.where(chol.isna(), 0, chol)`` do. A function of your own always loses such a row. A term
    that makes a NaN from complete data, such as the log of a negative number, drops the row with a
    warning. Infinite values are refused.

    **Types.** A dtype, nullable and Arrow ones included, never changes what a value means:

    - A float32 is the decimal that it prints as, so the 0.6 of a Stata file is 0.6.
    - Integers do not overflow in a term, booleans add up as counts, and ids are never rounded.
    - The 5.4e-79 that pandas makes of a zero in a SAS transport file is 0.
    - Dates and durations are in days in terms, steps and plots. A plain number given for a duration
      is a number of days, and new dates may be in another time zone.

    **Text.** Spaces and byte-order marks around names and labels are ignored. A covariate of text
    that is mostly numbers is refused, since it would become a dummy for each value. Up to 20
    distinct codes made only of digits pass as categories, and ``C()`` lets any text through. Most
    such columns come from how a file was read:

    - For "1,5", "1,200" or "12%", read it with ``decimal=`` or ``thousands=``, and remove units.
    - For a word that means missing, read it with ``na_values=``.
    - For every name in one column, use ``sep=``; for a title above the header, ``skiprows=``.
    - Drop a repeated heading or a row of totals.

    **Likely mistakes.** Each of these gives a warning, and is then taken as it stands:

    - a number such as -999 or 9999 far from the rest of its column, which may mean missing;
    - a column with only one value besides its blanks, or whose blanks cost more than half of the
      rows that have an outcome (but not a missing outcome, or a first visit's lag);
    - labels or ids that differ only in case, inner spaces, leading zeros, invisible characters,
      HTML, Markdown, quotes or a closing stop;
    - a Categorical of more than 20 numbers outside ``C()``, as ``read_spss`` may make of age;
    - ids stored as floats too large to be exact;
    - a Series from the frame as it was before ``reset_index()``;
    - dates or durations that span only nanoseconds, as numbers converted without a unit do;
    - flags for "above the limit" at the bottom of the range, or the reverse;
    - ``x**2`` outside ``I()``, which means ``x``.

    A censored row with no value is refused, and so is a flag that is blank on the measured rows.

    **Constants.** The intercepts absorb a hidden constant: a covariate with one nonzero value in
    the rows used, or columns that add up to a constant, as a full set of dummies or a ``cr()``
    spline does. The summary names the column. A column of zeros is refused. Strata absorb their own
    variable's main effect. Any other term that is constant within strata is refused, as is a
    stratum whose outcome is constant. A stratum that loses all its rows gets a warning.

    **Clusters and times.** A column that is really named "site:id" wins over the combinations. The
    summary says when an inner id recurs in several outer units. The copies that `freq_weights`
    makes of a cluster are labelled "7#1", "7#2" and so on, and ``nobs`` and the residuals count
    them all. Without `time`, a dropped row still leaves a gap in its innermost cluster. A working
    correlation's parameters are reported per unit of time.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        time: Any = None,
        *,
        cov_struct: Any = None,
        link: str = "logit",
        method: str | None = None,
        bins: int | None = None,
        decimals: int | None = None,
        weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        censored: Any = None,
        scale: str | None = None,
        strata: Any = None,
        subset: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        options.refuse_keywords(unknown, CPMGEE, CPMGEE.fit)
        self._prepare(
            *read_arrays(endog, exog), {}, groups=groups, time=time, cov_struct=cov_struct,
            link=link, method=method, bins=bins, decimals=decimals, weights=weights, offset=offset,
            freq_weights=freq_weights, censored=censored, subset=subset, missing=missing,
            scale=scale, strata=strata,
        )  # fmt: skip

    @classmethod
    @_data_may_come_second
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any,
        subset: Any = None,
        time: Any = None,
        offset: Any = None,
        *,
        eval_env: int | Mapping[str, Any] = 0,
        **keywords: Any,
    ) -> CPMGEE:
        """Build a model from a formula, with the arguments in the order of statsmodels' GEE.

        ``from_formula(formula, data, groups=...)``, the order of its other models, works too.

        Parameters
        ----------
        formula, groups, data, subset, time, offset, eval_env
            As for `cpmgee`.
        **keywords
            The other keywords of `CPMGEE`.

        Returns
        -------
        CPMGEE
        """
        known = inspect.signature(CPMGEE).parameters.keys() - {"endog", "exog", "unknown"}
        options.refuse_keywords(keywords.keys() - known, CPMGEE, CPMGEE.fit)
        model, source = cls.__new__(cls), (Formula.parse(formula), Frame(data))
        keywords |= {"groups": groups, "time": time, "subset": subset, "offset": offset}
        model._prepare(*source, caller_names(eval_env), **keywords)
        return model

    def fit(
        self,
        *,
        method: str | None = None,
        cov_type: str = "robust",
        alpha_updates: int | None = None,
        maxiter: int = 100,
        tol: float = 1e-8,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        start_params: Any = None,
        **unknown: Any,
    ) -> CPMGEEResults:
        """Fit the model.

        Parameters
        ----------
        method, cov_type, alpha_updates, maxiter, tol, n_jobs, progress
            As for `cpmgee`.
        start_params : optional
            Accepted for the sake of statsmodels' ``MICE``. The fit finds its own start.
        **unknown
            Refused, with the nearest known keyword.

        Returns
        -------
        CPMGEEResults
        """
        options.refuse_keywords(unknown, CPMGEE.fit, CPMGEE)
        method = estimators.choose_method(method or self.method, self._features)
        control = Control(maxiter, tol)
        spec = Specification(self.link, method, self.cov_struct, alpha_updates, control)
        estimators.METHODS[method].check(spec, self._sample)
        chosen = read_cov_type(cov_type, spec, self._sample)
        estimate = estimators.solve(spec, self._sample)
        prepared = chosen.prepare(
            estimate, self._design.group_labels, n_jobs=n_jobs, progress=progress
        )
        return announce(self, Fit(self._design, estimate, prepared))

    def _prepare(
        self, formula: Formula, frame: Frame, caller: Mapping[str, Any], **keywords: Any
    ) -> None:
        """Check the constructor's keywords, and build the design."""
        link, method = keywords.pop("link", "logit"), keywords.pop("method", None)
        self.cov_struct: CovStruct = read_cov_struct(keywords.pop("cov_struct", None))
        self.link = read_link(link)
        formula = formula.with_scale(keywords.pop("scale", None))
        given = DataOptions(**keywords)
        with threads.own_cores(len(frame)):
            self._design, self._sample = assemble(formula, frame, caller, given, self.cov_struct)
        self._features = estimators.features(
            self.link, self.cov_struct, self._sample, given.censored is not None
        )
        self.method = estimators.choose_method(method, self._features)

    def _view(self) -> View:
        facts = [
            views.formula(self._design),
            f"{self.link.capitalize()} link; {self.cov_struct.name} working correlation",
            views.rows(self._design, self._sample),
        ]
        return View("Cumulative probability model (GEE), before fitting", facts, see="fit()")

    def __copy__(self, memo: Any = None) -> CPMGEE:
        model = type(self).__new__(type(self))
        vars(model).update(vars(self))  # The design and the sample never change.
        return model

    __deepcopy__ = __copy__

    def __reduce__(self) -> tuple[Any, ...]:
        spec, design = Specification(self.link, self.method, self.cov_struct), self._design
        container.write(fields.of_model(design, self._sample, spec), [design], file := io.BytesIO())
        saved = ("_design", "_sample", "_features", "cov_struct", "link", "method")
        others = {name: value for name, value in vars(self).items() if name not in saved}
        return model_from_bytes, (file.getvalue(), type(self)), others

    @classmethod
    def _restore(cls, design: Design, sample: Sample, spec: Specification) -> CPMGEE:
        """Rebuild a model from a file or a pickle."""
        model = cls.__new__(cls)
        clusters = replace(sample.clusters, least_gap=spec.cov_struct.least_gap)
        model._design, model._sample = design, replace(sample.with_all_levels(), clusters=clusters)
        model.cov_struct, model.link, model.method = spec.cov_struct, spec.link_name, spec.method
        model._features = estimators.features(
            model.link, model.cov_struct, sample, bool(sample.status.any())
        )
        return model


def load(path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None) -> Any:
    """Open a fit that the ``save`` of any results wrote.

    A saved fit holds a formula, which is Python code that predictions evaluate, and it imports
    the modules that the formula names. Open only files that you trust.

    Parameters
    ----------
    path : str or path-like
        The file.
    namespace : dict, optional
        Functions of your own that the formula calls, by name; a file cannot hold them. By
        default they are looked for among the caller's names. Only predictions need them, and
        they are checked against the fitted rows.

    Returns
    -------
    CPMGEEResults, CPMMResults or DeathResults

    Raises
    ------
    InputError
        If the file is damaged, is not a saved fit, or comes from a newer release.

    Warns
    -----
    CPMGEEWarning
        If the fit has numbers from an older release that a refit would correct, or if a module
        that the formula uses no longer imports.

    Notes
    -----
    **Your own functions** are run on all the fitted rows at each prediction, which is refused if
    they no longer give those rows the same values.

    **Format 1** files keep their numbers, and the warning, until they are refitted. Their one-step
    and scores intercepts ignored the working correlation, which biases means, quantiles and
    probabilities under dropout. An estimated AR1 correlation took very short gaps as they were,
    which can spoil the slopes. A left side such as ``bili - base`` was read as ``bili``.

    **The file** is a zip of ``fit.json`` and the arrays ``array0.npy``, ``array1.npy`` and so on. A
    pickle wraps the same content, and opens with ``pickle.load``. The document has the ``format``,
    "cpmgee"; its ``version``; the release it was ``written_by``; the ``names`` that the formula
    takes from its caller; the ``lost_names`` among those, which could not be saved; and these
    ``sections``:

    ``kind``
        "gee", "mixed" or "deaths". Formats 1 and 2 have none, and hold only the first.
    ``sample``, ``levels``, ``clusters``, ``scaling``
        The rows as the solver sees them, sorted by cluster and time, and the map to its scale.
    ``outcome``, ``strata``
        Their names and distinct values.
    ``formula``, ``terms``, ``covariates``, ``variables``, ``source``, ``scope``
        The formula, its design columns, the data that it reads and the constants that it computed.
    ``design``, ``study``
        Labels, times and the summary's notes; and, except in older files, how the study was
        described, the number of clusters left out and the ids of nested levels.
    ``specification``, ``control``, ``cov_struct``
        The options of the fit. One with random effects has only the first.
    ``estimator``, ``estimate``, ``point``, ``transformation``, ``covariance``
        Of a GEE fit: the equations solved, alpha, the iteration's record, any corrected slopes, the
        solution, the reported intercepts, and the covariance type with any refits.
    ``effects``, ``parameters``, ``maximum``
        Of a fit with random effects: their design; the intercepts, the slopes and the root of the
        effects' covariance; and the log-likelihood, the nodes, the iteration's record and the
        covariance of the slopes and that root.
    ``death``, ``imputation``, ``follow_up``, ``living 0/...``, ``survival/...``
        Of a fit joined with survival: how death ranks; which outcomes were imputed, and any
        departure from dropout at random; each patient's record; and the sections of each fit under
        its prefix.

    No other covariance is stored: it is computed again from the rows or the refits. Finite numbers,
    text, booleans, null and lists stand for themselves. Any other value is an object whose one key
    gives its kind, as in ``{"array": ["array3"]}`` or ``{"import": ["numpy", "log"]}``. The modules
    of ``cpmgee.storage`` define every kind and field, and read the older formats.
    """
    with open(path, "rb") as file:
        return _results(container.read(file, repr(os.fspath(path)), namespace or {}, kinds.to_fit))


def from_bytes(content: bytes) -> Any:
    """Open the content of a file. Pickles refer to this function by its name and module."""
    return _results(container.read(io.BytesIO(content), "This pickle", {}, kinds.to_fit))


def model_from_bytes(content: bytes, cls: type[CPMGEE] = CPMGEE) -> CPMGEE:
    """Do the same for a model that has not been fitted."""
    return cls._restore(*container.read(io.BytesIO(content), "This pickle", {}, fields.to_model))


def _results(fit: Any) -> Any:
    return _RESULTS[type(fit)](fit)


def _gee_results(fit: Fit) -> CPMGEEResults:
    for caution in outdated(fit):
        warn(caution.text)
    return CPMGEEResults(CPMGEE._restore(fit.design, fit.estimate.sample, fit.estimate.spec), fit)


def _death_results(fit: JoinedFit) -> DeathResults:
    return DeathResults(fit, _gee_results(fit.survival) if fit.survival else None)


#: The public class of each kind of fit that a file can hold.
_RESULTS: dict[type, Callable[[Any], Any]] = {
    Fit: _gee_results,
    MixedFit: CPMMResults,
    JoinedFit: _death_results,
}


def _reduce_results(res: SingleResults | DeathResults) -> tuple[Any, ...]:
    container.write(*kinds.of_fit(res._fit), file := io.BytesIO())
    own = isinstance(res, SingleResults) and type(res.model) not in (CPMGEE, ModelData)
    return from_bytes, (file.getvalue(),), {"model": vars(res)["model"]} if own else None


copyreg.pickle(CPMGEEResults, _reduce_results)
copyreg.pickle(CPMMResults, _reduce_results)
copyreg.pickle(DeathResults, _reduce_results)
