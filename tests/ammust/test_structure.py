"""The forms of EPI and multiband chains, against dense matrices."""

import numpy as np
import pytest

import ammust as am
from ammust.operators.localised import Localised
from ammust.statistics import pairs
from ammust.statistics.structured import carry
from ammust.statistics.transformed import Transformed
from ammust.structure.patches import Patch
from ammust.structure.stages import Along, AlongByClass, Weigh
from tests.support import assert_close, random_complex, random_covariance

COILS, GROUPS, ROWS, COLUMNS = 4, [[0, 2], [3, 1]], 6, 3
SOURCE = am.Space(slice=2, coil=COILS, ky=3, kx=4)
RNG = np.random.default_rng(0)
MAPS = random_complex(RNG, 4, COILS, ROWS, COLUMNS)
NOISES = {
    "circular": am.CoilCovariance(random_covariance(RNG, COILS)),
    "non-circular": am.CoilCovariance.from_real(random_covariance(RNG, 2 * COILS, real=True)),
    "coloured": am.CoilVoxelCovariance(
        random_covariance(RNG, COILS), {"ky": random_covariance(RNG, 3)}, "kspace"
    ),
}


class OneStage(am.Operator):
    """A stage, applied as its definition reads."""

    def __init__(self, space, stage):
        self.stage, output = stage, space
        if not isinstance(stage, Weigh):
            output = space.resized(space.dims[stage.axis], stage.linear.shape[-2])
        super().__init__(space, output)

    def _apply(self, data):
        stage = self.stage
        if isinstance(stage, AlongByClass):
            return np.einsum("syab,nscyb->nscya", stage.linear[:, stage.classes], data)
        result = 0
        for weights, values in ((stage.linear, data), (stage.conjugate, data.conj())):
            if weights is not None and isinstance(stage, Weigh):
                result += weights * values
            elif weights is not None:
                lines = np.moveaxis(values, stage.axis + 1, -1)[..., None]
                result += np.moveaxis((weights @ lines)[..., 0], -1, stage.axis + 1)
        return result

    def _apply_transpose(self, data):
        return self.input_space.from_vector(self.output_space.to_vector(data) @ matrix_of(self))

    def _stages(self):
        return [self.stage]


def matrix_of(operator):
    units = operator.input_space.from_vector(np.eye(operator.shape[1]))
    return operator.output_space.to_vector(operator.apply(units)).T


def noisy(*shape):
    return random_complex(np.random.default_rng(shape), *shape)


def chain_of(*steps):
    built = []
    for step in steps:
        space = built[-1].output_space if built else SOURCE
        if isinstance(step, Along | AlongByClass | Weigh):
            step = OneStage(space, step)
        built.append(step if isinstance(step, am.Operator) else step(space))
    return am.Composition(built)


def smoothing(space):
    return am.GaussianSmoothing(space, {"slice": 0.8, "y": 1.0, "x": 1.0})


READOUT = AlongByClass(3, 2, np.array([0, 1, 0]), noisy(2, 2, COLUMNS, 4))
SHOTS = AlongByClass(3, 2, np.array([0, 0, 1]), noisy(1, 2, COLUMNS, COLUMNS))
BANDS = (am.InverseFourier, am.BandUnfolding(MAPS, GROUPS, 1 / 3, 2, 1))
CHAINS = {
    "single band": (READOUT, am.InverseFourier, am.SenseUnfolding(MAPS[:2], 2), smoothing),
    "shots": (READOUT, SHOTS, *BANDS, smoothing),
    "coils by slice": (Along(1, noisy(2, 1, 1, COILS, COILS)), READOUT, *BANDS),
    "phases by slice": (Weigh(None, noisy(2, 1, 3, 1)), READOUT, *BANDS),
    "homodyne": (
        READOUT,
        *BANDS,
        Along(1, noisy(ROWS, ROWS)),
        Weigh(None, noisy(4, ROWS, COLUMNS), noisy(4, ROWS, COLUMNS).conj()),
        Along(1, noisy(4, COLUMNS, ROWS, ROWS), noisy(4, COLUMNS, ROWS, ROWS).mT),
        smoothing,
    ),
    "shift between rows": (
        READOUT,
        am.InverseFourier,
        am.BandCombination(MAPS, GROUPS, 0.21, 2),
        smoothing,
    ),
    "whole columns": (
        READOUT,
        lambda space: am.ZeroFill(space, "ky", ROWS, [0, 3, 5]),
        am.InverseFourier,
        am.BandColumnUnfolding(MAPS, GROUPS, 0.21, [0, 3, 5]),
        smoothing,
    ),
    "no coil sum": (READOUT, Along(0, noisy(2, 2)), SHOTS),
}


