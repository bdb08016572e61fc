"""The compiled loops for large covariances, against dense matrices and with checked bounds."""

import numpy as np
import pytest

import ammust as am
from ammust.kernels import patch_products, row_pairs
from ammust.statistics import combined, transformed
from ammust.statistics.pairs import flat_pairs
from recon.kernels import aliased_rows, power_iteration
from tests.checked_lanes import interpret
from tests.support import assert_close, random_complex, random_covariance


def chain_and_noise(rng, columns, fwhm, is_circular, rows=4):
    """Two polarities of readout, and weights that are zero in patches and in a whole row."""
    coils, space = 3, am.Space(slice=1, coil=3, ky=rows, kx=columns)
    matrices = np.eye(columns) + 0.2 * random_complex(rng, 1, 2, columns, columns)
    readout = am.ReadoutCorrection(space, matrices, np.arange(rows) % 2)
    weights = random_complex(rng, 2, coils, rows, columns).astype(np.complex64)
    starts, stops = np.sort(rng.integers(-4, columns + 5, (2, 2, 1, rows, 1)), axis=0)
    weights *= (np.arange(columns) >= starts) & (np.arange(columns) < stops)
    weights[0, :, 1], weights[1, :, 2] = 0, 1j
    combination = am.BandCombination(weights, [[0, 1]], 0.25)
    chain = combination @ am.InverseFourier(readout.output_space) @ readout
    if fwhm:
        chain = am.GaussianSmoothing(chain.output_space, fwhm) @ chain
    noise = am.CoilCovariance.from_real(random_covariance(rng, 2 * coils, real=True))
    return chain, noise.circular() if is_circular else noise


def assert_entries_are_dense(chain, noise, pairs, tolerance):
    moments, space = am.propagate(chain, noise), chain.output_space
    real, imag = space.vector_positions()
    parts = np.eye(2 * space.size)[real] + 1j * np.eye(2 * space.size)[imag]
    dense, places = moments.dense(), flat_pairs(space, pairs)
    found = moments.entries(dict(zip(space.dims, pairs, strict=True)))
    expected = (parts @ dense @ parts.conj().T)[places], (parts @ dense @ parts.T)[places]
    assert_close(np.array(found), np.array(expected), tolerance)


def all_pairs(size):
    return tuple(np.indices((size, size)).reshape(2, -1))


@pytest.mark.parametrize("is_interpreted", [False, True])
@pytest.mark.parametrize(
    ("columns", "run", "apart", "fwhm", "is_circular"),
    [
        (16, range(16), 0, 0, True),
        (21, range(2, 13), 8, 0, False),
        (27, range(17, 27), -17, 0, True),
        (9, range(9), 0, 2, True),
        (23, range(3, 22), 1, 1.2, True),
        (19, range(10, 18), -9, 0.7, False),
    ],
)
def test_entries_between_rows(columns, run, apart, fwhm, is_circular, is_interpreted, monkeypatch):
    monkeypatch.setattr(combined, "_LARGE_WEIGHTS", 0)
    monkeypatch.setattr(combined, "_COMPILED_WEIGHTS", 0)
    monkeypatch.delattr(combined.SlicePair, "add_entries")
    monkeypatch.delattr(combined.SlicePair, "add_mixed_entries")
    if is_interpreted:
        interpret(row_pairs, monkeypatch)
    chain, noise = chain_and_noise(np.random.default_rng(columns), columns, fwhm, is_circular)
    pairs = [all_pairs(2), all_pairs(4), (np.array(run), np.array(run) + apart)]
    assert_entries_are_dense(chain, noise, pairs, 1e-5)


