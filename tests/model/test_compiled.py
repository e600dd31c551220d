"""The compiled loops against NumPy's own functions."""

import numpy as np
import pytest

from local_torch import compiled

EXPONENTS = -np.r_[0, np.geomspace(1e-9, 40, 2001)][None]


def correlation(name, exponents, alpha=1.0):
    values, slopes = exponents.copy(), np.empty_like(exponents)
    compiled.correlate(getattr(compiled, name.upper()), alpha, values[0], slopes[0])
    return values, slopes


@pytest.mark.parametrize("alpha", [0.3, 1.7, 200.0])
def test_the_rational_quadratic_is_exact_to_rounding(alpha):
    values, slopes = correlation("rq", EXPONENTS, alpha)
    logarithm = np.log1p(-EXPONENTS / alpha)
    np.testing.assert_allclose(values, np.exp(-alpha * logarithm), rtol=1e-15 * (20 + alpha))
    np.testing.assert_allclose(slopes, np.exp(-(alpha + 1) * logarithm), rtol=1e-15 * (20 + alpha))


def test_the_exponential_is_exact_to_rounding():
    values, _ = correlation("se", EXPONENTS)
    np.testing.assert_allclose(values, np.exp(EXPONENTS), rtol=5e-16)


@pytest.mark.parametrize("name", ["se", "matern12", "matern32", "matern52", "rq"])
def test_far_points_are_uncorrelated_and_nan_stays_nan(name):
    values, slopes = correlation(name, np.array([[-1e300, np.nan]]))
    assert 0 <= values[0, 0] < 1e-18 and np.isnan(values[0, 1]) and abs(slopes[0, 0]) < 1e-18
