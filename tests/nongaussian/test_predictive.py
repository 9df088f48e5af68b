"""Moments and quantiles of an observation with a normal signal, against sums over a fine grid."""

import numpy as np
import pytest
from scipy import special, stats

from jssm.nongaussian.predictive import Predictive

Z = np.linspace(-9, 9, 40_001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
GIVEN = {
    "poisson": lambda s, k: stats.poisson(k * np.exp(s)),
    "binomial": lambda s, k: stats.binom(int(k), special.expit(s)),
    "negative_binomial": lambda s, k: stats.nbinom(k, k / (k + np.exp(s))),
    "gamma": lambda s, k: stats.gamma(k, scale=np.exp(s) / k),
    "student_t": lambda s, k: stats.t(k, s, 0.1),
}


@pytest.mark.parametrize("family", GIVEN)
@pytest.mark.parametrize(("mean", "sd", "size"), [(-2, 1.5, 3), (1, 0.0, 5), (7, 0.4, 900)])
def test_moments_and_quantiles(family, mean, sd, size):
    found = Predictive(*(np.full((1, 1), x, float) for x in (mean, sd, size, 0.01)), (family,))
    given = GIVEN[family](mean + sd * Z, size)
    centre = WEIGHTS @ given.mean()
    spread = np.sqrt(WEIGHTS @ (given.var() + (given.mean() - centre) ** 2))
    np.testing.assert_allclose(np.ravel(found.moments()), [centre, spread], rtol=1e-6)
    for probability in 0.01, 0.5, 0.975:
        y = found.at(stats.norm.ppf(probability)).item()
        if family in ("gamma", "student_t"):
            np.testing.assert_allclose(WEIGHTS @ given.cdf(y), probability, rtol=1e-5)
        else:
            assert WEIGHTS @ given.cdf(y - 1) < probability <= WEIGHTS @ given.cdf(y)


def test_huge_negative_binomial_counts_have_the_quantiles_of_their_gamma_mixing():
    arrays = [np.full((1, 1), x, float) for x in (45, 0.5, 3, 0)]
    y = Predictive(*arrays, ("negative_binomial",)).at(stats.norm.ppf(0.9)).item()
    np.testing.assert_allclose(WEIGHTS @ GIVEN["gamma"](45 + 0.5 * Z, 3).cdf(y), 0.9, rtol=1e-7)


def test_an_unidentified_signal_gets_the_whole_range():
    arrays = (np.full((1, 3), x) for x in (np.nan, np.inf, 4.0, 1.0))
    found = Predictive(*arrays, ("poisson", "binomial", "student_t"))
    assert found.at(-2).tolist() == [[0, 0, -np.inf]]
    assert found.at(2).tolist() == [[np.inf, 4, np.inf]]
    assert np.isnan(found.at(0)).all() and np.isinf(found.moments()[1]).all()
