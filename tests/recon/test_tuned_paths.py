"""Compiled, fused and threaded steps against their plain forms."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import ammust as am
import recon
from ammust.arrays import positive_inverse
from ammust.operators import column_unfolding, fourier, unfolding
from recon import kernels
from recon.calibration import espirit
from recon.calibration.nlinv import problem
from recon.data.sampling import Grid
from recon.kernels import line_projection
from recon.kernels.line_projection import LineProjection
from recon.methods.ml_sense import uniform
from recon.methods.nlinv import few_frames
from recon.methods.sparse import recovery
from tests.recon.awkward_scans import full_scan
from tests.support import assert_close, random_complex, random_covariance, small_head, to_kspace

RANDOM = {"acceleration": 2, "sampling": "variable-density"}
REGULAR = {"acceleration": 2, "calibration_lines": 12}
# Each case has the kernel that it reaches, if any.
CASES = {
    "sense": (recon.Sense(), REGULAR, None),
    "sense by columns": (recon.Sense(tikhonov=0.01), RANDOM, None),
    "grappa": (recon.Grappa(), REGULAR, None),
    "ml-sense": (recon.MlSense(map_noise=0.1), REGULAR, "uniform_sets.solve"),
    "total least squares": (
        recon.MlSense(map_noise=0.05, objective="paper"),
        REGULAR,
        "uniform_sets.solve",
    ),
    "sparse-sense": (recon.SparseSense(iterations=16), RANDOM, "projection.project"),
    "sparse-mri": (recon.SparseMri(iterations=16), RANDOM, "projection.project"),
    "nlinv": (recon.Nlinv(steps=6), REGULAR, "projection.project"),
}


def single(rng, *shape):
    return random_complex(rng, *shape).astype(np.complex64)


def series(case, slices="slices"):
    method, sampling, _ = CASES[case]
    scan = full_scan(slices, rows=24, columns=21, noise=0.02)[0].accelerated(**sampling)
    return method.fit(scan).reconstruct(scan).values


@pytest.fixture
def compiled(monkeypatch):
    return lambda: monkeypatch.setattr(kernels, "SMALLEST_JOB", 0)


@pytest.mark.parametrize("case", [name for name in CASES if CASES[name][2]])
def test_kernels_agree_with_the_plain_path(case, compiled, monkeypatch):
    module, name = CASES[case][2].split(".")
    module, calls = import_module(f"recon.kernels.{module}"), []
    kernel = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(1) or kernel(*given))
    plain = series(case)
    assert not calls
    compiled()
    assert_close(series(case), plain, 2e-5)
    assert calls


@pytest.mark.parametrize("coils", [8, 13, 32, 44])
def test_the_compiled_power_iteration_is_the_plain_one(coils):
    rng = np.random.default_rng(coils)
    factors = single(rng, 20, coils, 3) * np.float32([1, 0.5, 0.3]) / coils**0.5
    operators, start = factors @ factors.conj().mT, single(rng, 20, coils)
    start[3] = 0
    plain = espirit._iterated(operators, start.copy())
    for found, expected in zip(espirit._compiled(operators, start), plain, strict=True):
        assert_close(found, expected, 2e-5)


@pytest.mark.parametrize("slices", ["plain", "slices"])
@pytest.mark.parametrize("case", [name for name in CASES if name != "total least squares"])
def test_threads_and_the_size_of_their_shares_change_only_rounding(
    case, slices, compiled, monkeypatch
):
    compiled()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alone = series(case, slices)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    for module, name, size in (
        (fourier, "_SMALLEST_THREADED", 0),
        (unfolding, "_WORKING_VOXELS", 1),
        (column_unfolding, "_WORKING_ENTRIES", 3000),
        (espirit, "_WORKING_ENTRIES", 5000),
        (problem, "_WORKING_ENTRIES", 2100),
        (recovery, "_BLOCK_BYTES", 1),
        (line_projection, "_SMALLEST_SHARE", 1000),
    ):
        monkeypatch.setattr(module, name, size)
    assert_close(series(case, slices), alone, 2e-5)


@pytest.mark.parametrize(("rows", "columns"), [(1, 8), (2, 8), (13, 9), (32, 16), (60, 21)])
@pytest.mark.parametrize("coils", [0, 3])
def test_the_projection_is_that_of_a_dense_fourier_matrix(rows, columns, coils):
    rng = np.random.default_rng(0)
    held, images = np.arange(rows) % 5 < 2, single(rng, 2, 1, rows, columns)
    maps = single(rng, coils, rows, columns) if coils else np.ones((1, 1, 1))
    kept = fourier.fourier_matrix(rows)[held]
    expected = (maps.conj() * (kept.conj().T @ kept @ (maps * images))).sum(axis=1, keepdims=True)
    assert_close(LineProjection(held, columns, maps if coils else None)(images), expected, 1e-6)


def test_the_compiled_solver_has_the_jacobian_of_the_plain_one(compiled):
    compiled()
    scan = full_scan("plain", rows=24, columns=21, noise=0.02)[0].accelerated(**RANDOM)
    model, frame = recon.SparseSense(iterations=8).fit(scan), scan.frame(0)
    change = single(np.random.default_rng(1), *frame.shape)
    tuned, plain = (model.linearise(scan.patterns[0], frame.astype(each)) for each in "FD")
    assert_close(tuned.apply(change), plain.apply(change.astype(complex)), 1e-4)


@pytest.mark.parametrize("slices", ["plain", "slices"])
def test_nlinv_of_a_short_run_is_iterated_to_the_audited_chain(slices, compiled, monkeypatch):
    compiled()
    solve, calls = few_frames.solve, []
    monkeypatch.setattr(few_frames, "_INVERSION_COST", np.inf)
    monkeypatch.setattr(few_frames, "solve", lambda *given: calls.append(1) or solve(*given))
    scan = full_scan(slices, rows=24, columns=21, noise=0.02)[0].accelerated(**RANDOM)
    model, frame = recon.Nlinv(steps=6).fit(scan), scan.frame(0).astype(np.complex64)
    iterated = model.apply(scan.patterns[0], frame)
    assert len(calls) == scan.slices
    assert_close(iterated, model.linearise(scan.patterns[0]).apply(frame.astype(complex)), 2e-5)
    model.apply(scan.patterns[0], frame)
    assert len(calls) == scan.slices


def test_a_single_frame_is_solved_once_and_other_frames_afresh(monkeypatch):
    image, maps = small_head()
    scan = recon.read(to_kspace(maps * image), axes="coil,y,x", domain="kspace")
    scan = scan.accelerated(**RANDOM)
    model, frame = recon.SparseSense(noise=1e-4 * np.eye(4)).fit(scan), scan.frame(0)
    both = model.apply(scan.patterns[0], np.stack([frame, -frame]))
    assert_close(model.apply(scan.patterns[0], -frame), both[1], 1e-5)
    monkeypatch.delattr(type(model.solver), "solve")
    assert_close(model.reconstruct(scan).values[0], both[0], 1e-5)


def test_the_kernel_counts_sets_that_do_not_converge(compiled, monkeypatch):
    compiled()
    rng = np.random.default_rng(2)
    solver = uniform.UniformSolver(random_complex(rng, 4, 3, 130), np.ones(130), True, 100)
    data = single(rng, 2, 4, 130)
    assert solver.solve(data)[1] == 0
    monkeypatch.setattr(uniform, "_MOST_STEPS", 1)
    assert solver.solve(data)[1] > 0


def test_nlinv_takes_its_normal_equations_in_one_pass(monkeypatch):
    monkeypatch.setattr(problem, "_WORKING_ENTRIES", 250)
    rng, grid, double = np.random.default_rng(3), Grid(12, 10, 12, 10, 0, 10), np.dtype(complex)
    basis = problem.SobolevBasis(12, 10, 1, double)
    masks = (None, rng.random((6, 10)) < 0.5)
    sets = [problem.Projection(grid, np.arange(0, 12, 2), each, double) for each in masks]
    start, change = random_complex(rng, 2, 2 * 120 + 3 * basis.weights.size)
    point = problem.Derivative(problem.Problem(basis, sets), start)
    assert_close(point.normal(change), point.adjoint(point.forward(change)))


@pytest.mark.parametrize("rows", [None, (np.arange(15) + 2) % 5, np.arange(15) // 3])
def test_a_combination_fused_with_its_transform_equals_the_two_steps(rows):
    rng = np.random.default_rng(4)
    combine = am.CoilCombination(random_complex(rng, 2, 3, 15, 7), rows=rows)
    transform = am.InverseFourier(combine.input_space.renamed({"y": "ky", "x": "kx"}))
    data = random_complex(rng, 2, *transform.input_space.shape)
    assert_close((combine @ transform).apply(data), combine.apply(transform.apply(data)))


@pytest.mark.parametrize("condition", [1e2, 1e6, 1e12])
def test_the_inverse_by_halves_is_as_good_as_lapack(condition):
    basis = np.linalg.eigh(random_covariance(np.random.default_rng(5), 75))[1]
    values = np.geomspace(1, condition, 75)
    inverse = positive_inverse((basis * values) @ basis.conj().T)
    assert_close(inverse, (basis / values) @ basis.conj().T, max(1e-15 * condition, 1e-12))


@pytest.mark.parametrize("coils", [4, 8], ids=["more patches than taps", "more taps than patches"])
def test_espirit_finds_the_eigenvectors_of_its_definition(coils):
    image, maps = small_head(24, 20, coils)
    region = to_kspace(maps * image)[:, 2:22]
    windows = np.lib.stride_tricks.sliding_window_view(region, (6, 6), axis=(1, 2))
    patches = windows.transpose(0, 3, 4, 1, 2).reshape(coils * 36, -1)
    vectors, values, _ = np.linalg.svd(patches, full_matrices=False)
    taps = vectors[:, values >= 0.02 * values[0]].T.reshape(-1, coils, 6, 6)
    spread = np.fft.fftshift(np.fft.ifft2(taps, (24, 20), norm="forward"), (-2, -1)).T / 6
    values, vectors = (each[..., -1].T for each in np.linalg.eigh(spread @ spread.conj().mT))
    found = espirit.espirit(region, (maps + 0.3) * (image + 0.01))
    assert np.array_equal(found.any(axis=0), values > 0.8)
    assert np.abs((found.conj() * vectors).sum(axis=0))[values > 0.8].min() > 1 - 1e-5


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from ammust.compiling import kernel

    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    doubled = kernel(lambda value: 2 * value)
    assert doubled(3) == 6
    assert doubled.stats.cache_path is None


@pytest.mark.slow
def test_a_small_job_does_not_load_numba():
    script = (
        "import sys, recon; from tests.recon.awkward_scans import full_scan;"
        "scan = full_scan('plain')[0].accelerated(2);"
        "[each().fit(scan).reconstruct(scan) for each in "
        "(recon.Sense, recon.MlSense, recon.SparseSense, recon.Nlinv)];"
        "sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
