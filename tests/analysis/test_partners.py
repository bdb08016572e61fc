"""The search for distant partners, against every pair of voxels."""

import numpy as np
import pytest

import ammust as am
from analysis.noise import partners as search
from analysis.noise.leakage import SignalPath
from analysis.noise.maps import typical_seed
from recon import kernels
from tests.support import assert_close, random_complex, random_covariance

GROUPS, SHAPE = ((0, 3), (1, 4), (2, 5)), (6, 8, 3)
RNG = np.random.default_rng(0)
UNFOLDING = am.BandUnfolding(random_complex(RNG, 6, 5, 8, 3), GROUPS, 0.25, 2)
MEAN, MASK = random_complex(RNG, *SHAPE), RNG.random(SHAPE) > 0.2


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize(("fwhm", "blurred_slices"), [(0, 1), (1, 2), (2, 4)])
def test_partners_are_the_strongest_of_all_distant_voxels(
    fwhm, blurred_slices, is_compiled, monkeypatch
):
    monkeypatch.setattr(search, "_WORKING_PAIRS", 200)
    space = UNFOLDING.output_space
    chain = am.GaussianSmoothing(space, {"slice": fwhm, "y": fwhm, "x": fwhm}) @ UNFOLDING
    noise = am.CoilCovariance.from_real(random_covariance(RNG, 10, real=True), "image")
    if is_compiled:
        noise = noise.circular()
        monkeypatch.setattr(kernels, "SMALLEST_JOB", 0)
        monkeypatch.delattr(search, "_strongest")
    moments = am.propagate(chain, noise)
    found = search.strongest_partners(
        moments, MEAN, MASK, search.Distant(2, 8, blurred_slices, GROUPS)
    )

    dense, (real, imag) = moments.dense(), space.vector_positions()
    complex_parts = np.eye(len(dense))[real] + 1j * np.eye(len(dense))[imag]
    radial = (np.sign(MEAN).conj().reshape(-1, 1) * complex_parts).real
    slices, rows, columns = (np.abs(at[:, None] - at) for at in np.indices(SHAPE).reshape(3, -1))
    is_far = (np.minimum(rows, 8 - rows) >= 2) | (slices >= blurred_slices)
    searched = is_far & (columns == 0) & (slices % 3 == 0)
    modulus, magnitude = (
        correlation(each @ dense @ each.conj().T) * searched for each in (complex_parts, radial)
    )
    magnitude *= np.outer(MASK, MASK)
    best = np.abs(magnitude).argmax(axis=1)
    assert_close(found.modulus.ravel(), np.abs(modulus).max(axis=1))
    assert_close(found.magnitude.ravel(), magnitude[np.arange(space.size), best])
    linked = np.abs(found.magnitude) > 1e-9
    places = np.ravel_multi_index((found.slice, found.row, np.arange(3)), SHAPE)
    assert np.array_equal(places[linked], best.reshape(SHAPE)[linked])
    assert (found.slice != np.arange(6)[:, None, None]).any()
    assert linked[typical_seed(found, MASK)]


def correlation(covariance):
    stds = np.sqrt(np.diag(covariance).real)
    return covariance / np.outer(stds, stds)


def test_the_same_place_in_another_slice_is_distant_unless_smoothing_reaches_it():
    change, mask = np.zeros(SHAPE), np.ones(SHAPE, bool)
    change[[0, 1, 3], 4, 1] = 1, 0.5, 0.1
    figures = SignalPath([], [], "exact", 2, slice_distance=2).figures(change, mask, (0, 4, 1))
    assert figures == {"kept": 1, "blur": 0.5, "distant": 0.1}
