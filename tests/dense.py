"""Slow versions of the estimators, written straight from their definitions.

They share no code with the package: the distributions are SciPy's, every matrix is whole,
and derivatives of equations are numerical.
"""

import numpy as np
from scipy import stats

from benchmarks.truth import ERRORS


def jacobian(function, at, step=1e-6):
    """Central differences, with the parameter last."""
    return np.stack(
        [
            (function(at + move) - function(at - move)) / (2 * step)
            for move in np.eye(len(at)) * step
        ],
        axis=-1,
    )


class Model:
    """The data of a fit, on the solver's scale, and its parameters as one vector."""

    def __init__(self, res):
        fit, sample = res._fit.estimate, res._fit.estimate.sample
        self.x, self.time, self.cluster = (
            np.array(sample.exog),
            sample.clusters.time,
            sample.clusters.index,
        )
        self.z = np.empty((len(self.x), 0)) if sample.scale_exog is None else sample.scale_exog
        self.units = [level.index for level in sample.clusters.levels]
        self.real = np.delete(np.arange(len(sample.levels) - 1), sample.levels.seams)
        self.lower, self.upper, self.unit = (
            sample.rows.lower,
            sample.rows.upper,
            sample.clusters.unit,
        )
        # The package keeps an unused intercept between strata, and this version does not.
        place = np.searchsorted(self.real, np.arange(len(sample.levels) + 1) - 1) + 1
        place[0], place[-1] = 0, len(self.real) + 1
        self.lower, self.upper = place[self.lower], place[self.upper]
        self.floor = 0.5 if res.cov_struct.name == "ar1" and res.cov_struct.alpha is None else 0.0
        self.reported = np.concatenate([fit.transformation.intercepts[self.real], fit.slopes])
        self.offset = 0.0 if sample.offset is None else sample.offset
        self.weights = np.ones(len(self.x)) if sample.weights is None else sample.weights
        self.m, self.error = len(self.real), ERRORS[res.link]
        self.theta = np.concatenate([fit.point.intercepts[self.real], fit.slopes])
        centred = fit.estimator.uses_correlation and sample.offset is None
        self.centre = centred * self.weights @ self.z / self.weights.sum()
        self.member = self.cluster == np.arange(res.n_groups)[:, None]
        # From these parameters to the user's.
        scaling = res._fit.design.covariates.scaling
        self.to_user = np.eye(len(self.theta))
        self.to_user[self.m :, self.m :] = scaling.transform
        self.to_user[: self.m, self.m :] = scaling.centre @ scaling.transform

    def eta(self, theta):
        return self.x @ theta[self.m :][: self.x.shape[1]] + self.offset

    def sigma(self, theta):
        return np.exp(self.z @ theta[self.m + self.x.shape[1] :])

    def row_scores(self, theta):
        """Return g (n, m) and psi (n,), weighted."""
        z = np.r_[-np.inf, theta[: self.m], np.inf] - self.eta(theta)[:, None]
        z /= self.sigma(theta)[:, None]
        rows, density = np.arange(len(z)), np.pad(self.error.pdf(z[:, 1:-1]), ((0, 0), (1, 1)))
        low, high = z[rows, self.lower], z[rows, self.upper]
        probability = np.where(
            low > 0,
            self.error.sf(low) - self.error.sf(high),
            self.error.cdf(high) - self.error.cdf(low),
        )
        g = np.zeros(z.shape)
        g[rows, self.upper], g[rows, self.lower] = (
            density[rows, self.upper],
            -density[rows, self.lower],
        )
        g *= (self.weights / probability / self.sigma(theta))[:, None]
        return g[:, 1:-1], -g.sum(axis=1)

    def residual_equations(self, multipliers):
        """The clusters' sums of (g, w psi), as a function of the parameters."""

        def equations(theta):
            g, psi = self.row_scores(theta)
            u = -(g * (theta[: self.m] - self.eta(theta)[:, None])).sum(axis=1)
            return self.member @ np.hstack(
                [g, multipliers * psi[:, None], (self.z - self.centre) * u[:, None]]
            )

        return equations

    def correlation(self, name, alpha):
        """K over all rows."""
        same = [units[:, None] == units for units in self.units]
        if name == "nested":
            return np.tensordot(alpha, same, 1) + (1 - alpha.sum()) * np.eye(len(self.time))
        if name == "unstructured":
            visit = np.unique(self.time, return_inverse=True)[1]
            within = alpha[np.ix_(visit, visit)]
        elif name == "ar1":
            time = np.cumsum(np.maximum(np.diff(self.time, prepend=0) / self.unit, self.floor))
            within = alpha ** np.abs(time[:, None] - time)
        elif name == "serial":
            gaps, (a, b, phi) = np.abs(self.time[:, None] - self.time) / self.unit, alpha
            within = a + b * phi**gaps + (1 - a - b) * np.eye(len(gaps))
        else:
            within = alpha + (1 - alpha) * np.eye(len(self.time))
        return within * same[-1]

    def repolr(self, theta, name, alpha, cuts=None):
        """Return each cluster's U (N, m + p) and M (N, m + p, m + p), through K (x) C.

        With other ``cuts`` than the intercepts, only M means anything.
        """
        cuts = theta[: self.m] if cuts is None else cuts
        mu = stats.logistic.cdf(cuts - self.eta(theta)[:, None])
        z = np.arange(1, len(cuts) + 1) >= self.upper[:, None]
        c, k = np.exp(-np.abs(cuts[:, None] - cuts) / 2), self.correlation(name, alpha)
        scores, information = [], []
        for rows in self.member:
            variance = (mu[rows] * (1 - mu[rows])).ravel()
            design = np.hstack(
                [
                    np.tile(np.eye(len(cuts)), (rows.sum(), 1)),
                    -np.repeat(self.x[rows], len(cuts), axis=0),
                ]
            )
            derivative = variance[:, None] * design
            covariance = np.kron(k[np.ix_(rows, rows)], c) * np.sqrt(np.outer(variance, variance))
            weighted = np.linalg.solve(covariance, derivative).T
            scores.append(weighted @ (z[rows] - mu[rows]).ravel())
            information.append(weighted @ derivative)
        return np.array(scores), np.array(information)

    def sandwich(self, scores, bread):
        """The user's covariance, from the clusters' scores and minus the Jacobian."""
        influence = self.to_user @ np.linalg.solve(bread, scores.T)
        return influence @ influence.T

    def corrected(self, scores, breads):
        """The slopes' covariance with Mancl and DeRouen's correction, from each cluster's bread."""
        m, total = self.m, breads.sum(axis=0)
        right = np.vstack([-np.linalg.solve(total[:m, :m], total[:m, m:]), np.eye(len(total) - m)])
        left = np.vstack(
            [-np.linalg.solve(total[:m, :m].T, total[m:, :m].T), np.eye(len(total) - m)]
        )
        moves = np.linalg.solve(left.T @ (total - breads) @ right, (scores @ left)[..., None])[
            ..., 0
        ]
        moves = moves @ self.to_user[m:, m:].T
        return moves.T @ moves


