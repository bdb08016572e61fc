import numpy as np
import pytest
from scipy import signal

import ammust as am
from ammust.operators.temporal.butterworth import impulse_response
from tests.support import assert_close, random_complex, random_covariance

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("edges", "kind"), [((0.01, 0.1), "band"), ((0.01, None), "high"), ((None, 0.1), "low")]
)
def test_band_pass_is_scipys_filter(edges, kind):
    series = 100 + RNG.standard_normal((3, 80))
    given = np.squeeze([each for each in edges if each])
    expected = signal.sosfiltfilt(signal.butter(5, given, kind, output="sos", fs=0.5), series)
    assert_close(am.BandPass(am.Space(time=80), 2.0, *edges).apply(series), expected)


def test_slice_timing_brings_slices_to_one_time():
    delays, times = np.array([-0.4, 0.0, 0.3]), np.arange(100)[:, None]
    corrected = am.SliceTiming(am.Space(time=100, slice=3), delays).apply(
        np.sin((times + delays) / 3)
    )
    assert np.abs(corrected - np.sin(times / 3))[5:-5].max() < 2e-3


def test_redundant_and_constant_confounds_remove_nothing_more():
    space, (series, confound) = am.Space(time=30), RNG.standard_normal((2, 30))
    repeated = np.column_stack([confound, 1e-9 * confound, np.full(30, 0.1), np.zeros(30)])
    slope, intercept = np.polyfit(confound, series, 1)
    expected = series - slope * confound - intercept
    assert_close(am.ConfoundRegression(space, repeated).apply(series), expected)


def pipeline_after(unfolding, frames):
    series = am.PerFrame(unfolding, frames)
    space = series.output_space
    magnitude = am.LinearisedMagnitude(space, random_complex(RNG, *space.shape[1:]))
    return series, magnitude, am.BandPass(space, 1.0, None, 0.2) @ am.Detrend(space)


def test_covariance_over_space_and_time_is_a_kronecker_product():
    noise = am.CoilCovariance(random_covariance(RNG, 3), "image")
    unfolding = am.SenseUnfolding(random_complex(RNG, 3, 4, 2), 2)
    series, magnitude, temporal = pipeline_after(unfolding, 20)
    one_frame = am.LinearisedMagnitude(unfolding.output_space, magnitude.mean) @ unfolding
    in_space = am.propagate(one_frame, noise).dense()[:8, :8]
    alone = am.BandPass(am.Space(time=20), 1.0, None, 0.2) @ am.Detrend(am.Space(time=20))
    matrix = alone.to_sparse().toarray()[:20, :20]
    result = am.propagate(temporal @ magnitude @ series, noise)
    expected = np.kron(matrix @ matrix.T, in_space)
    assert_close(result.dense()[:160, :160], expected)
    assert_close(result.variance("real").values.ravel(), np.diag(expected))


def test_a_series_too_large_to_form_has_exact_variances():
    unfolding = am.SenseUnfolding(random_complex(RNG, 4, 32, 32), 2)
    series, magnitude, temporal = pipeline_after(unfolding, 60)
    result = am.propagate(temporal @ magnitude @ series, am.WhiteCovariance(1, "image"))
    variance = result.variance()
    assert variance.attrs["obtained"] == "exact"
    row = result.covariance((7, 3, 4))
    assert float(variance[7, 3, 4]) == pytest.approx(float(row[7, 3, 4]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2.0, 0.01, 0.3), "Nyquist frequency, which is 0.25 Hz"),
        ((2.0, 0.1, 0.01), "lower edge"),
        ((2.0, 0.1, 0.1), "lower edge"),
        ((2.0, float("nan")), "Nyquist"),
        ((2.0, 0.01, 0.1), "more than 33 frames"),
    ],
)
def test_impossible_filters_are_refused(arguments, message):
    with pytest.raises(am.InputError, match=message):
        am.BandPass(am.Space(time=30), *arguments)


@pytest.mark.parametrize("order", [1, 2, 5, 8])
@pytest.mark.parametrize(
    ("lowest", "highest"), [(0.002, None), (None, 0.4), (None, 0.01), (0.001, 0.3), (0.1, 0.104)]
)
def test_the_response_is_that_of_scipys_butterworth_filter(order, lowest, highest):
    edges = np.squeeze([each for each in (lowest, highest) if each])
    kind = "band" if edges.ndim else "high" if lowest else "low"
    sections = signal.butter(order, edges, kind, output="sos", fs=1)
    expected = signal.sosfilt(sections, np.eye(1, 3000)[0])
    assert_close(impulse_response(order, lowest, highest, 3000), expected, 1e-11)
