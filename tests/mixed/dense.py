"""The model with random effects, written straight from its definition and in the user's units.

It shares no code with the package. Every cluster is integrated over one fixed, fine grid, and
derivatives are numerical. The parameters are the intercepts, the slopes, and the lower triangle of
the Cholesky factor of the effects' covariance.
"""

from functools import cached_property

import numpy as np
from scipy import special

from benchmarks.truth import ERRORS
from tests.dense import jacobian


class Model:
    """The rows of a fit: ``x`` are its covariates' columns, and ``z`` that of any random slope."""

    def __init__(self, res, data, x, z=None, offset=None, flag=None, step=0.2):
        self.x, self.z, self.offset, self.flag = x, z, offset, flag
        # SciPy's distributions check their arguments, which is most of the time on a large grid.
        self.data, self.F = data, special.expit if res.link == "logit" else ERRORS[res.link].cdf
        self.values = np.array([one for one in res.levels if not isinstance(one, str)], float)
        self.hidden_below = isinstance(res.levels[0], str)
        self.m, self.p, self.q = len(res.intercepts), len(x), 1 + bool(z)
        root = np.linalg.cholesky(res.cov_re.to_numpy())[np.tril_indices(self.q)]
        self.theta = np.concatenate([res.intercepts, res.params[x], root])
        axis = np.arange(-6.6, 6.61, step)
        grid = np.array(np.meshgrid(*[axis] * self.q)).reshape(self.q, -1)
        self.u = grid[:, np.linalg.norm(grid, axis=0) < 6.7]
        self.prior = special.softmax(-(self.u**2).sum(axis=0) / 2)

    def root(self, theta):
        root = np.zeros((self.q, self.q))
        root[np.tril_indices(self.q)] = theta[self.m + self.p :]
        return root

    def eta(self, theta, rows):
        """Each row's linear predictor at each point of the grid."""
        eta = rows[self.x].to_numpy(float) @ theta[self.m : self.m + self.p]
        eta = eta + (rows[self.offset].to_numpy() if self.offset else 0.0)
        z = np.column_stack([np.ones(len(rows)), *([rows[self.z]] if self.z else [])])
        return eta[:, None] + z @ self.root(theta) @ self.u

    def joint(self, theta, rows):
        """The probability of each cluster's outcomes together with each point of the grid."""
        level = np.searchsorted(self.values, rows["y"]) + self.hidden_below
        if self.flag:
            level = np.where(rows[self.flag] < 0, 0, level)
        ends, eta = np.r_[-np.inf, theta[: self.m], np.inf], self.eta(theta, rows)
        with np.errstate(all="ignore"):
            upper, lower = (self.F(ends[at, None] - eta) for at in (level + 1, level))
        ids = rows["id"].to_numpy()
        return (
            np.array([(upper - lower)[ids == one].prod(axis=0) for one in np.unique(ids)])
            * self.prior
        )

    def loglikes(self, theta):
        return np.log(self.joint(theta, self.data).sum(axis=1))

    @cached_property
    def scores(self):
        return jacobian(self.loglikes, self.theta, 1e-5)

    @cached_property
    def covariance(self):
        """The inverse of minus the log-likelihood's second differences."""
        moves, size = np.eye(len(self.theta)) * 1e-3, len(self.theta)

        def bend(move):
            ends = (self.loglikes(self.theta + side * move).sum() for side in (-1, 1))
            return (2 * top - sum(ends)) / 1e-6

        top, information = self.loglikes(self.theta).sum(), np.zeros((size, size))
        own = [bend(move) for move in moves]
        for a in range(size):
            for b in range(a):
                information[a, b] = (bend(moves[a] + moves[b]) - own[a] - own[b]) / 2
        return np.linalg.inv(information + information.T + np.diag(own))

    @property
    def sandwich(self):
        return self.covariance @ self.scores.T @ self.scores @ self.covariance

    def weights(self, theta, new, history=None):
        """The weight of each point of the grid for each new row: the prior, or its posterior."""
        if history is None:
            return np.tile(self.prior, (len(new), 1))
        joint = self.joint(theta, history)[np.searchsorted(np.unique(history["id"]), new["id"])]
        return joint / joint.sum(axis=1, keepdims=True)

    def cdf(self, theta, new, history=None):
        """Each new row's CDF at every level but the last."""
        with np.errstate(all="ignore"):
            each = self.F(theta[: self.m, None, None] - self.eta(theta, new))
        return (each * self.weights(theta, new, history)).sum(axis=2).T

    def mean(self, theta, new, history=None):
        return np.diff(self.cdf(theta, new, history), prepend=0, append=1) @ self.values

    def errors(self, function, covariance=None):
        """The delta method's standard errors of a function of the parameters."""
        gradient = jacobian(function, self.theta, 1e-5)
        covariance = self.covariance if covariance is None else covariance
        return np.sqrt(np.einsum("...a,ab,...b->...", gradient, covariance, gradient))