def test_indices_reach_the_compiled_loop_only_inside_the_image(monkeypatch):
    monkeypatch.setattr(combined, "_LARGE_WEIGHTS", 0)
    monkeypatch.setattr(combined, "_COMPILED_WEIGHTS", 0)
    moments = am.propagate(*chain_and_noise(np.random.default_rng(0), 16, 0, True))
    run, rows = np.arange(6, 16), np.array([2, 3])
    expected = moments.entries({"y": (rows, rows), "x": (run, run)})[0]
    from_the_end = moments.entries({"y": (rows - 4, rows), "x": (run - 16, run - 16)})[0]
    assert_close(from_the_end, expected)
    with pytest.raises(IndexError):
        moments.entries({"x": (run, run + 1)})


@pytest.mark.parametrize("is_circular", [True, False])
def test_a_narrow_smoothing_of_rows_by_sparse_products(is_circular, monkeypatch):
    monkeypatch.delattr(transformed.Transformed, "_by_lines")
    monkeypatch.delattr(transformed.Transformed, "_by_pairs")
    rng = np.random.default_rng(0)
    chain, noise = chain_and_noise(rng, 5, {"y": 1.1}, is_circular, rows=32)
    rows = tuple(rng.integers(0, 32, (2, 300)))
    assert_entries_are_dense(chain, noise, [all_pairs(2), rows, all_pairs(5)], 1e-10)


@pytest.mark.parametrize(("patches", "start", "stop"), [(1, 0, 5), (6, 3, 70), (9, 6, 70)])
def test_products_of_patches_stay_inside_their_arrays(patches, start, stop, monkeypatch):
    interpret(patch_products, monkeypatch)
    rng = np.random.default_rng(0)
    own = sorted((np.unique(rng.integers(0, 7, 3)) for _ in range(patches)), key=min)
    columns, edges = np.concatenate(own), np.cumsum([0, *map(len, own)])
    values = random_complex(rng, len(columns), 70).astype(np.complex64)
    rows, matrix = rng.permutation(len(columns)), random_covariance(rng, 7).astype(np.complex64)
    found = np.zeros((patches, patches), np.float32)
    patch_products.add_lower_triangle(found, values, start, stop, rows, edges, columns, matrix)
    used = values[rows, start:stop]
    by_rows = (used.conj() @ used.T * matrix[np.ix_(columns, columns)]).real
    expected = np.add.reduceat(np.add.reduceat(by_rows, edges[:-1]), edges[:-1], axis=1)
    assert_close(np.tril(found), np.tril(expected), 1e-5)


@pytest.mark.parametrize(("columns", "rows", "coils"), [(4, 6, 8), (5, 7, 13), (1, 1, 9)])
def test_the_transform_along_y_stays_inside_its_arrays(columns, rows, coils, monkeypatch):
    interpret(aliased_rows, monkeypatch)
    rng, half = np.random.default_rng(0), columns // 2 + 1
    along_x, along_y = (am.operators.fourier.fourier_matrix(each) for each in (columns, rows))
    samples, ghost = random_complex(rng, columns, rows, coils), random_complex(rng, columns, rows)
    halves = np.tensordot([along_x[:half].real, along_x[:half].imag], samples, 1)
    upper = along_y[: rows // 2 + 1]
    upper = np.pad(upper, [(0, -len(upper) % aliased_rows.ROWS_AT_ONCE), (0, 0)])
    found = np.full(samples.shape, np.nan, np.complex64)
    aliased_rows.transform(*(each.astype(np.complex64) for each in (halves, ghost, upper)), found)
    assert_close(found, along_y @ (np.tensordot(along_x, samples, 1) * ghost[..., None]), 1e-5)


@pytest.mark.parametrize("size", [8, 13, 37])
def test_the_power_iteration_stays_inside_its_arrays(size, monkeypatch):
    interpret(power_iteration, monkeypatch)
    rng = np.random.default_rng(0)
    matrices = np.array([random_covariance(rng, size) for _ in range(2)], np.complex64)
    vectors = random_complex(rng, 2, size).astype(np.complex64)
    expected = (matrices @ vectors[..., None])[..., 0]
    lengths = power_iteration.iterate(matrices, vectors, 1, 1, 0.0)
    assert_close(vectors * lengths[:, None], expected, 1e-5)
