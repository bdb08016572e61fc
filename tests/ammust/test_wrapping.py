"""Users' own operators: wrapping them, and the check that they pass before any result."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import ammust as am
from ammust.records import to_record
from ammust.structure.stages import Along
from tests.contract import OperatorContract
from tests.support import assert_close, random_complex

IMAGE = am.Space(y=6, x=5)
WHITE = am.WhiteCovariance(domain="image")
RNG = np.random.default_rng(0)
TALL = random_complex(RNG, 40, 30)


def sharpen(image, shift=1):
    return image - np.roll(image, shift, axis=-2) / 3


class Own(am.Operator):
    def __init__(self, forward=sharpen, transpose=lambda y: sharpen(y, -1), space=IMAGE):
        super().__init__(space, space)
        self.forward, self.transpose, self.calls = forward, transpose, 0

    def _apply(self, data):
        self.calls += 1
        return self.forward(data)

    def _apply_transpose(self, data):
        return self.transpose(data)


class TestWrapped(OperatorContract):
    @pytest.fixture(params=["functions", "conjugate", "crop", "scipy", "real scipy", "subclass"])
    def operator(self, request):
        return {
            "functions": lambda: am.as_operator(sharpen, lambda y: sharpen(y, -1), IMAGE),
            "conjugate": lambda: am.as_operator(np.conj, np.conj, IMAGE),
            "crop": lambda: am.as_operator(
                lambda x: x[1:], lambda y: np.pad(y, [(1, 0), (0, 0)]), IMAGE
            ),
            "scipy": lambda: am.as_operator(aslinearoperator(TALL), IMAGE, am.Space(y=8, x=5)),
            "real scipy": lambda: am.as_operator(aslinearoperator(TALL[:30].real), space=IMAGE),
            "subclass": Own,
        }[request.param]()


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_matrix_acts_on_the_row_major_array(wrap):
    image = random_complex(RNG, 6, 5)
    operator = am.as_operator(wrap(TALL), IMAGE, am.Space(y=8, x=5))
    assert_close(operator.apply(image).ravel(), TALL @ image.ravel())


def test_a_pylops_operator_for_the_transposed_image_is_refused(peer_package):
    pylops = peer_package("pylops")
    with pytest.raises(am.InputError, match=r"acts on shape \(5, 6\)"):
        am.as_operator(pylops.FirstDerivative((5, 6), 0), IMAGE)
    assert am.as_operator(pylops.Identity(30), IMAGE).output_space == IMAGE
    stack = am.Space(slice=1, y=6, x=5)
    assert am.as_operator(pylops.FirstDerivative((6, 5), 0), stack).output_space == stack


def test_a_real_pylops_operator_keeps_the_imaginary_part(peer_package):
    pylops = peer_package("pylops")
    image = random_complex(RNG, 6, 5)
    derivative = am.as_operator(pylops.FirstDerivative((6, 5), 0, kind="forward"), IMAGE)
    assert_close(derivative.apply(image)[:-1], np.diff(image, axis=0))
    restriction = am.as_operator(pylops.Restriction((6, 5), [0, 3], axis=0), IMAGE)
    assert_close(restriction.apply(image), image[[0, 3]])


def in_place(data):
    data *= 2
    return data


def without_transpose(data):
    raise NotImplementedError


FAULTS = {
    "transpose of Own is wrong.*signs": (sharpen, sharpen),
    "transpose of Own is wrong.*conjugates": (lambda x: 1j * x, lambda y: 1j * y),
    "0.0333333 times the right one": (np.fft.fft2, np.fft.ifft2),
    "not linear: A": (np.abs, np.abs),
    "not linear: A.a": (lambda x: x + 1e-3, np.copy),
    "not linear: A.a x": (lambda x: x * (np.abs(x) > 1e-3), np.copy),
    "not linear: A.a x +": (lambda x: x / np.maximum(np.abs(x) / 4095, 1), np.copy),
    "mixes the frames": (lambda x: np.roll(x, 1, axis=0), lambda y: np.roll(y, -1, axis=0)),
    "another result at each call": (lambda x: x * RNG.random(x.shape), np.copy),
    "changes its argument": (in_place, in_place),
    "gave shape": (lambda x: x[:, 1:], np.copy),
    "NaN": (lambda x: x * np.nan, np.copy),
}
USES = {
    "check": am.check_operator,
    "propagate": lambda own: am.propagate(am.GaussianSmoothing(IMAGE, 1) @ own, WHITE),
    "inside a sum": lambda own: am.propagate(am.PerFrame(own + am.Diagonal(IMAGE, 1), 2), WHITE),
    "transpose": lambda own: own.T,
    "matrix": lambda own: own.to_sparse(),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_at_every_use(message, use):
    own = Own(*FAULTS[message])
    for _ in range(2):
        with pytest.raises(am.InputError, match=message):
            use(own)


def test_a_slip_in_one_row_of_a_large_image_is_found():
    def transpose(data):
        result = sharpen(data, -1)
        result[..., -1, :] = data[..., -1, :]
        return result

    with pytest.raises(am.InputError, match="transpose"):
        am.as_operator(sharpen, transpose, am.Space(y=256, x=256))


def test_single_precision_passes():
    def single(shift):
        return lambda image: sharpen(image.astype(np.complex64), shift)

    operator = am.as_operator(single(1), single(-1), am.Space(y=128, x=128))
    neighbours = am.propagate(operator, WHITE, probes=2).covariance((9, 9))[[8, 10], 9]
    assert_close(neighbours.values, [-1 / 6, -1 / 6], 1e-6)


def test_the_check_runs_once():
    own = Own()
    am.propagate(own, WHITE)
    calls = own.calls
    am.propagate(2 * own, WHITE)
    assert own.calls == calls > 0


def test_forms_that_disagree_with_the_action_are_refused():
    class WrongStages(Own):
        def _stages(self):
            return [Along(0, np.eye(6))]

    class WrongMatrix(Own):
        def _sparse(self, max_bytes):
            return sparse.eye_array(60, format="csr")

    class Changed(am.GaussianSmoothing):
        def _apply(self, data):
            return data

        _apply_transpose = _apply

    for own, form in [
        (WrongStages(), "stages"),
        (WrongMatrix(), "matrix"),
        (Changed(IMAGE, 2), "stages"),
    ]:
        with pytest.raises(am.InputError, match=f"The {form} of"):
            am.propagate(own, WHITE)


def test_without_a_transpose_variances_are_still_sampled():
    own = Own(transpose=without_transpose)
    assert float(am.propagate(own, WHITE, probes=20).variance().mean()) == pytest.approx(
        10 / 9, 0.2
    )
    with pytest.raises(am.InputError, match="no transpose"):
        am.check_operator(own)


def test_a_record_holds_no_function():
    with pytest.raises(NotImplementedError, match="no stored form"):
        to_record(2 * am.as_operator(np.conj, np.conj, IMAGE), [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.conj, np.conj), "input's space"),
        ((np.conj, IMAGE), "and its transpose"),
        ((np.ravel, np.copy, IMAGE), "output_space"),
        ((aslinearoperator(TALL), IMAGE), r"has \(40, 30\)"),
        ((lambda x: None, np.copy, IMAGE, IMAGE), "array of numbers"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(am.InputError, match=message):
        am.as_operator(*arguments)
