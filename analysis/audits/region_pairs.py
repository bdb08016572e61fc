"""The test of every pair of regions."""

import numpy as np
import xarray as xr
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from analysis.audits.attenuation import disattenuated
from analysis.audits.leaked_signal import arrivals
from analysis.audits.regional import RegionalSeries
from analysis.audits.significance import SLICE_SIGNAL_ERROR, Covariances, judge
from analysis.audits.slice_signal import SliceSignal
from analysis.noise.noisy_series import NoisySeries
from analysis.timeseries.spectra import Spectra

PAIR = ("region_a", "region_b")
# A region cannot hold more of the slices' signal than it has variance to spare.
_MOST_OF_THE_SPARE = 0.95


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
    leaked = _leaked(noisy, series.regions.on_run, signal)
    shared = None if slices is None else _of_slices(slices, series, signal)
    upper = np.triu(np.ones(series.thermal.shape, bool), 1)
    covariances = Covariances(
        series.observed, series.thermal, series.thermal_error, leaked, shared, remove
    )
    columns = judge(spectra, shapes, shapes, covariances, upper)

    noise = series.thermal
    error = series.thermal_error
    if shared is not None and remove:
        noise = noise + shared
        error = error + (SLICE_SIGNAL_ERROR * shared) ** 2
    overlap = spectra.scatter(shapes, shapes, np.zeros(noise.shape))
    of_slices = {name: columns.pop(name) for name in list(columns) if name.startswith("slice")}
    columns |= disattenuated(series.observed, noise, error, overlap, series.degrees) | of_slices
    of_each_region = {
        "voxels": np.diff(series.regions.weights.indptr),
        "observed_std": np.sqrt(shapes.variance * series.passed),
        "thermal_std": np.sqrt(thermal * series.passed),
        "thermal_share": thermal / shapes.variance,
    }
    return xr.Dataset(
        {name: (PAIR, np.where(upper, each, each.T)) for name, each in columns.items()}
        | {name: (PAIR[:1], each) for name, each in of_each_region.items()},
        dict.fromkeys(PAIR, np.array(series.regions.names)),
        {"left_out": list(series.left_out), "obtained": series.obtained},
    )


def _of_slices(slices: SliceSignal, series: RegionalSeries, signal: Array) -> Array:
    """The part of the regions' covariance that simultaneous slices share."""
    weights = sparse.vstack([series.regions.on_run, slices.run.global_weights], "csr")
    less_global = sparse.hstack([sparse.eye_array(len(signal)), -series.global_slopes], "csr")
    shared = less_global @ (less_global @ slices.covariance(weights)).T
    shared = (shared + shared.T) / 2
    spare = _MOST_OF_THE_SPARE * signal
    room = divide_or_zero(spare, np.maximum(np.diag(shared), spare))
    return shared * np.sqrt(np.outer(room, room))


def _leaked(noisy: NoisySeries, weights: sparse.csr_array, signal: Array) -> Array | None:
    """The covariance, were each region's `signal` variance its own and spread evenly over it."""
    peaks = abs(weights).max(axis=1).toarray().ravel()
    changes = sparse.csr_array(sparse.diags_array(divide_or_zero(1.0, peaks)) @ weights)
    arrived = arrivals(noisy, changes, weights)
    if arrived is None:
        return None
    one_way = divide_or_zero(arrived, np.diag(arrived)[:, None]) * signal[:, None]
    return (one_way + one_way.T) * (1 - np.eye(len(signal)))
