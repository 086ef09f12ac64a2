"""Likelihood-ratio tests between nested fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.core.levels import MEASURED
from cpmgee.exceptions import Caution, CPMGEEWarning, InputError, warn_of
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.single import SingleFit
from cpmgee.formats.text import joint_test
from cpmgee.formats.view import View, Viewable
from cpmgee.inference import diagnostics
from cpmgee.mixed.posterior import root_entries


class _Numbers(NamedTuple):
    statistic: float
    pvalue: float
    df: int


class RatioTest(Viewable, _Numbers):
    """A likelihood-ratio test. It unpacks as statsmodels' does.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
    df : int
        How many more parameters the larger model has.
    """

    _models: Sequence[str] = ()
    _cautions: Sequence[Caution] = ()

    def _view(self) -> View:
        facts = [*self._models, joint_test(self.statistic, self.df, None, self.pvalue)]
        return View("Likelihood-ratio test", facts, cautions=self._cautions)


def ratio_test(fit: MixedFit, smaller: SingleFit | None) -> RatioTest:
    """Test a smaller model, by default the same one with no random effects."""
    if smaller is None:
        plain = diagnostics.independence_fit(fit.sample.with_all_levels(), fit.link.name)
        if plain is None:
            raise InputError("The model with no random effects did not converge.")
        loglike, slopes, effects = plain.point.loglike, len(fit.slopes), 0
    elif isinstance(smaller, MixedFit):
        _check_nested(fit, smaller)
        loglike, slopes, effects = smaller.maximum.loglike, len(smaller.slopes), len(smaller.root)
    else:
        assert isinstance(smaller, Fit)
        _check_plain(smaller)
        _check_nested(fit, smaller)
        loglike, slopes, effects = smaller.estimate.point.loglike, len(smaller.slopes), 0
    df = len(fit.slopes) - slopes + _n_variances(len(fit.root)) - _n_variances(effects)
    if not df:
        raise InputError("The two fits are of the same model, so there is nothing to test.")
    cautions = []
    if not (fit.converged and (smaller is None or smaller.converged)):
        text = "A fit did not converge, so the likelihood ratio is not reliable."
        cautions.append(Caution(text, CPMGEEWarning))
    if fit.compares_clusters:
        text = "A likelihood ratio trusts the model. For a test with robust errors, use anova."
        cautions.append(Caution(text, CPMGEEWarning))
    warn_of(cautions)
    statistic = max(2 * (fit.maximum.loglike - loglike), 0.0)
    pvalue = special.chdtrc(df, statistic)
    if effects < len(fit.root):  # A variance of 0 is on the boundary: half the time it costs no df.
        fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic < 1e-6)
        pvalue = (pvalue + fewer) / 2
        mixture = f"the mean of those on {df} and {df - 1} df" if df > 1 else "halved"
        cautions.append(Caution(f"A variance of 0 is on the boundary, so p is {mixture}."))
    test = RatioTest(float(statistic), float(pvalue), df)
    test._models = f"Larger: {_model(fit, fit)}", f"Smaller: {_model(smaller or fit, smaller)}"
    test._cautions = cautions
    return test


def _model(slopes: SingleFit, effects: SingleFit | None) -> str:
    """Name the model that has one fit's formula and another's random effects."""
    names = " and ".join(effects.effects.names) if isinstance(effects, MixedFit) else ""
    formula = slopes.covariates.formula.text or slopes.outcome.name
    return f"{formula}, with {f'random {names}' if names else 'no random effects'}"


def _n_variances(effects: int) -> int:
    return len(root_entries(effects)[0]) if effects else 0


def _check_plain(fit: Fit) -> None:
    sample, spec = fit.sample, fit.estimate.spec
    extras = sample.weights, sample.scale_exog, sample.stratum, fit.estimate.corrected_slopes
    if spec.cov_struct.correlated or any(one is not None for one in extras):
        raise InputError(
            "A cpmgee fit is a smaller model only under independence, with no weights, scale, "
            "strata or bias correction."
        )


def _check_nested(fit: MixedFit, smaller: SingleFit) -> None:
    """Refuse fits that are not of the same rows, or of which the second is no special case."""
    if fit.link.name != smaller.link.name:
        raise InputError(
            "The fits have different links, so they are not nested. Compare their aic."
        )
    own, other = (one.design.rows for one in (fit, smaller))
    a, b = fit.sample, smaller.sample
    if not (fit.design.index.equals(smaller.design.index) and len(own) == len(other)):
        raise InputError(
            f"The fits are of different rows ({len(own):,} and {len(other):,}), or have them in "
            "another order. Fit both to the rows that are complete for the larger."
        )
    if (a.rank[own] != b.rank[other]).any() or (a.status[own] != b.status[other]).any():
        flags = "" if (a.status == MEASURED).all() else ", or other detection limits"
        raise InputError(f"The fits have different outcomes{flags}.")
    offsets = [np.zeros(len(own)) if one.offset is None else one.offset for one in (a, b)]
    moved = offsets[1][other] - offsets[0][own]
    if not _spans(a.exog[own], np.column_stack([b.exog[other], moved - moved.mean()])):
        raise InputError(
            "The second fit has a term or an offset that the first lacks, so it is not nested in "
            "it. Call compare_lr_test on the larger fit, or compare their aic."
        )
    if isinstance(smaller, MixedFit):
        pairs = np.unique([a.clusters.index[own], b.clusters.index[other]], axis=1).shape[1]
        if not pairs == len(a.clusters) == len(b.clusters):
            raise InputError("The fits have different clusters, so they are not nested.")
        if not _spans(fit.effects.exog(a.exog[own]).T, smaller.effects.exog(b.exog[other]).T):
            raise InputError(
                "The second fit has a random slope that the first lacks, so it is not nested in "
                "it. Call compare_lr_test on the larger fit, or compare their aic."
            )


def _spans(basis: Array, columns: Array) -> bool:
    """Say whether columns are combinations of orthogonal ones of mean square 1."""
    return np.allclose(basis @ (basis.T @ columns / len(basis)), columns, rtol=0, atol=1e-6)
