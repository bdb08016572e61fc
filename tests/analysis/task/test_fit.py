"""The voxelwise fit against statsmodels, its false positives, and the complex model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, signal, stats
from statsmodels.regression.linear_model import GLS, OLS

from ammust import Space
from analysis import Pipeline
from analysis.settings.task import TaskSettings
from analysis.task.design import read_design
from analysis.task.fit_operator import ContrastFit
from analysis.task.in_phase import in_phase
from analysis.task.linear_model import linear_model
from analysis.task.prewhitening import prewhitening_of
from analysis.task.region_fit import fit_regions
from analysis.timeseries.series import SpooledSeries
from tests.contract import OperatorContract
from tests.support import assert_close, random_complex

FRAMES = 120
BLOCKS = {"onset": [10, 35, 60, 85], "duration": [12] * 4, "trial_type": list("abab")}
TRIALS = {"onset": [3, 9, 22, 27, 41, 58, 63, 80, 86, 99, 108], "duration": [0] * 11}


def design_of(events, *contrasts):
    return read_design(TaskSettings(events=events, contrast=contrasts), FRAMES, 1.0, None)


def noise(rng, count, physiological_share, memory=3.0):
    decay = np.exp(-1 / memory)
    shocks = rng.standard_normal((count, 2 * FRAMES))
    slow = signal.lfilter([np.sqrt(1 - decay**2)], [1, -decay], shocks)[:, FRAMES:]
    white = rng.standard_normal(slow.shape)
    return np.sqrt(physiological_share) * slow + np.sqrt(1 - physiological_share) * white


def fitted(design, time_series, cleaning=None):
    prewhitening = prewhitening_of(linear_model(design, cleaning or Pipeline().for_run(FRAMES, 1)))
    return prewhitening, prewhitening.fit(time_series, prewhitening.prior(time_series))


@pytest.mark.parametrize("low_pass", [None, 0.3])
def test_the_fit_is_statsmodels_with_the_cleaning_in_the_design(low_pass):
    """The reference works in time, deletes the censored frames, and has a dense covariance."""
    rng, design = np.random.default_rng(0), design_of(BLOCKS, "a - b", "b")
    confounds = rng.standard_normal((FRAMES, 3)) + 50
    pipeline = Pipeline(
        drop=4, detrend=True, high_pass=0.01, low_pass=low_pass, confounds=confounds
    )
    cleaning = replace(pipeline.for_run(FRAMES, 1.0), censored=(30, 31, 77))
    series = 100 + noise(rng, 8, rng.uniform(size=(8, 1))) + design.regressors @ [2, 0.5]
    series[:, 30] += 1000
    prewhitening, estimates = fitted(design, series[:, 4:], cleaning)
    assert len(set(estimates.spectrum)) > 2

    count, used = FRAMES - 4, cleaning.used - 4
    cosines = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
    cosines /= np.linalg.norm(cosines, axis=0)
    hertz = np.arange(count) / (2 * count)
    is_stopped = (hertz <= 0.01) | (hertz > (low_pass or 1))
    columns = [design.regressors[4:], confounds[4:], np.arange(count), cosines[:, is_stopped]]
    matrix = np.column_stack(columns)[used]
    contrasts = np.pad([[1, -1], [0, 1]], ((0, 0), (0, matrix.shape[1] - 2)))
    only_white = np.eye(len(prewhitening.noise.spectra))[0]
    in_white_noise = prewhitening.fit(series[:, 4:], only_white)
    for index, values in enumerate(series[:, cleaning.used]):
        spectrum = np.ones(count)
        spectrum[~is_stopped] = prewhitening.whitening.spectra[estimates.spectrum[index]]
        covariance = (cosines * spectrum @ cosines.T)[np.ix_(used, used)]
        model = GLS(values, matrix, covariance)
        expected = model.fit().t_test(contrasts)
        assert_close(estimates.effect[index], expected.effect, 1e-7)
        weights = contrasts @ model.pinv_wexog @ model.cholsigmainv
        variance = OLS(values, matrix).fit().scale * (weights**2).sum(axis=1)
        assert_close(in_white_noise.variance[index], variance, 1e-6)
        assert (estimates.degrees[index] < expected.df_denom).all()
        assert estimates.mean[index] == pytest.approx(values.mean())

    table = fit_regions(series[:, 4:], list("stuvwxyz"), ["one", "two"], None, prewhitening)
    assert_close(table.t.values, estimates.t.T, 1e-7)
    assert_close(table.q.values, stats.false_discovery_control(estimates.p.T, axis=1), 1e-6)


@pytest.mark.parametrize("events", [BLOCKS, TRIALS], ids=["blocks", "trials"])
@pytest.mark.parametrize("share", [0, 0.5, "mixed"])
@pytest.mark.parametrize(
    "band", [{}, pytest.param({"high_pass": 0.01, "low_pass": 0.15}, marks=pytest.mark.slow)]
)
def test_noise_alone_is_significant_as_often_as_it_should_be(events, share, band):
    rng, design = np.random.default_rng(1), design_of(events)
    series = noise(rng, 6000, rng.uniform(size=(6000, 1)) if share == "mixed" else share)
    p = fitted(design, series, Pipeline(**band).for_run(FRAMES, 1.0))[1].p
    assert 0.035 < (p < 0.05).mean() < 0.065
    assert (p < 0.001).mean() < 0.003
    if share:
        assert (stats.pearsonr(series, design.regressors[:, 0], axis=1).pvalue < 0.05).mean() > 0.12


def test_the_thermal_share_is_that_of_the_effects_scatter():
    rng, design = np.random.default_rng(2), design_of(BLOCKS, "a")
    thermal, slow = noise(rng, 4000, 0), 0.5 * noise(rng, 4000, 1)
    prewhitening, estimates = fitted(design, thermal + slow)
    weights = prewhitening.weights[estimates.spectrum, 0]
    expected = np.vecdot(weights, thermal).var() / estimates.effect.var()
    shares = prewhitening.thermal_share(estimates, np.ones(4000))
    # Of the frames' variance it is 0.8: physiology weighs more at the task's frequencies.
    assert np.median(shares) == pytest.approx(expected, abs=0.05) and expected < 0.55


def test_a_constant_time_series_has_no_effect():
    estimates = fitted(design_of(BLOCKS), np.array([[0.0], [7.0]]) * np.ones(FRAMES))[1]
    assert (estimates.t == 0).all() and (estimates.p == 1).all()


class TestContrastFit(OperatorContract):
    @pytest.fixture
    def operator(self):
        rng = np.random.default_rng(3)
        weights, spectrum = rng.standard_normal((3, 2, 5)), rng.integers(3, size=(2, 3))
        return ContrastFit(Space(time=5, y=2, x=3), weights, spectrum, rng.random((2, 3)))


def complex_run(design, count, snr, effect):
    rng = np.random.default_rng(4)
    signals = (snr + effect * design.regressors) * np.exp(2j * np.pi * rng.random(count))
    values = signals + random_complex(rng, FRAMES, count)
    series = SpooledSeries(Space(slice=1, y=1, x=count))
    series.append(values[:, None, None])
    turned = in_phase(series, design.regressors, np.arange(FRAMES))
    return values.T, np.concatenate(list(turned.blocks()))[:, 0, 0].T


def test_the_in_phase_fit_is_the_maximum_of_rowe_and_logans_likelihood():
    design = design_of(BLOCKS | {"trial_type": ["a"] * 4})
    matrix = np.column_stack([np.ones(FRAMES), design.regressors])
    for values, turned in zip(*complex_run(design, 5, 0.5, 1.0), strict=True):

        def misfit(parameters, values=values):
            rest = values - matrix @ parameters[:2] * np.exp(1j * parameters[2])
            return np.append(rest.real, rest.imag)

        best = optimize.least_squares(misfit, [1, 0, np.angle(values.mean())], ftol=1e-14).x
        assert_close(np.linalg.lstsq(matrix, turned)[0], best[:2], 1e-4)


def test_the_complex_model_keeps_its_power_at_low_snr():
    design = design_of(BLOCKS | {"trial_type": ["a"] * 4})

    def rates(snr, effect):
        values, turned = complex_run(design, 3000, snr, effect)
        return [(fitted(design, each)[1].p < 0.05).mean() for each in (np.abs(values), turned)]

    of_magnitude, of_complex = rates(0.7, 0.45)
    assert rates(30, 0.45) == pytest.approx([of_complex] * 2, abs=0.04)
    assert of_magnitude < 0.65 * of_complex
    assert 0.035 < rates(0.7, 0)[1] < 0.065
