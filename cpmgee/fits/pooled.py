"""The record of fits to imputed data sets, and the checks that they estimate the same thing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design.covariates import Covariates, DesignRows
from cpmgee.design.likeness import unlike_terms
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.single import SingleFit
from cpmgee.inference import rubin
from cpmgee.inference.estimates import Estimates


class PooledFit:
    """Fits of one model to each of M completed data sets. It is a `Fitted`.

    Its solver's scale is the first fit's. Its variables and outcomes are all the data sets'
    together, so that a typical value does not depend on their order. ``assumed`` says how the
    imputations depart from dropout at random, if they do. ``imputed`` marks the imputed outcomes,
    in the sample's order, if they are those of missed visits.
    """

    def __init__(
        self,
        fits: Sequence[SingleFit],
        check: bool = True,
        assumed: str = "",
        imputed: Array | None = None,
    ) -> None:
        self.assumed, self.imputed = assumed, imputed
        if check:
            _check(fits)
        self.members, self.link, first = tuple(fits), fits[0].link, fits[0].covariates
        given = {one.name: getattr(first, one.name) for one in fields(Covariates)}
        given["offset_centre"] = float(np.median([one.covariates.offset_centre for one in fits]))
        self.covariates = _Stacked(**given, parts=tuple(one.covariates for one in fits))
        values = np.unique(np.concatenate([one.outcome.values for one in fits]))
        self.outcome, self.few_clusters = (
            replace(fits[0].outcome, values=values),
            fits[0].few_clusters,
        )
        # For each fit, the (p, p) matrix that takes its solver's slopes to the first fit's.
        size = np.abs(first.transform).max(axis=1, keepdims=True, initial=0.0)
        maps = (
            np.linalg.solve(first.transform / size, one.covariates.transform / size) for one in fits
        )
        self._maps = list(zip(fits, maps, strict=True))
        self.slopes = np.mean([to @ one.slopes for one, to in self._maps], axis=0)

    @property
    def footnotes(self) -> tuple[str, ...]:
        return (*self.members[0].footnotes, *filter(None, [self.assumed]))

    @cached_property
    def coefficients(self) -> Estimates:
        return self.estimates(self.covariates.transform)

    @cached_property
    def centred(self) -> PooledFit:
        scaled = [one for one in self.members if isinstance(one, Fit)]
        if not (scaled and len(centre := np.mean([one.spread_centre() for one in scaled], axis=0))):
            return self
        found = PooledFit(
            [one.recentred(centre) for one in scaled], False, self.assumed, self.imputed
        )
        found.centred = found
        return found

    def estimates(self, combinations: Array) -> Estimates:
        return rubin.pool([one.estimates(combinations @ to) for one, to in self._maps])

    def is_separated(self, combinations: Array) -> Array:
        return np.zeros(len(combinations), dtype=bool)  # Every member has converged.

    def joint(self, combinations: Array) -> tuple[Array, Any]:
        matrices, dfs = zip(*(one.joint(combinations @ to) for one, to in self._maps), strict=True)
        values = [combinations @ to @ one.slopes for one, to in self._maps]
        return rubin.joint(values, matrices, dfs)

    def each(self, rows: DesignRows | None) -> Iterator[tuple[SingleFit, DesignRows]]:
        for one in self.members:
            if rows is None:
                if not one.design.index.equals(self.members[0].design.index):
                    raise InputError(
                        "The fits have different rows, so give new rows to predict for."
                    )
                yield one, one.own_rows()
            else:
                shared, own = self.covariates, one.covariates
                exog = (shared.scaling.undo(rows.exog) - own.scaling.centre) @ own.transform
                offset = rows.offset + shared.offset_centre - own.offset_centre
                yield one, replace(rows, exog=exog, offset=offset)


@dataclass(frozen=True, kw_only=True)
class _Stacked(Covariates):
    """The first fit's covariates, with the variables of all the fits."""

    parts: tuple[Covariates, ...]

    @cached_property
    def variables(self) -> Mapping[str, pd.Series]:
        """Each variable's values in one data set after another."""
        return {
            name: pd.concat([one.variables[name] for one in self.parts], ignore_index=True)
            for name in self.parts[0].variables
        }


