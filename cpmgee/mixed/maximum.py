"""The maximum of the likelihood with random effects, with as many nodes as it takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cpmgee import limits
from cpmgee.arrays import Array, largest
from cpmgee.core import maximum, threads
from cpmgee.core.links import Link
from cpmgee.core.newton import Control, ordered_fraction
from cpmgee.core.sample import Sample
from cpmgee.mixed.information import Information
from cpmgee.mixed.likelihood import Integrated
from cpmgee.mixed.panels import Layout
from cpmgee.mixed.posterior import Parameters, root_entries
from cpmgee.mixed.quadrature import node_counts, rule_for
from cpmgee.mixed.start import carried_over, starting_values

#: The nodes are enough once more of them move no estimate by this share of its standard error,
#: and no standard error by this share of itself.
_SETTLED = 0.05, 0.001
#: While the rows times the nodes are this few, it goes on to the stricter standard.
_FEW_CELLS, _WELL_SETTLED = 100_000, (0.001, 0.0001)
#: The step under which an iteration ends: in a large fit while the nodes may yet rise, in one at
#: the last, and in a small one. The standard errors are of the point before that step.
_PASSING, _ROUGH, _FINE = 1e-3, 3e-4, 1e-5
#: A step that promises less log-likelihood than this has nothing left to gain.
_FLAT, _FLAT_IF_SEPARATED = 1e-11, 1e-5
#: From this many rows it pays to start with three nodes.
_MANY_ROWS = 20_000
#: A large fit starts from one to about this many of its rows.
_COARSE_ROWS = 10_000
#: How often to halve a step, and to lose likelihood, before trying more nodes.
_HALVINGS, _MOST_FALLS = 8, 4
#: With how many numbers of nodes to run out of steps, before giving up.
_MOST_FAILURES = 3
#: An effect whose standard deviation passes this on the latent scale is taken to be infinite.
_LARGEST_SD = 1000.0
#: And one under this is taken to be 0.
ZERO_SD = 1e-3


@dataclass(frozen=True)
class Maximum:
    """Where the iteration stopped, on the solver's scale.

    Attributes
    ----------
    parameters : Parameters
    loglike : float
    nodes : int
        For each effect.
    covariance : (p + r, p + r)
        The inverse information's block for the slopes and Lambda; NaN if it is not positive.
    converged : bool
    n_steps : int
    drift : (2,) or None
        How far the last rise in the nodes moved an estimate, in standard errors, and an error,
        as a share of itself. None if the nodes were given.
    separation_direction : (p,) or None
        Under separation, the direction in which the slopes run off.
    """

    parameters: Parameters
    loglike: float
    nodes: int
    covariance: Array
    converged: bool
    n_steps: int
    drift: Array | None = None
    separation_direction: Array | None = None

    @property
    def settled(self) -> bool:
        """Whether the last rise in the nodes changed next to nothing."""
        return self.drift is not None and bool((self.drift < _SETTLED).all())

    @property
    def has_run_off(self) -> bool:
        """Whether the effects' variance is on its way to infinity."""
        return largest(self.parameters.root) > _LARGEST_SD


def maximize(
    sample: Sample, link: Link, effect_exog: Array, nodes: int | None, maxiter: int
) -> tuple[Sample, Maximum]:
    """Fit, and return the sample too, less any level between detection limits that has no mass.

    ``effect_exog`` is z, (q, n). Raises `numpy.linalg.LinAlgError` if the information is singular.
    """
    # Trial steps may overflow; the search rejects those.
    with np.errstate(all="ignore"), threads.own_cores(len(sample.rank)):
        while True:
            found = _raise_nodes(_Search(sample, link, effect_exog, maxiter), nodes)
            if not (emptied := sample.levels.emptied(found.parameters.intercepts)).any():
                return sample, found
            sample = sample.without_levels(emptied)


