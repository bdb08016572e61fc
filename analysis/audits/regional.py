"""One set of regions in one run: its time series, and their observed and thermal covariance."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ammust import (
    Composition,
    GlobalSignalRegression,
    InputError,
    Operator,
    RegionMeans,
    Sampling,
    Space,
)
from ammust.arrays import Array
from analysis.audits.cleaned_run import CleanedRun
from analysis.files.tables import listed
from analysis.regions.placement import Regions
from analysis.timeseries.spectra import SpectralShapes


@dataclass(frozen=True, eq=False)
class RegionalSeries:
    """Runs can be pooled by their covariances, (region, region), with `degrees` as the weights.

    Those are on the scale where the cleaning leaves the variance of white noise as it is. Times
    `passed` they are the covariances of `time_series`, which is (frame, region).

    `chain` took the run's magnitudes to `time_series`. After the regions' means, which are
    `uncleaned` as (region, frame), it takes the global signal from each by its `global_slopes`,
    drops those that are `left_out` as constant, and cleans. `thermal_error` is a variance.
    """

    regions: Regions
    left_out: tuple[str, ...]
    chain: Composition
    global_slopes: Array
    frames: Array
    time_series: Array
    uncleaned: Array
    shapes: SpectralShapes
    observed: Array
    thermal: Array
    thermal_error: Array
    obtained: str
    degrees: float
    passed: float


def measure_regions(run: CleanedRun, regions: Regions) -> RegionalSeries:
    """The global signal, if it is regressed, is carried as one more region."""
    spectra = run.spectra
    means = RegionMeans(run.space, sparse.vstack([regions.weights, run.global_weights], "csr"))
    weighted = run.sums(regions.weights)
    uncleaned = regions.unmixing @ weighted
    shapes = spectra.describe(uncleaned)[1]
    varies = _varying(regions, shapes)

    slopes = run.global_slopes(np.vstack([uncleaned, run.global_series]))
    mixing = _mixing(means.output_space, slopes, varies)
    if regions.are_maps:
        unmixing = sparse.block_diag([regions.unmixing, np.eye(len(run.global_series))], "csr")
        mixing = mixing @ RegionMeans(means.output_space, unmixing)
    later = run.cleaning.without_gaps(mixing.output_space) @ mixing
    chain = run.chain_to(later @ means)
    time_series = later.apply(np.vstack([weighted, run.global_series]).T).real

    noise = run.thermal_through(chain)
    thermal = noise.to_dense()
    variances = np.diag(thermal).clip(0)
    products = np.outer(variances, variances)
    error = noise.error(lambda model: model.to_dense(), thermal, products, spectra.degrees)
    return RegionalSeries(
        regions=regions.only(varies),
        left_out=regions.only(~varies).names,
        chain=chain,
        global_slopes=slopes[: len(varies)][varies],
        frames=run.cleaning.used,
        time_series=time_series,
        uncleaned=uncleaned[varies],
        shapes=shapes[varies],
        observed=time_series.T @ time_series / spectra.gain,
        thermal=thermal,
        thermal_error=error,
        obtained=noise.obtained,
        degrees=spectra.degrees,
        passed=spectra.gain / (len(time_series) - 1),
    )


def _varying(regions: Regions, shapes: SpectralShapes) -> Array:
    varies = shapes.variance > 0
    if varies.sum() < 2:
        raise InputError(
            f"Fewer than two regions have a signal that varies ({listed(regions.names)} were "
            "given). Check that the regions lie in the object, in this run's scanner coordinates."
        )
    return varies


def _mixing(space: Space, slopes: Array, varies: Array) -> Operator:
    """Each region that varies, less its share of the global signal."""
    is_global = np.arange(space["region"]) == space["region"] - 1
    regressions = [GlobalSignalRegression(space, is_global, each) for each in slopes.T]
    return Composition([*regressions, Sampling(space, "region", np.flatnonzero(varies))])
