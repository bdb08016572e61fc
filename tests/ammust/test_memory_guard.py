"""`max_bytes` bounds the memory that building a matrix takes, and not just the result."""

import tracemalloc
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import ammust as am
from tests.support import random_complex, random_covariance

RNG = np.random.default_rng(0)
MAPS = random_complex(RNG, 4, 48, 48)
IMAGE, COIL_IMAGES = am.Space(y=48, x=48), am.Space(coil=4, y=48, x=48)
NON_CIRCULAR = random_covariance(RNG, 8, real=True)
SMOOTHING = am.GaussianSmoothing(IMAGE, 1.5)
SMALL_MAPS = MAPS[:, :12, :8]


def thesis_chain(size, per_coil):
    unfolding = am.SenseUnfolding(random_complex(RNG, 4, size, size), 3)
    if per_coil:
        fourier = am.PerCoil(am.InverseFourier(am.Space(ky=size // 3, kx=size)), 4)
    else:
        fourier = am.InverseFourier(am.Space(coil=4, ky=size // 3, kx=size))
    return am.Composition([fourier, *unfolding.factors()])


def peak_bytes(build):
    tracemalloc.start()
    try:
        with suppress(am.TooLargeError):
            build()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


BUILDERS = {
    "thesis": thesis_chain(18, False).to_sparse,
    "thesis, per coil": thesis_chain(18, True).to_sparse,
    "factors": thesis_chain(24, True).to_sparse_factors,
    "long transform": am.Fourier(am.Space(x=300)).to_sparse,
    "crop": am.Crop(COIL_IMAGES, "x", 1).to_sparse,
    "smoothing": SMOOTHING.to_sparse,
    "transposed": SMOOTHING.T.to_sparse,
    "sum": (SMOOTHING - 2j * am.Diagonal(IMAGE, MAPS[0])).to_sparse,
    "per frame": am.PerFrame(am.Diagonal(IMAGE, MAPS[0]), 9).to_sparse,
    "permutation": am.CoilPermutation(COIL_IMAGES).to_sparse,
    "encoding": am.SensitivityEncoding(MAPS, 2).to_sparse,
    "non-circular unfolding": am.SenseUnfolding(MAPS, 2, noise=NON_CIRCULAR).to_sparse,
    "non-circular whitening": am.Whitening(COIL_IMAGES, NON_CIRCULAR).to_sparse,
    "columns": am.ColumnUnfolding(MAPS[:, :24, :8], [0, 3, 5, 9, 12, 15, 19]).to_sparse,
    "bands": am.BandUnfolding(np.stack([MAPS, MAPS[::-1]]), [[0, 1]], 0.5).to_sparse,
    "homodyne": am.Homodyne(IMAGE, RNG.random(48), RNG.random((48, 48))).to_sparse,
    "magnitude": am.LinearisedMagnitude(COIL_IMAGES, MAPS).to_sparse,
    "least squares": am.WeightedLeastSquares(am.SensitivityEncoding(SMALL_MAPS), None).to_sparse,
    "probed": am.as_operator(
        np.fft.fft2, lambda y: np.fft.ifft2(y) * 144, am.Space(y=12, x=12)
    ).to_sparse,
    "coil noise": partial(am.CoilCovariance.from_real(NON_CIRCULAR).to_sparse, COIL_IMAGES),
    "coil and voxel noise": partial(
        am.CoilVoxelCovariance(np.eye(4) + 0.1, {"y": random_covariance(RNG, 12)}).to_sparse,
        am.Space(coil=4, y=12, x=24),
    ),
    "own noise": partial(
        am.MatrixCovariance(sparse.eye_array(9216), "image").to_sparse, COIL_IMAGES
    ),
    "propagated noise": am.propagate(
        am.GaussianSmoothing(IMAGE, 0.8) @ am.SenseUnfolding(MAPS, 2),
        am.WhiteCovariance(1, "image"),
    ).to_sparse,
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_the_peak_stays_within_the_limit(build):
    build()
    needed = peak_bytes(build)
    with pytest.raises(am.TooLargeError):
        build(max_bytes=0.99 * needed)
    for limit in (0.3 * needed, 0.99 * needed):
        assert peak_bytes(partial(build, max_bytes=limit)) <= limit
    # Nor is the estimate so cautious that it refuses what fits easily.
    build(max_bytes=8 * needed)


@pytest.mark.parametrize("per_coil", [False, True])
def test_the_thesis_chain_is_refused_before_it_fills_the_memory(per_coil):
    chain = thesis_chain(96, per_coil)
    assert peak_bytes(chain.to_sparse) < 1e8
    with pytest.raises(am.TooLargeError, match="to_sparse_factors"):
        chain.to_sparse()
