"""What each operator means, beyond the common contract."""

import numpy as np
import pytest
from scipy import ndimage, signal

import ammust as am
from tests.support import assert_close, random_complex, random_covariance, to_images, to_kspace


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_vectors_stack_real_on_imaginary_coil_by_coil():
    values = np.array([[1 + 5j, 2 + 6j], [3 + 7j, 4 + 8j]])
    assert list(am.Space(y=2, x=2).to_vector(values)) == [1, 2, 3, 4, 5, 6, 7, 8]
    assert list(am.Space(coil=2, x=2).to_vector(values)) == [1, 2, 5, 6, 3, 4, 7, 8]


def test_complex_matrix_becomes_the_standard_isomorphism(rng):
    a = random_complex(rng, 3, 3)
    expected = np.block([[a.real, -a.imag], [a.imag, a.real]])
    assert_close(am.Matrix(am.Space(x=3), a).to_sparse().toarray(), expected)


def test_fourier_is_centred_for_odd_sizes(rng):
    image = random_complex(rng, 7, 6)
    assert_close(am.Fourier(am.Space(y=7, x=6)).apply(image), to_kspace(image))


def test_full_size_fourier_matrix_is_refused_but_its_factors_are_sparse():
    transform = am.InverseFourier(am.Space(ky=96, kx=96))
    with pytest.raises(am.TooLargeError, match=r"18,432 × 18,432 .* 21.7 GB"):
        transform.to_sparse()
    with pytest.raises(am.TooLargeError, match="18,432 × 18,432"):
        am.Composition(transform.factors()).to_sparse()
    assert [factor.nnz <= 4 * 96**3 for factor in transform.to_sparse_factors()] == [True, True]


@pytest.mark.parametrize(
    ("window", "expected"),
    [
        ("hann", "hann"),
        ("tukey", ("tukey", 0.5)),
        ("gaussian", ("gaussian", 8 / np.sqrt(8 * np.log(2)))),
    ],
)
def test_windows_equal_scipys(window, expected):
    weights = am.KspaceFilter(am.Space(kx=16), window).apply(np.ones(16))
    assert_close(weights, signal.get_window(expected, 16))


def test_smoothing_equals_scipys_and_keeps_the_mean_up_to_the_edge(rng):
    volume, widths = rng.random((4, 9, 8)), {"slice": 1.0, "y": 2.0, "x": 3.0}
    smoothing = am.GaussianSmoothing(am.Space(slice=4, y=9, x=8), widths)
    sigmas = np.array([1, 2, 3]) / np.sqrt(8 * np.log(2))
    assert_close(smoothing.apply(volume), ndimage.gaussian_filter(volume, sigmas))
    assert_close(smoothing.apply(np.ones((4, 9, 8))), 1)


@pytest.mark.parametrize("size", [3, 6])
def test_whitening_whitens(rng, size):
    matrix = random_covariance(rng, size, real=size == 6)
    whitening = am.Whitening(am.Space(coil=3, kx=2), matrix)
    assert_close(am.propagate(whitening, whitening.noise).dense(), np.eye(12) / 2)


def test_whitening_drops_dead_and_repeated_channels(rng):
    mixing = np.array([[1, 0], [0, 1e-3], [0, 0], [1, 0]])
    noise = am.CoilCovariance(mixing @ random_covariance(rng, 2) @ mixing.T)
    white = am.propagate(am.Whitening(am.Space(coil=4), noise), noise).dense()
    assert noise.rank == 2
    assert_close(np.linalg.eigvalsh(2 * white), [0] * 4 + [1] * 4)


@pytest.mark.parametrize(
    ("rows", "acceleration"), [(5, 1), (10, 2), (8, 2), (9, 3), (12, 3), (12, 4)]
)
def test_unfolding_inverts_any_offset_with_any_assumed_noise(rng, rows, acceleration):
    maps, image = random_complex(rng, 4, rows, 5), random_complex(rng, rows, 5)
    for offset in range(acceleration):
        aliased = to_images(to_kspace(maps * image)[:, offset::acceleration])
        assert_close(am.SensitivityEncoding(maps, acceleration, offset).apply(image), aliased)
        for noise in (None, random_covariance(rng, 4), random_covariance(rng, 8, real=True)):
            assert_close(am.SenseUnfolding(maps, acceleration, offset, noise).apply(aliased), image)


