"""`impute_visits` and `ImputedVisits`, the public face of imputed visits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.core.links import ERROR_VARIANCES, read_link
from cpmgee.core.progress import progress_bar
from cpmgee.design import columns as tidying
from cpmgee.design.formula import caller_names
from cpmgee.design.frame import Frame
from cpmgee.exceptions import (
    Caution,
    CPMGEEWarning,
    InputError,
    quoted,
    warn,
    warn_of,
)
from cpmgee.figures import imputation as figures
from cpmgee.formats.table import Table
from cpmgee.formats.view import View, Viewable
from cpmgee.missing.imputation import analysis as analysing
from cpmgee.missing.imputation import tipping
from cpmgee.missing.imputation.assumptions import Assumptions, Chosen
from cpmgee.missing.imputation.draws import Imputation, Sampler, draw_all
from cpmgee.missing.imputation.tipping import TippingPoint
from cpmgee.missing.imputation.trial import MARK, Trial, patient_column
from cpmgee.missing.imputation.values import Values
from cpmgee.missing.pooling import PooledResults
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most panels that `ImputedVisits.plot` draws.
_MOST_PANELS = 12


def impute_visits(
    formula: str,
    data: Any,
    *,
    groups: str | Sequence[str],
    time: str,
    m: int = 50,
    rng: Any = None,
    link: str = "probit",
    censored: str | None = None,
    until: str | None = None,
    visits: Sequence[Any] | None = None,
    lags: int | None = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    eval_env: int | Mapping[str, Any] = 0,
    **unknown: Any,
) -> ImputedVisits:
    """Impute a repeated outcome at the planned visits that patients missed, m times over.

    Each visit has a cumulative probability model of its own, given the baseline covariates and the
    earlier visits. Under the probit that is a mixed model for repeated measures with an
    unstructured covariance and every covariate by visit, after a transformation that need not be
    known. It assumes that visits are missed at random, given those covariates and the outcomes
    seen; `ImputedVisits.assuming` departs from that. An imputed value is always one that was seen
    at the same visit.

    Parameters
    ----------
    formula : str
        The outcome's column, then the baseline covariates: ``"y ~ arm + base"``. Name all those of
        the analysis, and any others that predict the outcome or leaving. Leave out the time.
    data : DataFrame or dict
        A row for each visit. A missed one may be absent, or have a missing outcome. A patient with
        no outcome at all needs one row, whose time may be missing too. It is never changed.
    groups : str or list of str
        The columns that name the patient: ``"id"``, ``"site:id"`` or ``["site", "id"]``. A site
        bears on the imputed values only if it is in the formula.
    time : str
        The column with the planned visit.
    m : int
        The number of imputations.
    rng : int or numpy.random.Generator, optional
        The seed. It gives the same draws for any `n_jobs`.
    link : {"probit", "logit", "cloglog", "loglog"}
        The distribution of the latent errors.
    censored : str, optional
        A column of flags, as for `cpmgee`. A value imputed beyond a detection limit has that limit
        as its value, and its flag.
    until : str, optional
        A column with each patient's time past which nothing is imputed, such as that of death, in
        the units of `time`. It is blank for a patient with no such time.
    visits : list, optional
        The planned visits, to which any other time is an error. By default, every distinct time.
    lags : int, optional
        How many earlier visits each model has. By default, all of them.
    n_jobs : int
        The number of processes, as in joblib.
    progress : bool, optional
        Show the imputations' progress. By default, once they have taken a few seconds.
    eval_env : int or dict
        As for `cpmgee`.
    **unknown
        Refused, with the nearest known keyword.

    Returns
    -------
    ImputedVisits

    Raises
    ------
    InputError
        If the times are not planned visits, if a covariate changes within a patient or is missing,
        or if too few patients were seen at a visit.

    Warns
    -----
    CPMGEEWarning
        If the imputed values press against the largest or smallest one seen, if few were seen
        beside those imputed, or if a term separates a visit's outcomes.

    Examples
    --------
    >>> from cpmgee import datasets, impute_visits
    >>> trial = datasets.simulate_trial(rng=1).query("week <= 8")
    >>> visits = impute_visits("crp ~ arm + np.log(base)", trial, groups="id", time="week", rng=1)
    >>> len(visits.datasets), len(visits.datasets[0])
    (50, 720)
    """
    options.refuse_keywords(unknown, impute_visits)
    options.check_count("m", m, 2)
    if lags is not None:
        options.check_count("lags", lags, 1)
    if link == "cauchit":
        raise InputError(
            "Under the cauchit a latent outcome has no mean or standard deviation, which the later "
            'visits and the sensitivity analyses need. Use link="logit" for heavy tails.'
        )
    link = read_link(link, ERROR_VARIANCES)
    carried = {"groups": groups, "time": time, "censored": censored}
    trial = Trial.read(formula, data, carried, until, visits, caller_names(eval_env))
    limits.IMPUTED_CELLS.check(m * trial.rank.size, "impute_visits", "Ask for fewer imputations.")
    sampler = Sampler.of(
        link, trial.covariates.exog, list(trial.visits(lags)), trial.planned.present
    )
    draws = draw_all(sampler, m, rng, n_jobs, progress)
    imputed = ImputedVisits(trial, sampler, draws, Assumptions.at_random(trial))
    warn_of(imputed._warnings())
    return imputed


class ImputedVisits(Viewable):
    """Imputations of missed visits, as `impute_visits` returns them.

    Print it to see how many values were imputed, and on what assumptions. Pickle it to save it.

    Attributes
    ----------
    m : int
        The number of imputations.
    """

    def __init__(
        self, trial: Trial, sampler: Sampler, draws: list[Imputation], assumed: Assumptions
    ) -> None:
        self._trial, self._sampler, self._draws, self._assumed = trial, sampler, draws, assumed
        self.m = len(draws)

    def __reduce__(self) -> tuple[Any, ...]:
        return ImputedVisits, (self._trial, self._sampler, self._draws, self._assumed)

    def _view(self) -> View:
        title = f"Imputed visits: the patients with {self._trial.outcome.name} observed or imputed"
        cautions = list(self._warnings())
        return View(title, (), self._counts(), cautions, "fit(), assuming() and plot()")

    @cached_property
    def datasets(self) -> list[pd.DataFrame]:
        """The m completed tables, with a row for each patient at each planned visit.

        A column ``imputed`` marks the new values. In their rows, another column is filled if it is
        constant within every patient, or within every visit. `fit` ignores changes to them.
        """
        return [self._trial.completed(donors) for donors in self._values.donors]

    @property
    def patients(self) -> pd.DataFrame:
        """A row for each patient, with the columns that never change, which ``where`` may use."""
        return self._trial.planned.patients.copy()

    def summary_frame(self) -> Table:
        """Count each visit's outcomes.

        Returns
        -------
        Table
            The patients ``observed``; those imputed in ``gaps`` before a later outcome, and
            ``after_leaving``; any ``past_until``; and the shares of the imputed values that are
            ``at_smallest`` and ``at_largest`` of the values seen.
        """
        table = self._counts()
        table.footnotes += tuple(f"Warning: {caution.text}" for caution in self._warnings())
        return table

    def _counts(self) -> Table:
        table, trial = self._values.table(), self._trial
        table.footnotes = (
            f"{self.m} imputations of {len(trial.rank):,} patients, from {trial.formula} under the "
            f"{self._sampler.link_name} link. {self._assumption}",
            "at_smallest and at_largest are the shares of the imputed values that equal the ends "
            "of those seen.",
        )
        return table

    def fit(self, formula: str, **options: Any) -> PooledResults:
        """Fit a model to each completed table, and pool the fits.

        Parameters
        ----------
        formula : str
            As for `cpmgee`. Its left side must be computed from the imputed outcome.
        **options
            Those of `cpmgee`, whose default link is the logit. ``groups``, ``time`` and
            ``censored`` carry over from the imputation.

        Returns
        -------
        PooledResults

        Warns
        -----
        CPMGEEWarning
            If the imputations are so few that another seed would move a slope by more than a
            tenth of its standard error, or if they ignore a baseline covariate of this model.
        """
        caller = caller_names(options.pop("eval_env", 0))
        shifted = bool(self._assumed.rule.any() or self._assumed.delta.any())
        fits, cautions = analysing.fit_each(self._values, formula, options, caller, shifted)
        notes, assumed = [*self._notes(shifted), *cautions], self._assumption if shifted else ""
        design = fits[0]._fit.design
        imputed = design.column(MARK, "the mark").to_numpy()[np.argsort(design.rows)]
        pooled = PooledResults(fits, notes, assumed, imputed)
        warn_of(pooled._cautions())
        return pooled

    def assuming(
        self,
        rule: str | None = None,
        *,
        reference: Mapping[str, Any] | None = None,
        delta: Any = None,
        where: Any = None,
    ) -> ImputedVisits:
        """Return the same draws, under another assumption about the visits after leaving.

        A gap before a later outcome stays missing at random. Calls can be chained: a patient's
        last rule replaces any earlier one, and deltas add up.

        Parameters
        ----------
        rule : {"jump_to_reference", "copy_reference", "copy_increments", "missing_at_random"}
            With "jump_to_reference" a patient loses all of the arm's effect on leaving. With
            "copy_increments" the effect so far is kept, and no more is gained. With
            "copy_reference" the patient is taken to have been in the reference arm throughout, so
            the effect so far fades as any other good or bad luck would.
        reference : dict
            The arm to refer to, as in ``{"arm": "placebo"}``.
        delta : float, list or dict, optional
            What to add to the latent outcome at each visit after leaving, in that visit's standard
            deviations given the baseline covariates. It is added last, and does not carry on to
            later visits. A list, or a dict by visit, lets it grow.
        where : str, Series or callable, optional
            The patients to whom this applies; by default, all. Give a condition on the columns of
            `patients`, as for `pandas.DataFrame.query`; booleans with its index; or a function
            that takes it and returns those.

        Returns
        -------
        ImputedVisits
        """
        if rule is None and (delta is None or reference is not None):
            raise InputError(
                'Give a rule, as in assuming("jump_to_reference", reference={"arm": "placebo"}), '
                "or a delta, as in assuming(delta=0.5)."
            )
        trial, assumed = self._trial, self._assumed
        chosen = Chosen.read(trial, where, caller_names())
        if rule is not None:
            assumed = assumed.with_rule(trial, rule, reference, chosen)
        if delta is not None:
            assumed = assumed.with_delta(trial, delta, chosen)
        imputed = ImputedVisits(trial, self._sampler, self._draws, assumed)
        warn_of(imputed._values.cautions(self._values))
        return imputed

    def tipping_point(
        self,
        analysis: Callable[[ImputedVisits], pd.DataFrame],
        deltas: Sequence[float],
        *,
        where: Any = None,
        alpha: float = 0.05,
        null: float | None = None,
        visit: Any = None,
        progress: bool | None = None,
    ) -> TippingPoint:
        """Repeat an analysis under each of several deltas, to find where its conclusion changes.

        Parameters
        ----------
        analysis : callable
            It takes imputations such as these, and returns a table of one row, as
            `Marginal.pairwise` does for two arms at one visit.
        deltas : list of float
            As for `assuming`, on top of any assumption made so far. 0 is always tried, and so are
            a few near the tipping point.
        where : optional
            As for `assuming`.
        alpha : float
            The level against which the analysis's p-value is held.
        null : float, optional
            The value that the analysis tests. By default it is 0 for a difference, 1 for a ratio
            and 0.5 for the probabilistic index, so give it for a margin of non-inferiority.
        visit : optional
            The visit at which to say what a delta means on the outcome's scale. By default, the
            last at which a chosen patient is imputed.
        progress : bool, optional
            As for `impute_visits`.

        Returns
        -------
        TippingPoint
        """
        options.check_fraction("alpha", alpha)
        trial, tried = self._trial, tipping.read_deltas(deltas)
        chosen = Chosen.read(trial, where, caller_names())
        moved = trial.left & chosen.mask[:, None]
        possible = np.flatnonzero(moved.any(axis=0))
        if not len(possible):
            raise InputError("No chosen patient has left, so no delta can change the result.")
        visits = trial.planned.visits[possible]
        if (
            place := len(visits) - 1 if visit is None else tidying.find_labels(visits, [visit])[0]
        ) < 0:
            raise InputError(
                f"visit must be one by which a chosen patient has left: {quoted(visits, 12)}. It "
                f"is {visit!r}."
            )

        @cache
        def under(delta: float) -> ImputedVisits:
            if not delta:
                return self
            assumed = self._assumed.with_delta(trial, delta, chosen)
            return ImputedVisits(trial, self._sampler, self._draws, assumed)

        def analyse(delta: float) -> pd.Series:
            return tipping.read_result(analysis(under(delta)))

        rows = []
        with progress_bar(len(tried), "deltas", progress) as bar:
            for delta in tried:
                rows.append(analyse(delta))
                bar.update()
        at = possible[place]
        meaning = tipping.Meaning(
            lambda delta: under(delta)._values, at, moved[:, at], chosen.words
        )
        results = pd.DataFrame(rows, pd.Index(tried, name="delta"))
        found = TippingPoint(results, analyse, meaning, alpha, null)
        # Deltas past the tipping point have no bearing on it.
        furthest = tried[np.abs(tried).argmax()] if np.isnan(found.delta) else found.delta
        for caution in under(furthest)._values.cautions(self._values):
            warn(f"At a delta of {furthest:.3g}: {caution.text}")
        return found

    def plot(
        self, by: str | None = None, *, labels: Mapping[Any, str] | None = None, ax: Any = None
    ) -> Figure:
        """Plot the imputed values beside the observed ones, at each visit.

        They need not agree: if patients leave after a high value, theirs should be higher.

        Parameters
        ----------
        by : str, optional
            A column of `patients`, such as the arm, with a panel for each of its values.
        labels
            As for `CPMGEEResults.table`.
        ax : Axes or sequence of Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        trial, named = self._trial, Labels(labels)
        groups = {"": np.ones(len(trial.rank), dtype=bool)}
        if by is not None:
            column = patient_column(by, Frame(trial.planned.data), trial.planned)
            codes, values = pd.factorize(column, sort=True)
            if not 0 < len(values) <= _MOST_PANELS:
                raise InputError(
                    f"{by!r} has {len(values):,} values, and by= takes from 1 to {_MOST_PANELS}."
                )
            groups = {named.settings({by: one}): codes == at for at, one in enumerate(values)}
        panels = {
            title: {
                kind: [self._values.numbers(at, who & own) for at, own in enumerate(cells.T)]
                for kind, cells in {
                    "Observed": trial.planned.seen,
                    "Imputed": trial.imputed,
                }.items()
            }
            for title, who in groups.items()
        }
        note = self._assumption
        if trial.options["censored"] is not None:
            note += " Censored values are drawn at their limits."
        return figures.imputed_values(panels, trial.planned.visits, trial.outcome, named, note, ax)

    @cached_property
    def _values(self) -> Values:
        return Values.of(self._trial, self._sampler, self._draws, self._assumed)

    @property
    def _assumption(self) -> str:
        if not self._assumed.words:
            return "Visits are taken to be missed at random."
        words = "; then ".join(self._assumed.words)
        return f"Assumed: {words}. Gaps, and any other patients' visits, are missed at random."

    def _notes(self, shifted: bool) -> Iterator[Caution]:
        """Yield what a fit's summary should say about these imputations, beside its footnotes."""
        trial = self._trial
        whom, until = f"all {len(trial.rank):,} patients", trial.until
        if until is not None:
            whom = f"those of the {len(trial.rank):,} patients who are not past {until!r}"
        yield Caution(
            f"{trial.imputed.sum():,} outcomes were imputed from {trial.formula}, so at each visit "
            f"the results describe {whom}.{'' if shifted else f' {self._assumption}'}"
        )
        if self._assumed.rule.any():
            yield Caution(
                "Under a rule with a reference, Rubin's variance is larger than the estimate's "
                "own. That is the convention: the dropouts cost as much information as at random."
            )
        # These were given as warnings when the values were imputed.
        for caution in self._warnings():
            yield Caution(caution.text)

    def _warnings(self) -> Iterator[Caution]:
        yield from self._trial.cautions()
        if separated := [visit.label for visit in self._sampler.visits if visit.penalised]:
            yield Caution(
                f"Separation at {', '.join(separated)}: a covariate or an earlier visit orders "
                "some outcomes perfectly, so the values imputed from it are too certain. Merge "
                "sparse categories. If the baseline is both a visit and a covariate, leave out its "
                "rows.",
                CPMGEEWarning,
            )
        yield from self._values.cautions()