def all_entries(term, space):
    everything = [tuple(np.indices((size, size)).reshape(2, -1)) for size in space.shape]
    first, second = pairs.flat_pairs(space, everything)
    parts = np.zeros((2, space.size, space.size), complex)
    for part, values in zip(parts, term.entries(everything), strict=False):
        part[first, second] = values
    return parts


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
@pytest.mark.parametrize("name", CHAINS)
def test_every_entry_and_product_equals_the_dense_one(name, noise, monkeypatch):
    if name == "homodyne":
        monkeypatch.setattr(pairs, "_WORKING_ENTRIES", 1500)
    chain = chain_of(*CHAINS[name])
    space, matrix = chain.output_space, matrix_of(chain)
    dense = matrix @ noise.to_sparse(SOURCE) @ matrix.T
    term, remaining = carry(chain, noise)
    assert not remaining
    real, imag = space.vector_positions()
    rr, ri, ir, ii = (dense[np.ix_(a, b)] for a in (real, imag) for b in (real, imag))
    expected = np.stack([rr + ii + 1j * (ir - ri), rr - ii + 1j * (ir + ri)])
    assert_close(all_entries(term, space), expected)
    assert_close(am.propagate(chain, noise).variance().values.ravel(), np.diag(rr + ii))
    if term.takes_patches:
        seed = np.zeros(space.shape, complex)
        seed[[0, 1], [0, 4], 2] = 1 + 2j, 3j
        row, flat = term.multiply(Patch.of(seed)), np.zeros(space.size, complex)
        flat[row.positions(space.shape)] = row.values.ravel()
        assert_close(space.to_vector(flat.reshape(space.shape)), 2 * dense @ space.to_vector(seed))


def test_a_phase_for_each_polarity_leaves_the_noise_white():
    turns = np.exp(1j * noisy(2, 2, 4, 1).real) * np.eye(4)
    term, _ = carry(chain_of(AlongByClass(3, 2, READOUT.classes, turns)), NOISES["circular"])
    assert len(term.terms) == 1


@pytest.mark.parametrize("name", ["single band", "shots", "homodyne", "whole columns"])
def test_a_localised_response_is_the_plain_one(name):
    lines = [0, 3, 5] if name == "whole columns" else [1, 3, 5]
    encoding = am.BandEncoding(MAPS, GROUPS, 0.21)
    if name == "single band":
        encoding = am.SensitivityEncoding(MAPS[:2])
    steps = [encoding, am.Fourier(encoding.output_space)]
    steps.append(am.Sampling(steps[-1].output_space, "ky", lines))
    steps += [each for each in chain_of(*CHAINS[name]).steps if not is_readout(each)]
    plain = am.Composition(steps)
    fast = Localised(plain)
    assert fast._patch_steps
    # A small region, nothing, and a whole image.
    images = np.zeros((3, *plain.input_space.shape), complex)
    images[0, [0, 1], [0, 4], 2], images[2] = (1 + 2j, 3j), noisy(*plain.input_space.shape)
    assert_close(fast.apply(images), plain.apply(images))
    assert_close(fast.T.apply(images), plain.T.apply(images))


def is_readout(step):
    return isinstance(getattr(step, "stage", None), AlongByClass)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_smoothing_along_the_readout_joins_the_coil_sum(noise, monkeypatch):
    chain = chain_of(*CHAINS["shots"])
    found = []
    for fuses in (False, True):
        monkeypatch.setattr(
            Transformed, "_pays_to_fuse", lambda self, *_, fuses=fuses: fuses and self.axis == 2
        )
        found.append(all_entries(carry(chain, noise)[0], chain.output_space))
    assert_close(*found)


def test_only_slices_of_one_excitation_are_coupled():
    coupled = am.propagate(chain_of(READOUT, *BANDS), NOISES["circular"]).coupled_indices("slice")
    assert np.argwhere(np.triu(coupled, 1)).tolist() == [[0, 2], [1, 3]]