def _check(fits: Sequence[SingleFit]) -> None:
    """Refuse fits that do not estimate the same thing."""
    if len(fits) < 2:
        raise InputError(
            f"Pooling needs a fit to each of at least two imputed data sets, and has {len(fits)}."
        )
    first = _description(fits[0])
    for number, fit in enumerate(fits, 1):
        if not fit.converged:
            raise InputError(
                f"Fit {number} did not converge, so it cannot be pooled. Its own warning says why; "
                "leaving it out would bias the result."
            )
        for what, value in _description(fit).items():
            if value != first[what]:
                hint = " Merge any category that some data sets lack." if what == "slopes" else ""
                raise InputError(
                    f"Fits 1 and {number} differ in their {what} ({quoted(first[what], 12)}; "
                    f"against {quoted(value, 12)}). Fit one formula, with the same options, to "
                    f"every completed data set.{hint}"
                )
        if what := _unlike_options(fits[0], fit):
            raise InputError(
                f"Fits 1 and {number} differ in their {what}. Fit one formula, with the same "
                "options, to every completed data set."
            )
        if number > 1 and (terms := unlike_terms(fits[0].covariates, fit.covariates)):
            raise InputError(
                f"Fits 1 and {number} define {quoted(terms)} differently, so their slopes mean "
                "different things. Knots and centres are learnt from each data set: fix them in "
                "the formula, as in cr(x, knots=[2, 5], lower_bound=0, upper_bound=9), "
                "bs(x, knots=[2, 5], lower_bound=0, upper_bound=9) or I(x - 50), and leave out "
                "constraints='center'."
            )
    if len(sizes := sorted({len(fit.design.rows) for fit in fits})) > 1:
        warn(
            f"The fits use from {sizes[0]:,} to {sizes[-1]:,} rows. Rubin's rules are for "
            "completions of one data set, so they should all use the same rows."
        )


def _unlike_options(first: SingleFit, other: SingleFit) -> str:
    """Name an option that two fits were given differently, or return "" if there is none."""
    for name in first.design.options.keys() & other.design.options.keys():
        if first.design.options[name] != other.design.options[name]:
            return name
    if first.design.index.equals(other.design.index):
        ours, theirs = (one.sample.clusters.index[one.design.rows] for one in (first, other))
        # Imputed data may come in another order of rows, so only the sizes need agree.
        if not np.array_equal(np.sort(np.bincount(ours)), np.sort(np.bincount(theirs))):
            return "groups"
    return ""


def _description(fit: SingleFit) -> dict[str, list[Any]]:
    """Return what pooled fits must have in common."""
    outcome, covariates = fit.outcome, fit.covariates
    return {
        "random effects": fit.effects.names if isinstance(fit, MixedFit) else [],
        "outcome": [outcome.name],
        "outcome's categories": [] if outcome.categories is None else list(outcome.categories),
        "slopes": covariates.slope_names,
        "variables": list(covariates.variables),
        "strata": list(covariates.strata.labels) if covariates.strata else [],
        "levels of groups": list(fit.sample.clusters.names),
        "weights": ["none" if fit.sample.weights is None else "given"],
        "rounding or bins": [
            one for one in fit.design.notes if one.startswith("The outcomes were")
        ],
        "offset": [covariates.offset_name],
        "link": [fit.link.name],
        **_estimation(fit),
    }


def _estimation(fit: SingleFit) -> dict[str, list[Any]]:
    """Return the options of its own kind that they must share."""
    if isinstance(fit, MixedFit):
        return {"covariance type": [fit.spec.cov_type]}
    assert isinstance(fit, Fit)
    spec = fit.estimate.spec
    return {
        "working correlation": [spec.cov_struct.name],
        "method": [spec.method] if spec.cov_struct.correlated else [],
        "covariance type": [fit.cov_type.name],
        "bias correction": [fit.estimate.corrected_slopes is not None],
    }
