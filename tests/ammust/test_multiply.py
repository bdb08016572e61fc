"""Products with the covariance, and the linear form of the magnitude."""

import numpy as np
import pytest

import ammust as am
from ammust.arrays import complex_normal
from ammust.statistics.moments import Mixture
from ammust.statistics.replicas import Replicas

SPACE = am.Space(coil=2, y=3, x=4)
NOISE = am.CoilCovariance([[2, 0.5j], [-0.5j, 1]], "image", [[0.6, 0.2], [0.2, -0.3j]])
MEAN = complex_normal(np.random.default_rng(0), SPACE.shape)
ARRAYS = complex_normal(np.random.default_rng(1), (5, *SPACE.shape))
CHAINS = [am.GaussianSmoothing(SPACE, {"y": width}) for width in (1.0, 2.0)]


@pytest.fixture(scope="module")
def replicas():
    noise = NOISE.sample(SPACE, 40_000, np.random.default_rng(2))
    return Replicas(SPACE, MEAN + CHAINS[0].apply(noise))


def test_products_equal_those_of_the_matrix_in_the_precision_given(replicas):
    parts = [am.propagate(chain, NOISE) for chain in CHAINS]
    gamma = NOISE.to_sparse(SPACE)
    one, other = ((each.to_sparse() @ gamma @ each.to_sparse().T).toarray() for each in CHAINS)
    for moments, matrix in [
        (parts[0], one),
        (Mixture(parts, [1, 3]), (one + 3 * other) / 4),
        (replicas, np.cov(SPACE.to_vector(replicas.draws).T)),
    ]:
        expected = SPACE.from_vector(SPACE.to_vector(ARRAYS) @ matrix)
        np.testing.assert_allclose(moments.multiply(ARRAYS), expected, atol=1e-10)
        assert moments.multiply(ARRAYS.astype(np.complex64)).dtype == np.complex64


def test_the_slope_of_the_magnitude_is_that_of_replicas(replicas):
    exact = Mixture([am.propagate(CHAINS[0], NOISE, output_mean=MEAN)], [1]).magnitudes
    linear = (exact.slope.conj() * replicas.draws).real
    np.testing.assert_allclose(exact.explained, linear.var(axis=0), rtol=0.03)
    for ours, sampled in zip(exact, replicas.magnitudes, strict=True):
        np.testing.assert_allclose(ours, sampled, atol=0.03)
