"""The test of every pair of regions."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from analysis.audits.leaked_signal import arrivals
from analysis.audits.noise_free import noise_free_connectome
from analysis.audits.regional import RegionalSeries
from analysis.audits.regional_covariances import PAIR, RegionalCovariances
from analysis.audits.significance import SLICE_SIGNAL_ERROR, Covariances, judge
from analysis.audits.slice_signal import SliceSignal
from analysis.noise.noisy_series import NoisySeries
from analysis.regions.placement import Regions
from analysis.timeseries.spectra import Spectra

__all__ = ["PAIR", "covariances_of", "judge_regions"]

# A region cannot hold more of the slices' signal than it has variance to spare.
_MOST_OF_THE_SPARE = 0.95
_POWER_STEPS = 12


def judge_regions(
    series: RegionalSeries,
    spectra: Spectra,
    noisy: NoisySeries,
    slices: SliceSignal | None = None,
    remove: bool = False,
) -> xr.Dataset:
    """Matrices over pairs, and figures of each region. `remove` takes the slices' signal out."""
    shapes = series.shapes
    thermal = np.diag(series.thermal).clip(0)
    signal = (shapes.variance - thermal).clip(0)
    leaked = _leaked(noisy, series.regions, signal)
    shared = None if slices is None else _of_slices(slices, series, signal)
    upper = np.triu(np.ones(series.thermal.shape, bool), 1)
    covariances = Covariances(
        series.observed, series.thermal, series.thermal_error, leaked, shared, remove
    )
    columns = judge(spectra, shapes, shapes, covariances, upper)

    tests = xr.Dataset(coords=dict.fromkeys(PAIR, np.array(series.regions.names)))
    for name in list(columns):
        matrix = columns.pop(name)
        tests[name] = PAIR, np.where(upper, matrix, matrix.T)
    of_each_region = {
        "voxels": np.diff(series.regions.weights.indptr),
        "observed_std": np.sqrt(shapes.variance * series.passed),
        "thermal_std": np.sqrt(thermal * series.passed),
        "thermal_share": thermal / shapes.variance,
        "coverage": [series.regions.coverage.get(name, 1.0) for name in series.regions.names],
    }
    tests.update({name: (PAIR[0], each) for name, each in of_each_region.items()})
    regional = covariances_of(series, spectra, tests, remove)
    tests.update(noise_free_connectome(regional))
    return tests.assign_attrs(
        left_out=list(series.left_out),
        obtained=series.obtained,
        sampling_error=float(np.sqrt(np.median(regional.overlap))),
    )


def covariances_of(
    series: RegionalSeries, spectra: Spectra, tests: xr.Dataset, remove: bool
) -> RegionalCovariances:
    """With `remove`, the slices' signal counts as noise."""
    noise = tests.induced.values
    variance = series.shapes.variance
    error = series.thermal_error / np.outer(variance, variance)
    if remove and "slice_signal" in tests:
        noise = noise + tests.slice_signal.values
        error += (SLICE_SIGNAL_ERROR * tests.slice_signal.values) ** 2
    return RegionalCovariances(
        names=series.regions.names,
        all_names=series.regions.all_names,
        variance=variance * series.passed,
        observed=tests.observed.values,
        thermal=noise,
        thermal_error=error,
        overlap=spectra.scatter(series.shapes, series.shapes, np.zeros(())),
        degrees=np.full(len(variance), series.degrees),
        largest_mode=np.full(len(variance), _largest_mode(spectra)),
    )


def _largest_mode(spectra: Spectra) -> float:
    """By power iteration from the run's two ends, where a filter rings."""
    cleaning = spectra.cleaning.operator
    modes = np.zeros((2, spectra.cleaning.kept))
    modes[0, 0] = modes[1, -1] = 1
    for _ in range(_POWER_STEPS):
        images = cleaning.T.apply(cleaning.apply(modes)).real
        _, gains, modes = np.linalg.svd(images, full_matrices=False)
    return max(float(gains[0]) / spectra.gain, 1 / spectra.degrees)


def _of_slices(slices: SliceSignal, series: RegionalSeries, signal: Array) -> Array:
    """The part of the regions' covariance that simultaneous slices share."""
    weights = sparse.vstack([series.regions.on_run, slices.run.global_weights], "csr")
    less_global = sparse.hstack([series.regions.unmixing, -series.global_slopes], "csr")
    shared = less_global @ (less_global @ slices.covariance(weights)).T
    shared = (shared + shared.T) / 2
    spare = _MOST_OF_THE_SPARE * signal
    room = divide_or_zero(spare, np.maximum(np.diag(shared), spare))
    return shared * np.sqrt(np.outer(room, room))


def _leaked(noisy: NoisySeries, regions: Regions, signal: Array) -> Array | None:
    """The covariance, were each region's `signal` variance its own and spread evenly over it."""
    weights = regions.on_run
    peaks = abs(weights).max(axis=1).toarray().ravel()
    changes = sparse.csr_array(sparse.diags_array(divide_or_zero(1.0, peaks)) @ weights)
    arrived = arrivals(noisy, changes, weights)
    if arrived is None:
        return None
    arrived = arrived @ regions.unmixing
    one_way = divide_or_zero(arrived, np.diag(arrived)[:, None]) * signal[:, None]
    return (one_way + one_way.T) * (1 - np.eye(len(signal)))
