"""Whether the slopes are the same at every cut point of the outcome."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.covariances.bias_reduced import deletion_influence
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.design.covariates import Covariates
from cpmgee.exceptions import FewClustersWarning, InputError, quoted, warn
from cpmgee.fits.gee import Fit
from cpmgee.fits.single import SingleFit
from cpmgee.formats.table import Table
from cpmgee.inference import diagnostics
from cpmgee.inference.distribution import Support
from cpmgee.inference.estimates import JointTest, orthonormal
from cpmgee.questions.slopes import coefficients


def proportional_odds(fit: Fit, cuts: Any) -> tuple[Table, Table, pd.Series, str]:
    """Return the tests, the slopes of binary fits at each cut, their common value, and advice."""
    estimate, covariates = fit.estimate, fit.covariates
    if covariates.scale_variables:
        raise InputError(
            "A scale term already makes the slopes differ between cut points, so the test does not "
            "apply. Test the fit without scale=, or check this one with plot_calibration()."
        )
    chosen, width = read_cuts(fit, estimate.reported_sample, cuts), len(estimate.slopes)
    levels = _cut_names(fit, chosen, cuts)
    tried = {at: diagnostics.binary_fit(estimate, cut) for at, cut in enumerate(chosen) if width}
    good = {cut: binary for cut, binary in tried.items() if binary is not None}
    if len(good) < 2:
        raise InputError(
            "The test compares slopes between cut points, so it needs a slope and two cuts "
            f"with no separation, inside any detection limits. This fit has {width} "
            f"slopes and {len(good)} such cuts among the {len(chosen)} tried."
        )
    if lost := [levels[cut] for cut in tried if cut not in good]:
        warn(
            f"A term separates the outcomes at the cuts {quoted(lost)}, so the test leaves "
            "those out."
        )
    # The cuts are fitted under independence, so that fit's design says what the clusters know.
    pooled = diagnostics.independence_fit(estimate.reported_sample, estimate.spec.link_name)
    plain = Fit(fit.design, pooled or estimate, fit.cov_type)
    correlation = diagnostics.correlation_between_cuts(list(good.values()))
    of_gaps = replace(plain, estimate=replace(plain.estimate, resid_corr=correlation))
    rescaled = fit.coefficients.errors.own_df
    slopes = np.array([binary.slopes for binary in good.values()])
    influence = (lambda one: one.influence.on_slopes) if rescaled else deletion_influence
    moves = np.array([influence(binary) for binary in good.values()])
    sets = [np.arange(width), *covariates.terms.values()]
    tests = [
        _equal_across_cuts(of_gaps, slopes, moves, fit.covariates.transform[one], rescaled)
        for one in sets
    ]
    if np.isfinite(tests[0].wald):
        _, count, df = tests[0]
        critical = special.fdtri(count, df, 0.95) * count * (df + count - 1) / df
        directions = slope_directions(np.eye(width))
        if plain.few_clusters:
            deleted = replace(plain.few_clusters, bias_power=-1.0)  # As are the influences.
            if doubt := deleted.doubt_of_test(
                "the overall test", directions, critical, len(good) - 1
            ):
                warn(doubt, FewClustersWarning)
    names = ["statistic", "df_num", "df_denom", "pvalue"]
    table = Table([one.row for one in tests], ["overall", *covariates.terms], names)
    if table["pvalue"].isna().any():
        message = "clusters cannot support every test; those are NaN. Try fewer cuts."
        warn(f"{moves.shape[1]} {message}", FewClustersWarning)
    index = pd.MultiIndex.from_product([covariates.slope_names, levels[list(good)]])
    se = np.linalg.norm(moves @ fit.covariates.transform.T, axis=1).T.ravel()
    directions = slope_directions(np.repeat(fit.covariates.transform, len(good), axis=0))
    errors = (plain if rescaled else fit).covariance.errors(se, lambda: directions)
    by_cut = Table(errors.interval((fit.covariates.transform @ slopes.T).ravel(), 0.05), index)
    common = coefficients.by_slope(fit, fit.covariates.transform @ plain.estimate.slopes)
    return table, by_cut.rename_axis(["slope", "cut"]), common, _advice(covariates, table["pvalue"])


def _equal_across_cuts(
    plain: Fit, slopes: Array, moves: Array, combinations: Array, rescaled: bool
) -> JointTest:
    """Test that combinations of (cuts, p) slopes with (cuts, N, p) influences are the same."""
    basis = orthonormal(combinations)
    gaps, moves = (
        np.diff(slopes @ basis, axis=0).ravel(),
        np.hstack([*np.diff(moves @ basis, axis=0)]),
    )
    (clusters, count), variance = moves.shape, moves.T @ moves
    extremes = np.linalg.eigvalsh(variance)[[0, -1]]
    if clusters <= count + 1 or extremes[0] <= 1e-12 * extremes[1]:
        return JointTest(np.nan, count, max(clusters - count, 0))
    if not rescaled:
        return JointTest.hotelling(gaps, variance, clusters)
    try:
        directions, copies = slope_directions(basis.T), len(slopes) - 1
        return JointTest.of(gaps, *plain.covariance.joint(variance, directions, copies))
    except np.linalg.LinAlgError:
        return JointTest(np.nan, count, 0)


def read_cuts(fit: SingleFit, sample: Sample, cuts: Any, least: int = 2) -> Array:
    """Return the intercepts, (cuts, S), that a count of cuts or a list of outcomes stands for."""
    if not np.ndim(cuts):
        options.check_count("cuts", cuts, least)
        return diagnostics.spread_cuts(sample, cuts)
    support = Support(*fit.outcome.ends(sample.levels), sample.levels.starts)
    values, strata = fit.outcome.encode(cuts), range(len(support.starts) - 1)
    chosen = np.column_stack([support.locate(values, stratum)[0] for stratum in strata])
    if not (usable := np.isin(chosen, diagnostics.usable_cuts(sample)).all(axis=1)).all():
        rows = "the rows of every stratum" if len(strata) > 1 else "the rows"
        raise InputError(
            f"The cuts {quoted(np.asarray(cuts)[~usable])} do not split {rows} in two: they lie "
            "outside the observed outcomes, or beyond a detection limit."
        )
    return np.unique(chosen, axis=0)


def _cut_names(fit: Fit, chosen: Array, given: Any) -> pd.Index:
    """Name cuts by their outcome, or if each stratum has its own, by the rows at or under them."""
    sample, labels = fit.estimate.reported_sample, fit.outcome.labels(fit.estimate.levels)
    if chosen.shape[1] < 2 or np.ndim(given):
        return labels[chosen[np.arange(len(chosen)), fit.support.high[chosen].argmax(axis=1)]]
    above = (diagnostics.lies_above(sample, cut)[sample.observed] for cut in chosen)
    return pd.Index([f"{1 - one.mean():.1%}" for one in above])


def _advice(covariates: Covariates, pvalues: pd.Series) -> str:
    """Name the terms whose slopes differ between the cuts, and the models that allow for it."""
    by_term = pvalues.iloc[1:].dropna().sort_values()
    if by_term.empty or not (pvalues.iloc[0] < 0.05 or by_term.iloc[0] < 0.05 / len(by_term)):
        return ""
    terms = list(by_term.index[by_term < 0.05]) or [by_term.index[0]]
    read = [name for term in terms for name in covariates.term_variables[term]]
    groups = [one for one in read if covariates.is_discrete(one) or covariates.is_indicator(one)]
    formula = json.dumps("~ " + " + ".join(terms), ensure_ascii=False)
    remedy = f"scale={formula} to let the spread change"
    if groups and not covariates.strata:
        remedy += f', or strata="{groups[0]}" to give each value its own transformation'
    return (
        f"The slopes of {quoted(terms)} differ between the cut points. If they rise or fall "
        f"steadily in plot(), try {remedy}. Another link may also help: see compare_links()."
    )
