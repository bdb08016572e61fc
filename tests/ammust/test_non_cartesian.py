"""The non-uniform transform and its SENSE, against sums written out and dense matrices."""

import sys

import numpy as np
import pytest

import ammust as am
from ammust.records import from_record, to_record
from ammust.statistics.spectral_probes import SpectralProbes
from tests.contract import OperatorContract, random_input
from tests.support import assert_close, random_complex, random_covariance, small_head

RNG = np.random.default_rng(0)
PSI = random_covariance(RNG, 4)
NOISE = am.CoilCovariance(PSI)


@pytest.fixture(autouse=True)
def _finufft(peer_package):
    peer_package("finufft")


def radial(rows, columns, spokes):
    angles = np.pi * np.arange(spokes)[:, None] / spokes
    radii = np.linspace(-0.5, 0.5, 2 * rows, endpoint=False)
    return np.stack([rows * radii * np.sin(angles), columns * radii * np.cos(angles)], axis=-1)


def dense_encoding(maps, trajectory):
    """E as (coil, sample, voxel), from its definition."""
    y, x = (np.indices(maps.shape[1:]).reshape(2, -1).T - np.array(maps.shape[1:]) // 2).T
    ky, kx = (trajectory.reshape(-1, 2) / maps.shape[1:]).T
    waves = np.exp(-2j * np.pi * (np.outer(ky, y) + np.outer(kx, x))) / np.sqrt(len(y))
    return waves * maps.reshape(len(maps), 1, -1)


def dense_covariance(maps, trajectory, tikhonov):
    """Σ, and the diagonal of EᴴΨ⁻¹E."""
    white = np.tensordot(
        np.linalg.inv(np.linalg.cholesky(PSI)), dense_encoding(maps, trajectory), 1
    )
    white = white.reshape(-1, white.shape[-1])
    normal = white.conj().T @ white
    diagonal = np.diag(normal).real
    inverse = np.linalg.inv(normal + tikhonov * diagonal[diagonal > 0].mean() * np.eye(len(normal)))
    return inverse @ normal @ inverse, diagonal


class TestContract(OperatorContract):
    @pytest.fixture(params=["plane", "volume", "sense"])
    def operator(self, request):
        if request.param == "plane":
            return am.NonUniformFourier(am.Space(coil=2, y=5, x=4), radial(5, 4, 2), 1e-12)
        if request.param == "volume":
            return am.NonUniformFourier(am.Space(z=2, y=3, x=4), RNG.uniform(-1, 1, (7, 3)), 1e-12)
        maps = random_complex(np.random.default_rng(1), 2, 2, 3, 2)
        return am.NonCartesianSense(maps, radial(3, 2, 2), PSI[:2, :2], 0.1, tolerance=1e-13)

    def test_record_rebuilds_the_operator(self, operator):
        arrays, x = [], random_input(operator.input_space)
        assert_close(from_record(to_record(operator, arrays), arrays).apply(x), operator.apply(x))


def test_on_the_grid_it_is_the_fourier_transform():
    space, image = am.Space(y=7, x=6), random_complex(RNG, 7, 6)
    grid = np.moveaxis(np.indices((7, 6)), 0, -1) - [3, 3]
    assert_close(
        am.NonUniformFourier(space, grid).apply(image), am.Fourier(space).apply(image), 1e-5
    )


def test_on_cartesian_lines_it_is_sense_with_its_g_factor():
    maps = small_head(12, 2, 4)[1]
    lines = (np.moveaxis(np.indices((12, 2)), 0, -1) - [6, 1])[::2]
    solver = am.NonCartesianSense(maps, lines, NOISE, tikhonov=0, tolerance=1e-9)
    kspace = am.Space(coil=4, ky=6, kx=2)
    chain = am.SenseUnfolding(maps, 2, noise=NOISE) @ am.InverseFourier(kspace)
    frame = random_complex(RNG, *kspace.shape)
    assert_close(solver.apply(frame), chain.apply(frame), 1e-6)
    smoothing = am.GaussianSmoothing(chain.output_space, 2)
    found, expected = (am.gfactor(smoothing @ each, NOISE) for each in (solver, chain))
    assert_close(found.values, expected.values, 1e-6)


@pytest.fixture(scope="module")
def problem():
    maps = small_head(26, 22, 4)[1]
    maps[:, :3] = 0
    trajectory = radial(26, 22, 12)
    return maps, trajectory, *dense_covariance(maps, trajectory, 0.05)


def scores(sampled, expected):
    seen = expected > 1e-12
    values, errors = sampled.values.ravel()[seen], sampled.standard_error.values.ravel()[seen]
    return (values - expected[seen]) / errors, np.mean(values / expected[seen])


def test_probed_variances_are_unbiased_and_their_errors_honest(problem):
    maps, trajectory, covariance, diagonal = problem
    solver = am.NonCartesianSense(maps, trajectory, NOISE, 0.05)
    result = am.propagate(solver, 3 * NOISE, probes=500)
    assert isinstance(result._sources[0].entries, SpectralProbes)
    expected = np.diag(covariance).real
    z, ratio = scores(result.variance(), 3 * expected)
    assert ratio == pytest.approx(1, abs=0.01)
    assert z.std() == pytest.approx(1, abs=0.2)
    error = result.variance().values.ravel()[66:] / (3 * expected[66:]) - 1
    assert np.sqrt(np.mean(error**2)) < 1.2 / np.sqrt(500)
    assert scores(am.gfactor(result), np.sqrt(expected * diagonal))[1] == pytest.approx(1, abs=0.01)
    assert not result.variance()[:3].any()
    assert_close(
        result.covariance((9, 9)).values.ravel(), 3 * covariance[9 * 22 + 9].real / 2, 1e-4
    )


@pytest.mark.slow
def test_steps_before_and_after_the_solver_are_probed_with_it(problem):
    maps, trajectory, covariance, _ = problem
    whitener = NOISE.whitener()[0]
    solver = am.NonCartesianSense(np.tensordot(whitener, maps, 1), trajectory, tikhonov=0.05)
    image = solver.output_space
    after = am.LinearisedMagnitude(image, np.ones(image.shape)) @ am.GaussianSmoothing(image, 2)
    result = am.propagate(
        after @ solver @ am.Whitening(solver.input_space, NOISE), NOISE, probes=50
    )
    assert isinstance(result._sources[0].entries, SpectralProbes)
    expected = am.propagate(after, am.MatrixCovariance(covariance, "image")).variance("real")
    assert scores(result.variance("real"), expected.values.ravel())[1] == pytest.approx(1, abs=0.03)
    assert result.variance("imag").max() < 1e-6 * expected.max()


def test_noise_that_the_solver_does_not_assume_is_sampled_as_it_is(problem):
    solver = am.NonCartesianSense(*problem[:2])
    assert not isinstance(am.propagate(solver, NOISE, probes=9)._sources[0].entries, SpectralProbes)


@pytest.mark.parametrize(
    ("trajectory", "message"),
    [
        (radial(32, 32, 4) / 32, "cycles per field of view"),
        (radial(32, 32, 4) * 2 * np.pi / 32, "cycles per field of view"),
        (radial(64, 64, 4), r"edge of k-space is at \(16, 16\)"),
        (radial(32, 32, 4).T, "has shape"),
        (radial(32, 32, 4) * np.nan, "finite"),
        (np.full((5, 3), 9), "ends in z, y, x"),
    ],
)
def test_a_trajectory_in_other_units_or_shapes_is_refused(trajectory, message):
    with pytest.raises(am.InputError, match=message):
        am.NonUniformFourier(am.Space(y=32, x=32), trajectory)


def test_a_solve_that_stops_early_is_an_error(problem):
    solver = am.NonCartesianSense(*problem[:2], tikhonov=0, max_iterations=20)
    with pytest.raises(am.InputError, match="did not converge"):
        solver.apply(random_input(solver.input_space))


def test_without_finufft_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "finufft", None)
    with pytest.raises(am.InputError, match=r"ammust\[nufft\]"):
        am.NonUniformFourier(am.Space(y=8, x=8), radial(8, 8, 2))
