"""Structured results against O Γ Oᵀ from the sparse matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ammust as am
from ammust.statistics import entries, pairs
from ammust.statistics.moments import Mixture
from tests.support import assert_close, random_complex, random_covariance

COILS = 4


def build_chain(rng, rows, columns, acceleration, window, fwhm, assumed=None, slices=2):
    """Partial Fourier on both axes, oversampled readout, filter, SENSE and smoothing."""
    maps = random_complex(rng, slices, COILS, rows, columns)
    lattice = np.arange(rng.integers(acceleration), rows, acceleration)
    source = am.Space(slice=slices, coil=COILS, ky=len(lattice) - 1, kx=columns + 1)
    steps = [am.KspaceFilter(source, window) if window else am.Diagonal(source, 1.0)]

    def then(kind, *arguments):
        steps.append(kind(steps[-1].output_space, *arguments))

    then(am.ZeroFill, "kx", columns + 3, np.arange(2, columns + 3))
    if rows % acceleration:
        then(am.ZeroFill, "ky", rows, lattice[1:])
        unfolding = am.ColumnUnfolding(maps, lattice, assumed)
    else:
        then(am.ZeroFill, "ky", len(lattice), np.arange(1, len(lattice)))
        unfolding = am.SenseUnfolding(maps, acceleration, lattice[0], assumed)
    then(am.InverseFourier)
    then(am.Crop, "x", columns)
    steps.append(unfolding)
    then(am.Diagonal, random_complex(rng, rows, columns))
    then(am.GaussianSmoothing, {"slice": fwhm / 2, "y": fwhm, "x": fwhm})
    return am.Composition(steps)


def dense_covariance(chain, noise):
    """Built from sparse matrices alone, with the change of domain written out."""
    matrix, space = chain.to_sparse().toarray(), chain.input_space
    if noise.domain == "image" and "ky" in space:
        space = am.InverseFourier(space).output_space
        matrix = matrix @ am.Fourier(space).to_sparse()
    return matrix @ noise.to_sparse(space) @ matrix.T


def assert_matches_dense(result, expected):
    space = result.space
    real, imag = space.vector_positions()
    rr, ri = expected[np.ix_(real, real)], expected[np.ix_(real, imag)]
    ir, ii = expected[np.ix_(imag, real)], expected[np.ix_(imag, imag)]
    assert result.variance().attrs["obtained"] == "exact"
    assert_close(result.variance("real").values.ravel(), np.diag(rr))
    assert_close(result.variance("imag").values.ravel(), np.diag(ii))
    seed = space.size // 2 + 1
    for kind, block in {"rr": rr, "ri": ri, "ir": ir, "ii": ii}.items():
        row = result.covariance(np.unravel_index(seed, space.shape), kind).values.ravel()
        np.testing.assert_allclose(row, block[seed], rtol=0, atol=1e-10 * np.abs(expected).max())
    dim = space.dims[-2]
    first, second = np.indices((space[dim],) * 2).reshape(2, -1)
    flat = np.arange(space.size).reshape(space.shape)
    at = flat.take(first, -2), flat.take(second, -2)
    wanted = np.stack([(rr + ii + 1j * (ir - ri))[at], (rr - ii + 1j * (ir + ri))[at]])
    assert_close(np.stack(result.entries({dim: (first, second)})), wanted)


def make_noise(rng, name, source):
    if name == "white":
        return am.WhiteCovariance(2.0)
    if name == "circular":
        return am.CoilCovariance(random_covariance(rng, COILS))
    if name == "coil ⊗ voxel":
        voxel = {
            "y": random_covariance(rng, source["ky"]),
            "x": random_covariance(rng, source["kx"]),
        }
        return am.CoilVoxelCovariance(random_covariance(rng, COILS), voxel)
    domain = "image" if name == "non-circular image" else "kspace"
    return am.CoilCovariance.from_real(random_covariance(rng, 2 * COILS, real=True), domain)


NOISES = ["white", "circular", "non-circular", "non-circular image", "coil ⊗ voxel"]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    rows=st.integers(6, 11),
    columns=st.integers(2, 5),
    acceleration=st.integers(1, 3),
    window=st.sampled_from([None, "tukey", "gaussian"]),
    fwhm=st.sampled_from([0.0, 1.0, 2.5]),
    noise_name=st.sampled_from(NOISES),
    assumed_size=st.sampled_from([COILS, 2 * COILS]),
)
def test_structured_equals_dense(
    rows, columns, acceleration, window, fwhm, noise_name, assumed_size
):
    rng = np.random.default_rng(rows)
    assumed = random_covariance(rng, assumed_size, real=assumed_size > COILS)
    chain = build_chain(rng, rows, columns, acceleration, window, fwhm, assumed)
    noise = make_noise(rng, noise_name, chain.input_space)
    result = am.propagate(chain, noise)
    assert isinstance(result._sources[0].entries, entries.Structured)
    assert_matches_dense(result, dense_covariance(chain, noise))


@pytest.mark.parametrize("rows", [9, 10])
@pytest.mark.parametrize("budget", [50, 2000, 10**6])
def test_everything_at_once_in_any_working_memory(rows, budget, monkeypatch):
    monkeypatch.setattr(pairs, "_WORKING_ENTRIES", budget)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    rng = np.random.default_rng(3)
    chain = build_chain(rng, rows, 5, 3, "hann", 2.0, random_covariance(rng, COILS))
    noise = make_noise(rng, "non-circular", chain.input_space)
    assert_matches_dense(am.propagate(chain, noise), dense_covariance(chain, noise))


def test_after_each_step():
    rng = np.random.default_rng(4)
    chain = build_chain(rng, 9, 3, 3, "tukey", 2.0, slices=1)
    noise = make_noise(rng, "non-circular", chain.input_space)
    mean = random_complex(rng, *chain.input_space.shape)
    results = am.propagate_steps(chain, noise, mean)
    assert [result.operator.steps[-1] for result in results] == list(chain.steps)
    for step, result in zip(chain.steps, results, strict=True):
        mean = step.apply(mean)
        assert_close(result.mean().values, mean)
        assert_matches_dense(result, dense_covariance(result.operator, noise))


@pytest.mark.parametrize("name", [*NOISES, "own real", "own complex", "whole voxel matrix"])
def test_sparse_route_equals_dense(name):
    rng = np.random.default_rng(5)
    source = am.Space(coil=COILS, ky=3, kx=4)
    unfolding = am.SenseUnfolding(random_complex(rng, COILS, 6, 4), 2)
    own = am.Matrix(unfolding.input_space, unfolding.to_sparse(), unfolding.output_space)
    chain = own @ am.InverseFourier(source)
    noise = {
        "own real": am.MatrixCovariance(random_covariance(rng, 96, real=True), "kspace"),
        "own complex": am.MatrixCovariance(random_covariance(rng, 48), "image"),
        "whole voxel matrix": am.CoilVoxelCovariance(
            random_covariance(rng, COILS), sparse.csr_array(random_covariance(rng, 12))
        ),
    }.get(name) or make_noise(rng, name, source)
    result = am.propagate(chain, noise, probes=2)
    assert isinstance(result._sources[0].entries, entries.FromSparse)
    assert_matches_dense(result, dense_covariance(chain, noise))


class Opaque(am.Operator):
    """A user's operator that reveals neither structure nor matrix."""

    def __init__(self, inner):
        super().__init__(inner.input_space, inner.output_space)
        self.inner = inner

    def _apply(self, data):
        return self.inner.apply(data)

    def _apply_transpose(self, data):
        return self.inner.T.apply(data)


