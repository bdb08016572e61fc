"""Sums and multiples of operators and of covariances, against dense matrices."""

import json

import numpy as np
import pytest

import ammust as am
from ammust.records import from_record, to_record
from tests.support import assert_close, random_complex, random_covariance

RNG = np.random.default_rng(0)
KSPACE, IMAGE = am.Space(coil=3, ky=3, kx=4), am.Space(y=6, x=4)
FOURIER = am.InverseFourier(KSPACE)
SENSE = am.SenseUnfolding(random_complex(RNG, 3, 6, 4), 2) @ FOURIER
SMOOTHING = am.GaussianSmoothing(IMAGE, 1.5)
REAL_LINEAR = am.Matrix(IMAGE, RNG.standard_normal((48, 48)))
IN_KSPACE = am.CoilCovariance.from_real(random_covariance(RNG, 6, real=True))
IN_IMAGE = am.CoilCovariance.from_real(random_covariance(RNG, 6, real=True), "image")


def dense(operator):
    return operator.to_sparse().toarray()


def sandwich(operator, covariance):
    return dense(operator) @ covariance @ dense(operator).T


def test_the_operators_follow_their_matrices():
    a, b = REAL_LINEAR, SMOOTHING
    turn = dense(am.Diagonal(IMAGE, 1j))
    cases = [
        (a + b, dense(a) + dense(b)),
        (a - b, dense(a) - dense(b)),
        (-a, -dense(a)),
        (np.float32(2) * a, 2 * dense(a)),
        (a / 4, dense(a) / 4),
        (1j * a, turn @ dense(a)),
        (a * 1j, dense(a) @ turn),
        (sum([a, b, a]), 2 * dense(a) + dense(b)),
        (a + a, 2 * dense(a)),
        (b @ SENSE - SENSE, (dense(b) - np.eye(48)) @ dense(SENSE)),
        (a @ b @ SENSE - a @ a @ SENSE, dense(a) @ (dense(b) - dense(a)) @ dense(SENSE)),
    ]
    for operator, expected in cases:
        assert_close(dense(operator), expected)
        assert_close(operator.to_linear_operator() @ np.eye(operator.shape[1]), expected)
        assert_close(operator.to_linear_operator().T @ np.eye(48), expected.T)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: SENSE + SMOOTHING, am.InputError, "same spaces"),
        (lambda: SMOOTHING + 1, TypeError, "Diagonal"),
        (lambda: 1 + SMOOTHING, TypeError, "Diagonal"),
        (lambda: SMOOTHING * SMOOTHING, TypeError, "Use @"),
        (lambda: np.ones(3) * SMOOTHING, TypeError, "Diagonal"),
        (lambda: np.nan * SMOOTHING, am.InputError, "finite"),
        (lambda: -1 * IN_IMAGE, am.InputError, "0 or more"),
        (lambda: 1j * IN_IMAGE, am.InputError, "real number"),
        (lambda: IN_IMAGE + 1, TypeError, "WhiteCovariance"),
        (lambda: (IN_IMAGE + IN_KSPACE).to_sparse(KSPACE), am.InputError, "its own domain"),
        (lambda: am.propagate(SENSE, np.eye(3)), am.InputError, "CoilCovariance"),
        (lambda: am.propagate(SENSE, am.propagate(SENSE, IN_IMAGE)), am.InputError, "takes"),
    ],
)
def test_what_makes_no_sense_is_explained(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_covariances_add_and_scale():
    own = am.MatrixCovariance(random_covariance(RNG, 36), "kspace")
    terms = (IN_KSPACE, am.WhiteCovariance(3.0), own)
    coil, white, matrix = (each.to_sparse(KSPACE).toarray() for each in terms)
    total = 2 * terms[0] + terms[1] / 3 + own * 0.5
    expected = 2 * coil + white / 3 + matrix / 2
    assert_close(total.to_sparse(KSPACE).toarray(), expected)
    assert_close(KSPACE.to_vector(total.apply(KSPACE, KSPACE.from_vector(np.eye(72)))), expected)
    assert isinstance(2 * terms[0] + terms[1], am.CoilCovariance)


def test_noise_may_enter_in_either_domain_and_between_chains():
    first = am.propagate(SENSE, IN_KSPACE + 0.5 * IN_IMAGE)
    noise = 3 * first + am.WhiteCovariance(0.2, "image")
    unfolded = sandwich(SENSE, IN_KSPACE.to_sparse(KSPACE))
    unfolded += 0.5 * sandwich(SENSE.steps[1], IN_IMAGE.to_sparse(FOURIER.output_space))
    assert_close(noise.to_sparse(IMAGE).toarray(), 3 * unfolded + 0.1 * np.eye(48))
    expected = sandwich(SMOOTHING, 3 * unfolded + 0.1 * np.eye(48))
    arrays = []
    stored = from_record(json.loads(json.dumps(to_record(noise, arrays))), arrays)
    for each in (noise, stored):
        result = am.propagate(SMOOTHING, each, probes=2)
        assert result.variance().attrs["obtained"] == "exact"
        assert_close(result.variance("imag").values.ravel(), np.diag(expected)[24:])
        assert_close(result.covariance((1, 2), "ri").values.ravel(), expected[6, 24:])
        assert_close(result.dense(), expected)
        assert_close(result.to_sparse().toarray(), expected)


def test_a_result_is_carried_on_with_its_mean():
    frame = random_complex(RNG, *KSPACE.shape)
    in_turn = am.propagate(SMOOTHING, am.propagate(SENSE, IN_IMAGE, frame))
    at_once = am.propagate(SMOOTHING @ SENSE, IN_IMAGE, frame)
    assert_close(
        in_turn.correlation((2, 2), "mag").values, at_once.correlation((2, 2), "mag").values
    )


def test_the_errors_of_sampled_sources_add_as_independent_ones():
    space = am.Space(y=40, x=40)
    white = am.WhiteCovariance(1.0, "image")
    result = am.propagate(am.as_operator(np.conj, np.conj, space), white + white, probes=200)
    scores = (result.variance() - 2) / result.variance().standard_error
    assert float(scores.std()) == pytest.approx(1, abs=0.1)


def test_the_covariance_of_sense_is_sparse_at_the_size_of_the_thesis():
    unfolding = am.SenseUnfolding(random_complex(RNG, 4, 96, 96), 3)
    chain = unfolding @ am.InverseFourier(am.Space(coil=4, ky=32, kx=96))
    result = am.propagate(chain, am.CoilCovariance(random_covariance(RNG, 4)))
    matrix, probe = result.to_sparse(), random_complex(RNG, 96, 96)
    assert matrix.nnz <= 4 * 3 * 96 * 96
    assert_close(
        matrix @ result.space.to_vector(probe), result.space.to_vector(result.multiply(probe))
    )
