import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee.cov_struct import STRUCTURES
from tests import dense
from tests.helpers import fit, study


@pytest.fixture(scope="module")
def res():
    return fit(study().sample(frac=0.8, random_state=0), cov_struct="ar1")


@pytest.mark.parametrize("name", ["exchangeable", "ar1"])
@pytest.mark.parametrize("alpha", [0.0, 0.4, 0.95])
def test_every_form_of_the_inverse(res, name, alpha):
    structure, clusters = STRUCTURES[name](), res._fit.estimate.sample.clusters
    inverse = np.linalg.inv(dense.Model(res).correlation(name, alpha))
    assert_allclose(structure.inverse(clusters, alpha)(np.eye(len(inverse))), inverse, atol=1e-10)
    pairs = structure.pairs(clusters)
    assert_allclose(pairs.matrix(pairs.entries(alpha)).toarray(), inverse, atol=1e-10)
    parts = [
        part.sets.T.toarray() * part.weight(alpha, part.keys) @ part.sets.toarray()
        for part in structure.components(clusters)
    ]
    assert_allclose(sum(parts), inverse, atol=1e-10)


def test_unstructured_inverse(res):
    alpha = np.corrcoef(np.random.default_rng(0).normal(size=(6, 12)))
    inverse = np.linalg.inv(dense.Model(res).correlation("unstructured", alpha))
    structure, clusters = STRUCTURES["unstructured"](), res._fit.estimate.sample.clusters
    assert_allclose(structure.inverse(clusters, alpha)(np.eye(len(inverse))), inverse, atol=1e-10)


def test_unstructured_keeps_a_pattern_that_no_line_fits():
    data = study(3000, visits=4)
    truth = np.array(
        [[1, 0.2, 0.7, 0.1], [0.2, 1, 0.3, 0.6], [0.7, 0.3, 1, -0.1], [0.1, 0.6, -0.1, 1]]
    )
    data["y"] = (
        data["x"] + np.random.default_rng(0).multivariate_normal(np.zeros(4), truth, 3000).ravel()
    )
    assert_allclose(
        fit(data, cov_struct="unstructured", link="probit").cov_struct.dep_params, truth, atol=0.05
    )


def test_moment_estimates_recover_the_truth_at_unequal_gaps():
    data = study(6000, visits=6, structure="ar1", link="probit", transform="identity").sample(
        frac=0.6, random_state=0
    )
    options = {"formula": "y ~ x + t", "link": "probit"}
    assert fit(data, cov_struct="ar1", **options).cov_struct.dep_params == pytest.approx(
        0.7, abs=0.015
    )
    expected = 0.7 ** np.abs(np.subtract.outer(range(6), range(6)))
    assert_allclose(
        fit(data, cov_struct="unstructured", **options).cov_struct.dep_params, expected, atol=0.06
    )