def _raise_nodes(search: _Search, nodes: int | None) -> Maximum:
    """Come near with few nodes, then use those given, or more and more until nothing changes."""
    layout = search.layout
    search.approach(min(5, nodes or 5))
    if nodes is not None:
        search.climb(nodes, _FINE, patient=True)
        return search.result()
    found = None
    for count in node_counts(search.link, layout.n_effects):
        cheap = search.cells(count) <= _FEW_CELLS
        if found and found.settled and not cheap:
            break
        if found and search.cells(count) > limits.QUADRATURE_CELLS.most:
            break
        search.climb(count, _FINE if cheap else _PASSING)
        before, found = found, search.result()
        found = replace(found, drift=(drift := _drift(before, found)))
        if (drift < _WELL_SETTLED).all() or found.has_run_off or search.has_failed:
            break
    assert found is not None
    if found.converged and search.last_step > _ROUGH:
        search.climb(found.nodes, _ROUGH)
        return replace(search.result(), drift=found.drift)
    return found


def _drift(before: Maximum | None, after: Maximum) -> Array:
    """Return `Maximum.drift`."""
    if before is None or not (before.converged and after.converged):
        return np.full(2, np.inf)
    watched = _watched(after)
    old, new = (np.sqrt(np.diag(watched @ one.covariance @ watched.T)) for one in (before, after))
    step = (after.parameters.vector - before.parameters.vector)[after.parameters.n_intercepts :]
    return np.array([largest(watched @ step / new), largest(old / new - 1)])


def _watched(found: Maximum) -> Array:
    """Return the gradients, (k, p + r), of the slopes and of each effect's SD that is not 0.

    Under separation the slopes are left out, since some are infinite.
    """
    root, width = found.parameters.root, len(found.parameters.slopes)
    rows, columns = root_entries(len(root))
    sd = np.linalg.norm(root, axis=1)
    varying = np.flatnonzero(sd > ZERO_SD)
    by_root = (varying[:, None] == rows) * root[rows, columns] / sd[varying, None]
    slopes = np.eye(width if found.separation_direction is None else 0, len(found.covariance))
    return np.vstack([slopes, np.pad(by_root, ((0, 0), (width, 0)))])


