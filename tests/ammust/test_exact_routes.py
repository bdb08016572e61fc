"""Variances stay exact, without sampling, wherever a built-in operator stands in a chain."""

import numpy as np
import pytest

import ammust as am
from ammust.statistics import choosing, entries, sparse_steps
from tests.ammust.test_propagation import assert_matches_dense, dense_covariance
from tests.support import assert_close, random_complex, random_covariance

RNG = np.random.default_rng(0)
NOISES = {
    "circular": am.CoilCovariance(random_covariance(RNG, 3)),
    "non-circular": am.CoilCovariance.from_real(random_covariance(RNG, 6, real=True)),
}


def chains(rows, columns):
    """Each follows a filter, after which no covariance is a sparse matrix."""
    maps = random_complex(RNG, 2, 3, rows, columns)
    unfolding = am.SenseUnfolding(maps, 2)
    kspace = am.Space(slice=2, coil=3, ky=rows // 2, kx=columns)
    coil_images, image = unfolding.input_space, unfolding.output_space
    tukey, fourier = am.KspaceFilter(kspace, "tukey"), am.InverseFourier(kspace)
    smoothing = am.GaussianSmoothing(image, 1.2)
    sense = unfolding @ fourier @ tukey
    readout = am.ReadoutCorrection(
        kspace, random_complex(RNG, 2, 2, columns, columns), np.arange(rows // 2) % 2
    )

    def weights(space, axes):
        return am.Diagonal(space, random_complex(RNG, *space.shape[-axes:]))

    return {
        "2D weights in k-space": smoothing @ sense @ weights(kspace, 2),
        "2D weights before the readout": sense @ readout @ weights(kspace, 2),
        "2D weights after the readout": sense @ weights(kspace, 2) @ readout,
        "weights for each coil in k-space": sense @ weights(kspace, 3),
        "weights on the coil images": unfolding @ weights(coil_images, 4) @ fourier @ tukey,
        "weights on the image": smoothing @ weights(image, 2) @ sense,
        "the thesis's factors": am.Composition([tukey, fourier, *unfolding.factors(), smoothing]),
        "some of its factors": am.Composition([tukey, fourier, *unfolding.factors()[:3]]),
        "unsharp mask": 2 * sense - smoothing @ sense,
        "two filters": sense - unfolding @ fourier @ am.KspaceFilter(kspace, "hann"),
        "two unfoldings": (unfolding - am.SenseUnfolding(maps, 2, tikhonov=0.1)) @ fourier @ tukey,
        "sum with a real-linear step": (smoothing + am.LinearisedMagnitude(image, maps[:, 0]))
        @ sense,
        "encoding": am.SensitivityEncoding(maps, 2) @ sense,
        "transposed encoding": smoothing @ am.SensitivityEncoding(maps, 2).T @ fourier @ tukey,
        "transposed unfolding": unfolding.T @ sense,
    }


SMALL = chains(6, 4)


def refuse(*arguments):
    raise am.TooLargeError("As in a large problem.")


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
@pytest.mark.parametrize("name", SMALL)
def test_every_route_equals_the_dense_product(name, noise, monkeypatch):
    monkeypatch.setattr(choosing, "FromSparse", refuse)
    monkeypatch.setattr(sparse_steps, "_MOST_ENTRIES", 500)
    result = am.propagate(SMALL[name], noise, probes=2)
    expected = dense_covariance(SMALL[name], noise)
    assert_matches_dense(result, expected)
    assert_close(result.to_sparse().toarray(), expected)


@pytest.mark.slow
def test_they_hold_at_the_size_of_the_thesis():
    noise = NOISES["circular"]
    for name, chain in chains(96, 96).items():
        variance = am.propagate(chain, noise, probes=2).variance("real")
        assert variance.attrs["obtained"] == "exact", name
        unit = np.zeros((1, *chain.output_space.shape))
        unit.flat[5000] = 1
        row = chain.T.apply(unit)
        expected = np.vdot(row, noise.apply(chain.input_space, row)).real
        assert variance.values.flat[5000] == pytest.approx(expected, rel=1e-9), name


def test_a_mask_leaves_no_variance_at_all():
    space = am.Space(slice=1, y=12, x=12)
    mask = RNG.random((12, 12)) > 0.5
    result = am.propagate(am.Diagonal(space, mask), am.WhiteCovariance(domain="image"), probes=2)
    assert np.array_equal(result.variance().values[0], mask)


def test_as_many_probes_as_voxels_give_exact_variances_without_the_whole_matrix(monkeypatch):
    monkeypatch.setattr(choosing, "KEPT_BYTES", 0)
    monkeypatch.setattr(entries, "_BATCH_ELEMENTS", 5000)
    chain = SMALL["unsharp mask"]
    own = am.as_operator(chain.apply, chain.T.apply, chain.input_space, chain.output_space)
    result = am.propagate(own, NOISES["non-circular"], probes=chain.output_space.size)
    assert isinstance(result._sources[0].entries, entries.FromRows)
    assert_matches_dense(result, dense_covariance(chain, NOISES["non-circular"]))


@pytest.mark.slow
def test_the_covariance_of_smoothed_sense_is_sparse_at_the_size_of_the_thesis():
    unfolding = am.SenseUnfolding(random_complex(RNG, 4, 96, 96), 3)
    chain = am.GaussianSmoothing(unfolding.output_space, 3) @ unfolding
    result = am.propagate(
        chain, am.CoilCovariance.from_real(random_covariance(RNG, 8, True), "image")
    )
    probe, space = random_complex(RNG, 96, 96), result.space
    expected = chain.apply(result.noise.apply(chain.input_space, chain.T.apply(probe[np.newaxis])))
    assert_close(result.to_sparse() @ space.to_vector(probe), space.to_vector(expected[0]))
