"""The g-factor and the phase, against the textbook, full sampling and Monte Carlo."""

import numpy as np
import pytest

import ammust as am
from ammust.statistics.replicas import Replicas
from tests.support import assert_close, random_complex, random_covariance, small_head

RNG = np.random.default_rng(0)
PSI = random_covariance(RNG, 6)
NOISE = am.CoilCovariance(PSI)


def sense(acceleration, rows=48, before=None, after=None, offset=None, noise=NOISE):
    """`before` gives weights for positions in k-space, and `after` an operator for a space."""
    maps = small_head(rows, 12, 6)[1]
    first = rows // 2 % acceleration if offset is None else offset
    lines = np.arange(first, rows, acceleration)
    kspace = am.Space(coil=6, ky=len(lines), kx=12)
    steps = [am.Diagonal(kspace, before(2 * lines[:, None] / rows - 1) if before else 1.0)]
    if rows % acceleration:
        steps.append(am.ZeroFill(kspace, "ky", rows, lines))
        unfolding = am.ColumnUnfolding(maps, lines, noise)
    else:
        unfolding = am.SenseUnfolding(maps, acceleration, first, noise)
    steps += [am.InverseFourier(steps[-1].output_space), unfolding]
    return am.Composition([*steps, after(unfolding.output_space)] if after else steps)


def hann(ky):
    return np.cos(np.pi * ky / 2) ** 2 * np.hanning(14)[1:-1]


def smoothing(space):
    return am.GaussianSmoothing(space, 3)


def column_means(space):
    """Sums voxels that alias with each other."""
    return am.Matrix(space, np.tile(np.eye(12), space["y"]), am.Space(x=12))


def test_it_is_pruessmann_s_formula():
    maps = small_head(48, 12, 6)[1]
    sets = maps.reshape(6, 3, 16, 12).transpose(2, 3, 0, 1)
    normal = sets.conj().mT @ np.linalg.inv(PSI) @ sets
    squares = np.einsum("yxii,yxii->iyx", np.linalg.inv(normal), normal).real
    chain = sense(3)
    literal = am.Composition([*chain.steps[:-1], *chain.steps[-1].factors()])
    for result in (am.gfactor(chain, NOISE), am.gfactor(am.propagate(literal, 5 * NOISE))):
        assert result.attrs["obtained"] == "exact"
        assert_close(result.values, np.sqrt(squares).reshape(48, 12))


@pytest.mark.parametrize(
    ("acceleration", "rows", "offset"), [(2, 48, None), (3, 48, 1), (4, 48, 3), (3, 50, None)]
)
@pytest.mark.parametrize(
    ("before", "after"), [(None, smoothing), (hann, None), (hann, smoothing), (None, column_means)]
)
def test_the_reference_gets_the_same_filters(acceleration, rows, offset, before, after):
    chain, full = sense(acceleration, rows, before, after, offset), sense(1, rows, before, after)
    own, reference = (am.propagate(each, NOISE).variance() for each in (chain, full))
    expected = np.sqrt(own / reference * chain.input_space["ky"] / rows).values
    assert_close(am.gfactor(chain, NOISE, reference=full).values, expected)
    # A filter before the unfolding is known on the acquired lines alone.
    tolerance = 0.01 if before else 1e-9
    np.testing.assert_allclose(am.gfactor(chain, NOISE).values, expected, rtol=tolerance)


def test_uneven_lines_are_compared_with_all_lines():
    lines = np.union1d(np.arange(0, 48, 3), np.arange(20, 28))
    fill = am.ZeroFill(am.Space(coil=6, ky=len(lines), kx=12), "ky", 48, lines)
    unfolding = am.ColumnUnfolding(small_head(48, 12, 6)[1], lines, NOISE)
    chain = (
        smoothing(unfolding.output_space) @ unfolding @ am.InverseFourier(fill.output_space) @ fill
    )
    expected = am.gfactor(chain, NOISE, reference=sense(1, after=smoothing))
    assert_close(am.gfactor(chain, NOISE).values, expected.values)


def test_non_circular_noise_gets_its_own_best_combination():
    noise = am.CoilCovariance.from_real(random_covariance(RNG, 12, real=True), "image")
    chain, full = (sense(each, noise=noise) for each in (2, 1))
    ratio = am.propagate(chain, noise).variance() / am.propagate(full, noise).variance()
    assert_close(am.gfactor(chain, noise).values, np.sqrt(ratio.values / 2))


def test_a_user_s_filter_gives_the_built_in_one_s_g_factor():
    chain = sense(3, before=hann)
    weights, *rest = chain.steps
    own = am.as_operator(weights.apply, weights.apply, weights.input_space)
    sampled = am.gfactor(am.Composition([own, *rest]), NOISE, probes=200)
    scores = (sampled - am.gfactor(chain, NOISE)) / sampled.standard_error
    assert sampled.attrs["obtained"] == "sampled"
    assert abs(float(scores.mean())) < 0.2
    assert 0.5 < float(scores.std()) < 1.05


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: am.gfactor(sense(2)), "and its noise"),
        (lambda: am.gfactor(sense(2).steps[1], NOISE), "`reference`"),
        (lambda: am.gfactor(sense(2), NOISE, acceleration=2), "only with"),
        (lambda: am.gfactor(sense(2), NOISE, reference=sense(2)), "Give `acceleration`"),
        (lambda: am.gfactor(sense(2), NOISE, reference=sense(1, 50)), "same steps"),
        (lambda: am.gfactor(sense(2), NOISE, reference=am.propagate(sense(1), NOISE)), "the chain"),
    ],
)
def test_what_cannot_be_known_is_asked_for(ask, message):
    with pytest.raises(am.InputError, match=message):
        ask()


def test_the_phase_s_moments_are_those_of_monte_carlo():
    rng, space, count = np.random.default_rng(1), am.Space(x=5), 100_000
    mixing = am.Matrix(space, rng.standard_normal((10, 10)))
    white = am.WhiteCovariance(1.0, "image")
    spread = np.sqrt(am.propagate(mixing, white).variance().values / 2)
    mean = np.array([30, 20, 12, 15, 2]) * spread * np.exp(1j * np.array([0, 3.1, -2, 1, 0.5]))
    result = am.propagate(mixing, white, output_mean=mean)
    draws = mean + mixing.apply(random_complex(rng, count, 5) / np.sqrt(2))
    phases = np.angle(draws / mean)
    variance, correlation = result.variance("phase"), result.correlation((1,), "phase")
    assert variance.attrs["obtained"] == correlation.attrs["obtained"] == "linearised"
    np.testing.assert_allclose(variance[:4], phases.var(axis=0)[:4], rtol=0.03)
    np.testing.assert_allclose(correlation[:4], np.corrcoef(phases.T)[1, :4], atol=0.015)
    assert np.isnan(variance[4]) and np.isnan(correlation[4])
    with pytest.raises(am.InputError, match="SNR is below 5"):
        result.correlation((4,), "phase")
    sampled = Replicas(space, draws)
    np.testing.assert_allclose(sampled.variance("phase"), phases.var(axis=0), rtol=1e-3)


def test_at_the_least_snr_the_phase_s_variance_is_five_percent_low():
    result = am.propagate(am.Diagonal(am.Space(x=1), 1), am.WhiteCovariance(2, "image"), [5.001])
    phases = np.angle(5 + random_complex(np.random.default_rng(2), 400_000))
    assert float(result.variance("phase")[0]) / phases.var() == pytest.approx(0.955, abs=0.01)