def _coarse_fit(sample: Sample, link: Link, effect_exog: Array) -> Parameters | None:
    """Fit some of the clusters, unless that saves little, fails, or could find another maximum."""
    count = len(sample.clusters)
    stride = min(len(sample.rank) // _COARSE_ROWS, count // max(1000, 100 * sample.n_slopes))
    if stride < 4 or not link.concave or sample.status.any():
        return None
    chosen = np.arange(0, count, stride)
    some, own = sample.resample(chosen), effect_exog[:, sample.clusters.take(chosen)[1]]
    # The whole sample's covariates are orthonormal, and a rare one may be missing here.
    if (
        len(some.levels) < 2
        or (np.linalg.eigvalsh(some.exog.T @ some.exog) < own.shape[1] / 2).any()
    ):
        return None
    try:
        search = _Search(some, link, own, 12)
        search.climb(5, 0.003)
        found = search.result()
    except np.linalg.LinAlgError:
        return None
    sound = found.converged and found.separation_direction is None
    # A start on the boundary would be a saddle if the whole sample's maximum were not there too.
    return (
        found.parameters if sound and np.abs(np.diag(found.parameters.root)).min() > 0.2 else None
    )


class _Search:
    """Newton's method, which moves every cluster's nodes at each step."""

    def __init__(self, sample: Sample, link: Link, effect_exog: Array, maxiter: int) -> None:
        self.layout = Layout.of(sample.rows, sample.clusters, effect_exog)
        self.link, self._maxiter, self._separation = link, maxiter, None
        coarse = _coarse_fit(sample, link, effect_exog)
        self._is_near = coarse is not None
        if coarse is not None:
            self._parameters = carried_over(sample, link, effect_exog, coarse)
        else:
            plain = maximum.maximize(sample.rows, link, Control(tol=1e-2, for_errors=False))
            self._separation = plain.separation_direction
            if self._separation is not None:  # So far out, rounding would swamp the other slopes.
                plain = maximum.maximize(sample.rows, link, Control(4, 1e-2, for_errors=False))
            self._parameters = starting_values(sample, link, effect_exog, plain.point)
        self._modes: Array | None = None
        self._columns: Array | None = None
        self._information: Information | None = None
        self._n_steps = self._n_failures = 0

    @property
    def has_failed(self) -> bool:
        """Whether it has run out of steps so often that more nodes will not help."""
        return self._n_failures >= _MOST_FAILURES

    def cells(self, nodes: int) -> int:
        """Return the rows times the nodes, given the nodes for each effect."""
        return len(self.layout.rows) * nodes**self.layout.n_effects

    def approach(self, nodes: int) -> None:
        """Come near the maximum with few nodes."""
        if len(self.layout.rows) >= _MANY_ROWS and not self._is_near:
            self.climb(3, 0.1)
        self.climb(nodes, 0.1 if self._is_near else 0.03)

    def climb(self, nodes: int, tol: float, patient: bool = False) -> None:
        """Go on with this many nodes for each effect, until a step is under ``tol``.

        Unless ``patient``, it stops if steps keep losing likelihood: the nodes are then too few.
        """
        self._nodes, self._converged, self._information = nodes, False, None
        self._rule = rule_for(nodes, self.layout.n_effects)
        here: Integrated | None = self._at(self._parameters)
        falls = 0
        for _ in range(self._maxiter):
            if here is None or falls == _MOST_FALLS:
                return
            self._parameters, self._modes = here.parameters, here.modes
            self._loglike, gradient = here.loglike, here.gradient
            self._information, damped = here.information()
            del here  # It is as large as the next one.
            (step,), _, positive = self._information.solve(gradient[None], 1e-4)
            gain, self._n_steps = gradient @ step, self._n_steps + 1
            if positive and not damped and self._is_last(step, gain, tol):
                self._parameters, self._converged = self._parameters.moved(step), True
                self._loglike += gain / 2
                return
            if largest(self._parameters.root) > _LARGEST_SD:
                return
            here = self._line_search(self._information, gradient, step)
            if here and not patient and here.loglike < self._loglike - 1e-5:
                falls += 1
        self._n_failures += 1

    def result(self) -> Maximum:
        """Return where it stands, with the covariance there."""
        assert self._information is not None
        try:
            self._columns, covariance = self._information.slope_columns(1e-6, self._columns)
        except np.linalg.LinAlgError:
            self._columns, self._converged = None, False
            covariance = np.full(self._information.complete.slope_block.shape, np.nan)
        state = self._converged, self._n_steps, None, self._separation
        return Maximum(self._parameters, self._loglike, self._nodes, covariance, *state)

    def _at(self, parameters: Parameters) -> Integrated:
        return Integrated.at(self.layout, self.link, self._rule, parameters, self._modes)

    def _is_last(self, step: Array, gain: float, tol: float) -> bool:
        """Say whether a step can be taken unseen. One intercept has little bearing on the rest."""
        at, count = self._parameters, self._parameters.n_intercepts
        intercepts, others = np.split(step / (1 + np.abs(at.vector)), [count])
        flat = gain < (_FLAT if self._separation is None else _FLAT_IF_SEPARATED)
        in_order = ordered_fraction(self.layout.rows, at.intercepts, 2 * step[:count]) == 1
        self.last_step = 0.0 if flat else max(largest(intercepts) / 10, largest(others))
        return self.last_step < tol and in_order

    def _line_search(
        self, information: Information, gradient: Array, step: Array
    ) -> Integrated | None:
        """Halve a step until the likelihood rises.

        The gradient is the integral of the scores, and not quite the derivative of the integral as
        the nodes move. So a step that makes it smaller may lose what the quadrature gets wrong.
        """

        def size(gradient: Array) -> float:
            return gradient @ information.solve_complete(gradient[None])[0]

        at, count = self._parameters, self._parameters.n_intercepts
        fraction = 1 / max(1.0, largest(step[count:]) / (1 + largest(at.vector[count:])))
        fraction *= ordered_fraction(self.layout.rows, at.intercepts, fraction * step[:count])
        for _ in range(_HALVINGS):
            ahead = self._at(at.moved(fraction * step))
            fall = self._loglike - ahead.loglike
            if fall < 1e-12 * abs(self._loglike):
                return ahead
            slight = fall < 1e-3 * self.layout.n_clusters
            if slight and size(ahead.gradient) < size(gradient) * (1 - fraction / 2):
                return ahead
            fraction /= 2
        return None