def check_equations(res, model, equations, rtol=1e-5):
    """Assert that a fit solves these cluster equations, and has their sandwiches.

    The reported intercepts solve the likelihood's equations with weights inv(K) 1, and their
    sandwich is that of both sets of equations stacked.
    """
    m, structure, row_sums = model.m, res.cov_struct, np.ones(len(model.x))
    if structure.name != "independence":
        k = model.correlation(structure.name, res._fit.estimate.alpha)
        row_sums = np.linalg.solve(k, row_sums)
        means = model.member.T @ (model.member @ row_sums / model.member.sum(axis=1))
        row_sums = np.maximum(row_sums, 0.01 * means)

    def stacked(both):
        g = model.row_scores(np.r_[both[-m:], both[m:-m]])[0]
        return np.hstack([equations(both[:-m]), model.member @ (g * row_sums[:, None])])

    both = np.r_[model.theta, model.reported[:m]]
    scores, breads = stacked(both), -jacobian(stacked, both)
    influence = np.linalg.solve(breads.sum(axis=0), scores.T)
    np.testing.assert_allclose(influence.sum(axis=1), 0, atol=1e-7)
    shift = res.intercepts - (model.to_user @ model.reported)[:m]  # The offset's centre.
    np.testing.assert_allclose(np.ptp(shift), 0, atol=1e-10)
    influence = model.to_user @ np.vstack([influence[-m:], influence[m:-m]])
    check_covariances(
        res, model, scores[:, :-m], breads[:, :-m, :-m], rtol, influence @ influence.T
    )


def check_covariances(res, model, scores, breads, rtol, expected=None):
    expected = model.sandwich(scores, breads.sum(axis=0)) if expected is None else expected
    np.testing.assert_allclose(res.cov_params(intercepts=True), expected, rtol=rtol, atol=rtol / 10)
    np.testing.assert_allclose(res.intercepts_bse**2, np.diag(expected)[: model.m], rtol=rtol)
    corrected = res.get_robustcov_results("bias_reduced").cov_params()
    np.testing.assert_allclose(
        corrected, model.corrected(scores, breads), rtol=rtol, atol=rtol / 100
    )
