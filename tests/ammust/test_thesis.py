"""Figures from I. P. Bruce, MS thesis, Marquette University, 2011."""

import numpy as np
import pytest
from scipy.linalg import circulant

import ammust as am
from tests.support import assert_close, random_complex, random_covariance

TABLE_1 = np.array([
    [0.0863, 0.0083, 0.0112, 0.0439, 0.0013, 0.0188, -0.0282, 0.0149],
    [0.0083, 0.0149, 0.0059, 0.0184, -0.0153, 0.0002, -0.0149, 0.0046],
    [0.0112, 0.0059, 0.0779, -0.0383, 0.0186, 0.0094, -0.0003, 0.0403],
    [0.0439, 0.0184, -0.0383, 0.1342, -0.0083, 0.001, -0.0619, 0.0135],
    [0.0013, -0.0153, 0.0186, -0.0083, 0.0774, 0.0075, 0.0164, 0.0296],
    [0.0188, 0.0002, 0.0094, 0.001, 0.0075, 0.0151, 0.0051, 0.0148],
    [-0.0282, -0.0149, -0.0003, -0.0619, 0.0164, 0.0051, 0.0928, -0.0379],
    [0.0149, 0.0046, 0.0403, 0.0135, 0.0296, 0.0148, -0.0379, 0.1037],
])  # fmt: skip
MIXED = circulant([0.0487, -0.0285, -0.013, -0.0285])
TABLE_2 = np.block(
    [
        [circulant([1, 0.0632, 0.189, 0.0632]), MIXED],
        [MIXED, circulant([1, 0.0145, 0.2155, 0.0145])],
    ]
)


def test_smoothing_that_keeps_the_variance_scales_the_mean_by_4_516():
    space = am.Space(y=96, x=96)
    smoothing = am.GaussianSmoothing(space, 3, preserve="variance")
    result = am.propagate(smoothing, am.WhiteCovariance(domain="image"), np.ones(space.shape))
    assert float(result.mean().real[48, 48]) == pytest.approx(4.516, abs=5e-4)
    assert_close(result.variance().values, 1)


def test_table_2_is_table_1_averaged_over_the_symmetries_of_the_ring():
    noise, space = am.CoilCovariance.from_real(TABLE_1, "image"), am.Space(coil=4)
    orders = [(shift + turn * np.arange(4)) % 4 for shift in range(4) for turn in (1, -1)]
    average = np.mean(
        [am.propagate(am.Sampling(space, "coil", each), noise).dense() for each in orders], axis=0
    )
    std = np.sqrt(np.diag(average))
    np.testing.assert_allclose(average / np.outer(std, std), TABLE_2, atol=5e-4)


def test_the_nearest_circular_covariance():
    circular = am.CoilCovariance.from_real(TABLE_1).circular().to_real()
    assert_close(circular[:4, :4], (TABLE_1[:4, :4] + TABLE_1[4:, 4:]) / 2)
    assert_close(circular[4:, :4], (TABLE_1[4:, :4] - TABLE_1[:4, 4:]) / 2)


@pytest.mark.parametrize(("rows", "acceleration"), [(9, 3), (8, 2)])
def test_only_the_unfolding_induces_correlation(rows, acceleration):
    rng = np.random.default_rng(0)
    unfolding = am.SenseUnfolding(
        random_complex(rng, 4, rows, 9), acceleration, noise=random_covariance(rng, 4)
    )
    by_voxel, shift, blocks, by_fold = unfolding.factors()
    fourier = am.PerCoil(am.InverseFourier(am.Space(ky=rows // acceleration, kx=9)), 4)
    for operator in (fourier, by_voxel, shift, by_fold):
        matrix = operator.to_sparse()
        assert_close((matrix @ matrix.T).toarray(), np.eye(matrix.shape[0]), 1e-14)
    assert (shift.to_sparse().diagonal() == 1).all() == (acceleration % 2 == 1)
    covariance = (blocks.to_sparse() @ blocks.to_sparse().T).toarray()
    in_block = np.kron(np.eye(rows * 9 // acceleration), np.ones((2 * acceleration,) * 2)) > 0
    assert not covariance[~in_block].any()
    assert np.abs(np.triu(covariance, 1)).max() > 0.01


def test_the_thesis_chain_is_exact_at_full_size():
    unfolding = am.SenseUnfolding(random_complex(np.random.default_rng(0), 4, 96, 96), 3)
    fourier = am.PerCoil(am.InverseFourier(am.Space(ky=32, kx=96)), 4)
    literal, noise = (
        am.Composition([fourier, *unfolding.factors()]),
        am.CoilCovariance.from_real(TABLE_1, "image"),
    )
    assert literal.shape == (18_432, 24_576)
    variance = am.propagate(literal, noise).variance("real")
    assert variance.attrs["obtained"] == "exact"
    assert_close(variance.values, am.propagate(unfolding, noise).variance("real").values)
