"""The grid's oracles: sums over a fit's printed coefficients, which share no code with it."""

import numpy as np
import pandas as pd
from scipy import special, stats

from tests.pairings.models import GRADES, LIMIT, VISITS

ERRORS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}
#: Each link's name for an effect, and that effect as a function of a shift on the latent scale.
EFFECTS = {
    "logit": ("odds_ratio", np.exp),
    "probit": ("latent_shift", np.positive),
    "cloglog": ("hazard_ratio", lambda shift: np.exp(-shift)),
    "loglog": ("reverse_hazard_ratio", np.exp),
    "cauchit": ("latent_shift", np.positive),
}
_LOWER = {count: np.tril_indices(count) for count in (1, 2)}


def number(level):
    """Return an outcome as a number: a label's rank, or just under a detection limit."""
    if isinstance(level, str):
        label = level.removeprefix("< ")
        return (GRADES.index(label) if label in GRADES else LIMIT) - 1e-6 * (label != level)
    return float(level)


def design(rows):
    """Return the columns of ``arm * t + x`` under the slopes' names."""
    columns = {"t": rows["t"], "x": rows["x"]}
    for arm in "bc":
        columns[f"arm[T.{arm}]"] = 1.0 * (rows["arm"] == arm)
        columns[f"arm[T.{arm}]:t"] = rows["t"] * (rows["arm"] == arm)
    return pd.DataFrame(columns)


class Distribution:
    """The distribution of each of some rows under one fit, from its intercepts and slopes."""

    def __init__(self, model, res, rows):
        self.res, self.theta = res, np.append(res.intercepts, res.params)
        self.root = np.empty(0)
        if model.mixed:  # The entries of a root of the effects' covariance follow the slopes.
            self.z = np.column_stack([np.ones(len(rows)), rows["t"]])[:, : len(res.cov_re)]
            self.z, self.root = (
                self.z @ res._fit.effects.transform,
                res._fit.root[_LOWER[len(res.cov_re)]],
            )
            self.theta = np.append(self.theta, self.root)
        self.exog = design(rows).reindex(columns=res.params.index, fill_value=0.0).to_numpy()
        self.scale_exog = np.outer(rows["x"], res.params.index == "scale:x")
        self.offset = rows["known"].to_numpy() if "offset" in model else 0.0
        self.values = np.array([number(one) for one in res.levels.get_level_values(-1)])
        labs = res.levels.get_level_values(0) if "strata" in model else [""] * len(self.values)
        labs = np.asarray(labs, dtype=str)
        self.is_top = np.append(labs[1:] != labs[:-1], True)
        self.possible = np.asarray(rows["lab"], str)[:, None] == labs if "strata" in model else 1

    @property
    def linear(self):
        return self.exog @ self.res.params.to_numpy() + self.offset

    def masses(self, theta=None):
        """Return each row's probability of each level, (..., rows, J), for (..., k) parameters."""
        theta = self.theta if theta is None else theta
        cuts = np.cumsum([len(self.res.intercepts), len(self.res.params)])
        intercepts, slopes, entries = np.split(theta, cuts, axis=-1)
        upper = np.full((*theta.shape[:-1], 1, len(self.values)), np.inf)
        upper[..., 0, ~self.is_top] = intercepts
        eta, sigma = slopes @ self.exog.T + self.offset, np.exp(slopes @ self.scale_exog.T)
        z = (upper - eta[..., None]) / sigma[..., None]
        with np.errstate(over="ignore"):
            cdf = self._averaged(z, entries) if len(self.root) else ERRORS[self.res.link].cdf(z)
        return (cdf - np.roll(cdf * ~self.is_top, 1, axis=-1)) * self.possible

    def _averaged(self, z, entries):
        """Return the CDF over normal effects, by a fine grid."""
        root = np.zeros((*entries.shape[:-1], self.z.shape[1], self.z.shape[1]))
        root[(..., *_LOWER[self.z.shape[1]])] = entries
        sd, u = (
            np.linalg.norm(self.z @ root, axis=-1),
            np.linspace(-6.3, 6.3, 43 if self.res.link == "logit" else 127),
        )
        weights = stats.norm.pdf(u) / stats.norm.pdf(u).sum()
        cdf = special.expit if self.res.link == "logit" else ERRORS[self.res.link].cdf  # Faster.
        return cdf(z[..., None] - sd[..., None, None] * u) @ weights

    def _covariance(self):
        """No public method has the root's covariance with the rest. tests/mixed checks it."""
        if not len(self.root):
            return self.res.cov_params(intercepts=True).to_numpy()
        fit, count, width = self.res._fit, len(self.res.intercepts), len(self.res.params)
        to_user = np.eye(len(self.theta))
        to_user[:count, count : count + width] = -fit.covariates.origin
        to_user[count : count + width, count : count + width] = fit.covariates.transform
        return fit.covariance.quadratic_form(*np.split(to_user.T, [count]))

    def of_levels(self, which, y=None):
        """Return what each level adds to the "mean", a "level", the "cdf" or "exceedance"."""
        if which == "mean":
            return self.values
        if which == "level":
            return 1.0 * np.isclose(self.values, number(y), 0, 1e-9)
        return 1.0 * ((self.values <= number(y)) == (which == "cdf"))

    def estimate(self, which, y=None):
        return self.masses() @ self.of_levels(which, y)

    def delta_method(self, which, y=None, then=lambda values: values):
        """Return a function of the rows' quantities, and its error by numerical derivatives."""
        steps = 1e-6 * np.eye(len(self.theta))
        up, down = (
            then(self.masses(self.theta + side * steps) @ self.of_levels(which, y))
            for side in (1, -1)
        )
        gradient = (up - down) / 2e-6
        variance = gradient.T @ self._covariance() @ gradient
        return then(self.estimate(which, y)), np.sqrt(np.diag(variance))


def rubin(answers):
    """Pool the estimates and errors of several fits. One fit's stay as they are."""
    estimates, errors = np.array(list(answers), dtype=float).swapaxes(0, 1)
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1) if count > 1 else 0.0
    return estimates.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0) + between)


def patients(rows):
    """Return every patient at every planned visit, with the weight of the first."""
    first = rows.sort_values("t").groupby("id").head(1)
    return first.drop(columns="t").merge(pd.DataFrame({"t": VISITS}), how="cross")


def averaged(model, cells, which, y=None):
    """Average ``predict`` over the patients, in each fit: (fits, cells).

    Each cell is a dict of the covariates that are set.
    """
    found = []
    for res, rows in zip(model.fits, model.row_sets, strict=True):
        people = patients(rows)
        values = res.predict(pd.concat([people.assign(**cell) for cell in cells]), which, y=y)
        found.append(np.average(values.to_numpy().reshape(len(cells), -1), 1, people["w"]))
    return np.array(found)


def jackknife_error(replicates):
    return np.sqrt((len(replicates) - 1) * np.var(replicates, axis=0))


def drawn(figure):
    """Return the coordinates of every line, point, bar and band of a figure, (k, 2)."""
    found = []
    for axis in figure.axes:
        found += [line.get_xydata() for line in axis.lines]
        for collection in axis.collections:
            found += [collection.get_offsets(), *(path.vertices for path in collection.get_paths())]
    return np.concatenate(found)


def assert_drawn(figure, values, along):
    """Check that a figure has a mark at each value, along the "x" or the "y" axis."""
    values, marks = np.ravel(values).astype(float), drawn(figure)[:, "xy".index(along)]
    found = np.isclose(values[np.isfinite(values), None], marks, rtol=1e-6).any(axis=1)
    assert len(found) and found.all()
