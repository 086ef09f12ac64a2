"""Outcomes drawn from a fit, and the test of normal effects that rests on such draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.core.levels import ABOVE, BELOW, MEASURED
from cpmgee.design.frame import Frame
from cpmgee.design.new_rows import read_clusters
from cpmgee.exceptions import InputError
from cpmgee.fits.mixed import MixedFit
from cpmgee.formats.table import Table
from cpmgee.mixed.quadrature import rule_for
from cpmgee.mixed.simulation import draw_levels, shape_scores
from cpmgee.questions.predictions.targets import read_rows
from cpmgee.questions.random_effects.variances import rank

#: The most nodes for the test, for one effect and for two. Its draws share any error in them.
_TEST_NODES = {1: 41, 2: 9}


def outcomes(fit: MixedFit, new: Any, groups: Any, offset: Any, rng: Any) -> pd.Series | Table:
    """Draw new effects for each cluster, and then an outcome for each row."""
    if (rows := read_rows(fit, new, offset)) is None:
        if groups is not None:
            raise InputError("groups= goes with new; the fit's own rows keep their clusters.")
        rows, cluster = fit.own_rows(), fit.sample.clusters.index[fit.design.rows]
    else:
        cluster = read_clusters(Frame(new, "new"), fit.spec.groups if groups is None else groups)[0]
    eta, effect_exog = rows.exog @ fit.slopes + rows.offset, fit.effects.exog(rows.exog)
    level, generator = np.zeros(len(cluster), dtype=np.intp), np.random.default_rng(rng)
    level[rows.complete] = draw_levels(
        fit.link, fit.parameters, eta, effect_exog, cluster[rows.complete], generator
    )
    low, high, known = (
        fit.support.low[level],
        fit.support.high[level],
        rows.complete & (cluster >= 0),
    )
    values = np.where(known, np.where(np.isfinite(high), high, low), np.nan)
    drawn = pd.Series(fit.outcome.decode(values), rows.index, name=fit.outcome.name)
    if fit.spec.censored is None:
        return drawn
    flags = np.select([~known, low == high, np.isfinite(high)], [np.nan, MEASURED, BELOW], ABOVE)
    return Table({fit.outcome.name: drawn.array, fit.spec.censored: flags}, rows.index)


def normality(fit: MixedFit, n: int, rng: Any) -> Table:
    """Test each effect's skewness and kurtosis against ``n`` data sets drawn from the fit."""
    options.check_count("n", n, 20)
    if not (rank(fit) and fit.converged):
        cause = "their variance is estimated at 0" if fit.converged else "the fit did not converge"
        raise InputError(f"The random effects have no shape to test: {cause}.")
    sample, effects = fit.sample, len(fit.root)
    rule = rule_for(min(fit.maximum.nodes, _TEST_NODES[effects]), effects)
    rule = rule if fit.link.concave else fit.rule
    with np.errstate(all="ignore"):
        found, drawn = shape_scores(
            sample, fit.effects.exog(sample.exog), fit.link, rule, fit.parameters, n,
            np.random.default_rng(rng),
        )  # fmt: skip
    tails = np.minimum((drawn >= found).sum(axis=0), (drawn <= found).sum(axis=0))
    columns = {
        "statistic": (found - drawn.mean(axis=0)) / drawn.std(axis=0, ddof=1),
        "pvalue": np.minimum(2 * (tails + 1) / (n + 1), 1.0),
    }
    names = [fit.effects.names, ["skewness", "kurtosis"]]
    table = Table(columns, pd.MultiIndex.from_product(names, names=["effect", "shape"]))
    table.footnotes = (
        f"Score tests, in standard deviations of {n:,} data sets drawn from the fit, so no p-value "
        f"is under {2 / (n + 1):.2g}. Over 0 means a long right tail, or heavy tails.",
    )
    if effects > 1:
        table.footnotes += (f"The intercept is taken at the mean of {fit.effects.names[1]}.",)
    return table
