"""The grid's questions of the rank ICC and concordance."""

import numpy as np

from tests.describing import dense
from tests.pairings.by_hand import Distribution, number
from tests.pairings.questions import close, question


def outcomes(model, res, rows):
    """Return the outcomes as the fit has them, with a censored one just under its limit."""
    values = np.array([number(one) for one in res.model.endog])
    return values - 1e-6 * (rows["flag"].to_numpy() < 0) if "limit" in model else values


def same_stratum(model, rows):
    return dense.same(rows["lab"]) if "strata" in model else True


def assert_within_intervals(table):
    assert (table["ci_lower"] < table["estimate"]).all()
    assert (table["estimate"] < table["ci_upper"]).all()


@question("rank_icc", {"visit_weights": "weights that change from visit to visit"})
def rank_icc(model):
    table, expected = model.res.rank_icc(), []
    for res, rows in zip(model.fits, model.row_sets, strict=True):
        fitted = Distribution(model, res, rows)
        order = np.sign(np.round(outcomes(model, res, rows)[:, None] - fitted.values, 9))
        residuals = (fitted.masses() * order).sum(axis=1)
        levels = {"site": rows["id"], "id": rows.index}
        expected.append([dense.icc(residuals, rows[k], levels[k], rows["w"]) for k in table.index])
    assert len(table) == (2 if model.cluster == "site" else 1)
    close(table["estimate"], np.mean(expected, axis=0))
    assert_within_intervals(table)


@question("concordance")
def concordance(model):
    table, expected = model.res.concordance(), []
    for res, rows in zip(model.fits, model.row_sets, strict=True):
        eta, y = Distribution(model, res, rows).linear.round(9), outcomes(model, res, rows)
        w, together = rows["w"].to_numpy(), same_stratum(model, rows)
        c = dense.c_index(eta, y, w, together)
        rho = dense.correlation(*(dense.mid_ranks(one, w, together) for one in (eta, y)), w)
        expected.append([c, 2 * c - 1, rho])
    close(table["estimate"], np.mean(expected, axis=0))
    assert_within_intervals(table)


@question("concordance", {"bias_corrected": "cannot repeat the bias correction"}, share=0.15)
def cross_validated_concordance(model):
    """tests/describing holds the folds to refits by hand."""
    held_out, fitted = model.res.concordance(4), model.res.concordance()
    change = np.abs(held_out["estimate"] - fitted["estimate"])
    assert (change > 0).all() and (change < 4 * held_out["se"]).all()
    assert_within_intervals(held_out)
