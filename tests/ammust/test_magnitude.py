import numpy as np
import pytest
from scipy import stats

import ammust as am
from ammust.statistics.magnitude import MagnitudeMoments
from tests.support import random_complex, random_covariance

PAIR = am.Space(x=2)


def pair_of_voxels(covariance, mean):
    return am.propagate(am.Diagonal(PAIR, 1), am.MatrixCovariance(covariance, "image"), mean)


@pytest.mark.parametrize("pseudo", [None, np.array(0j)], ids=["closed form", "integral"])
@pytest.mark.parametrize("snr", [0, 0.5, 1, 2, 5, 20])
def test_circular_magnitude_is_rician(snr, pseudo):
    moments = MagnitudeMoments.of(np.array(3 * snr * np.exp(0.7j)), np.array(18.0), pseudo)
    assert moments.mean == pytest.approx(stats.rice.mean(snr, scale=3), rel=1e-7)
    assert moments.variance == pytest.approx(stats.rice.var(snr, scale=3), rel=1e-5)


def test_the_closed_form_has_the_slope_and_curvature_of_the_integral():
    mean, variance = np.array([0, 0.3j, 1 - 2j, -7]), np.array([1, 2, 3, 4.0])
    closed, integral = (MagnitudeMoments.of(mean, variance, p) for p in (None, 0j * mean))
    for name in ("slope", "bend", "twist"):
        np.testing.assert_allclose(getattr(closed, name), getattr(integral, name), atol=1e-6)


@pytest.mark.parametrize("snr", [60, 99, 101, 1e4, 1e9])
def test_high_snr_follows_the_expansion(snr):
    moments = MagnitudeMoments.of(np.array(snr + 0j), np.array(2.0), None)
    assert moments.variance == pytest.approx(1 - 0.5 / snr**2, rel=1e-4)


@pytest.mark.parametrize(
    ("snr", "magnitude", "squared"),
    [(0, 0.23, 0.25), (1, 0.37, 0.375), (2, 0.46, 0.45), (5, 0.49, 0.49)],
)
def test_known_correlations_for_a_complex_correlation_of_one_half(snr, magnitude, squared):
    result = pair_of_voxels(np.array([[2, 1], [1, 2]]), [snr, snr])
    assert float(result.correlation((0,), "mag")[1]) == pytest.approx(magnitude, abs=0.01)
    assert float(result.correlation((0,), "mag2")[1]) == pytest.approx(squared, abs=0.005)


@pytest.mark.parametrize("snr", [0, 0.7, 1.5, 3, 10])
@pytest.mark.parametrize("coupling", [0.95, -0.95, 0.8j, -0.5, "non-circular"])
def test_against_monte_carlo(snr, coupling):
    rng = np.random.default_rng(0)
    if coupling == "non-circular":
        covariance, mean = random_covariance(rng, 4, real=True), snr * random_complex(rng, 2)
    else:
        psi = np.array([[1, coupling], [np.conj(coupling), 1]])
        covariance, mean = np.block([[psi.real, -psi.imag], [psi.imag, psi.real]]), np.full(2, snr)
    draws = np.abs(
        mean + PAIR.from_vector(rng.multivariate_normal(np.zeros(4), covariance, 400_000))
    )
    result = pair_of_voxels(covariance, mean)
    for kind, values, bound in (("mag", draws, 0.02), ("mag2", draws**2, 0.01)):
        np.testing.assert_allclose(result.variance(kind), values.var(axis=0), rtol=0.02)
        np.testing.assert_allclose(
            result.correlation((0,), kind), np.corrcoef(values.T)[0], atol=bound
        )