@pytest.mark.parametrize("tikhonov", [0, 0.2])
def test_three_solvers_agree_where_all_apply(rng, tikhonov):
    maps, psi = random_complex(rng, 4, 12, 3), random_covariance(rng, 4)
    kspace = random_complex(rng, 4, 12, 3) * (np.arange(12) % 3 == 1)[:, None]
    aliased = to_images(kspace[:, 1::3])
    expected = am.SenseUnfolding(maps, 3, 1, psi, tikhonov).apply(aliased)
    columns = am.ColumnUnfolding(maps, [1, 4, 7, 10], psi, tikhonov)
    assert_close(columns.apply(to_images(kspace)), expected)
    ridge = tikhonov * np.einsum("cyx,cd,dyx", maps.conj(), np.linalg.inv(psi), maps).real / 36 / 3
    noise = am.CoilVoxelCovariance(psi, np.eye(12))
    iterative = am.WeightedLeastSquares(am.SensitivityEncoding(maps, 3, 1), noise, ridge)
    assert_close(iterative.apply(aliased), expected)


def test_voxel_weighted_unfolding_attains_the_gauss_markov_bound(rng):
    encoding = am.SensitivityEncoding(random_complex(rng, 3, 6, 2), 2)
    psi, upsilon = random_covariance(rng, 3), random_covariance(rng, 6)
    noise = am.CoilVoxelCovariance(psi, upsilon)
    matrix = encoding.apply(np.eye(12).reshape(12, 6, 2)).reshape(12, -1).T
    bound = np.linalg.inv(matrix.conj().T @ np.linalg.solve(np.kron(psi, upsilon), matrix))
    variance = am.propagate(am.WeightedLeastSquares(encoding, noise), noise).variance()
    assert_close(variance.values.ravel(), np.diag(bound).real)


def test_chain_prints_its_steps_and_does_not_depend_on_threads(rng, monkeypatch):
    source = am.Space(coil=4, ky=16, kx=32)
    chain = am.SenseUnfolding(random_complex(rng, 4, 32, 32), 2) @ am.InverseFourier(source)
    assert repr(chain).splitlines() == [
        "(coil=4, ky=16, kx=32)",
        "  → InverseFourier  (coil=4, y=16, x=32)",
        "  → SenseUnfolding  (y=32, x=32)",
    ]
    frames = random_complex(rng, 150, *source.shape)
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        assert_close(chain.apply(frames), chain.steps[1].apply(to_images(frames)))


IMAGE = am.Space(y=4, x=4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: am.Fourier(IMAGE) @ am.Fourier(IMAGE), r"gives \(ky=4, kx=4\)"),
        (lambda: am.Fourier(IMAGE).apply(np.ones((4, 3))), "ends in the dimensions"),
        (lambda: am.InverseFourier(IMAGE), "kz, ky, kx"),
        (lambda: am.Sampling(IMAGE, "y", [0, 0]), "each index once"),
        (lambda: am.Crop(IMAGE, "x", 5), "do not fit"),
        (lambda: am.GaussianSmoothing(IMAGE, -1), "between 0 and"),
        (lambda: am.KspaceFilter(am.Space(kx=4), "tukey", -1), "width"),
        (lambda: am.Diagonal(IMAGE, [1, 2, 3]), "broadcast"),
        (lambda: am.Matrix(IMAGE, np.eye(5)), "has shape"),
        (lambda: am.SenseUnfolding(np.ones((2, 6, 4)), 3), "at most 2"),
        (lambda: am.SenseUnfolding(np.ones((4, 7, 4)), 2), "ColumnUnfolding"),
        (lambda: am.SenseUnfolding(np.full((4, 6, 4), np.nan), 2), "finite"),
        (lambda: am.CoilCovariance([[1, 2], [0, 1]]), "not symmetric"),
        (lambda: am.CoilCovariance([[1, 2], [2, 1]]), "semi-definite"),
        (lambda: am.WhiteCovariance(1, "frequency"), "domain"),
    ],
)
def test_bad_arguments_are_explained(build, message):
    with pytest.raises(am.InputError, match=message):
        build()