@pytest.mark.parametrize("name", ["white", "circular", "coil ⊗ voxel"])
def test_without_structure_variances_are_sampled_with_honest_errors(name):
    rng = np.random.default_rng(6)
    source = am.Space(coil=COILS, ky=20, kx=40)
    chain = am.SenseUnfolding(random_complex(rng, COILS, 40, 40), 2) @ am.InverseFourier(source)
    noise = make_noise(rng, name, source)
    exact, sampled = am.propagate(chain, noise), am.propagate(Opaque(chain), noise, probes=400)
    for part in ("complex", "real"):
        variance = sampled.variance(part)
        assert variance.attrs["obtained"] == "sampled"
        scores = (variance - exact.variance(part)) / variance.standard_error
        assert float(scores.std()) == pytest.approx(1, abs=0.1)
    assert_close(sampled.covariance((3, 4)).values, exact.covariance((3, 4)).values)
    assert sampled.correlation((3, 4))[3, 4] == 1
    assert sampled.correlation((3, 4)).attrs["obtained"] == "sampled"


def test_region_row_is_the_weighted_sum_of_rows():
    rng = np.random.default_rng(7)
    chain = build_chain(rng, 8, 3, 2, None, 1.5, slices=1)
    noise = make_noise(rng, "non-circular", chain.input_space)
    space, weights = chain.output_space, rng.random(chain.output_space.shape)
    dense, vector = dense_covariance(chain, noise), space.to_vector(weights)
    scale = np.sqrt(vector @ dense @ vector * np.diag(dense))
    expected = space.from_vector(vector @ dense / scale)
    result = am.propagate(chain, noise)
    assert_close(
        result.correlation(weights, "rr") + 1j * result.correlation(weights, "ri"), expected
    )


def test_non_circular_kspace_noise_couples_a_voxel_with_its_mirror():
    transform = am.InverseFourier(am.Space(coil=1, ky=8, kx=8))
    only_real = np.diag([1.0, 0.0])
    in_kspace = am.propagate(transform, am.CoilCovariance.from_real(only_real, "kspace"))
    in_image = am.propagate(transform, am.CoilCovariance.from_real(only_real, "image"))
    assert float(in_kspace.correlation((0, 5, 6))[0, 3, 2]) == pytest.approx(1)
    assert float(in_image.correlation((0, 5, 6))[0, 3, 2]) == pytest.approx(0, abs=1e-12)


def test_cycling_through_all_offsets_cancels_the_alias_covariance():
    maps = random_complex(np.random.default_rng(8), COILS, 6, 2)
    noise = am.WhiteCovariance(domain="image")
    parts = [am.propagate(am.SenseUnfolding(maps, 2, offset), noise) for offset in (0, 1)]
    assert abs(parts[0].correlation((0, 0))[3, 0]) > 0.05
    assert float(Mixture(parts, [5, 5]).correlation((0, 0))[3, 0]) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.correlation((96, 0)), "seed does not fit"),
        (lambda result: result.correlation((-1, 0)), "seed does not fit"),
        (lambda result: result.correlation({"y": 1}), "each dimension"),
        (lambda result: result.correlation((1, 1), "angle"), "no kind"),
        (lambda result: result.correlation((1, 1), "mag"), "need a mean"),
        (lambda result: result.dense(), "2.72 GB"),
        (lambda result: am.propagate(result.operator, am.CoilCovariance(np.eye(2))), "2 coils"),
    ],
)
def test_bad_questions_are_explained(ask, message):
    result = am.propagate(am.InverseFourier(am.Space(ky=96, kx=96)), am.WhiteCovariance())
    with pytest.raises(am.InputError, match=message):
        ask(result)
