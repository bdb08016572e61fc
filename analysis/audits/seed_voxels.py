"""The test of a seed against every voxel of the object."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.leaked_signal import responses
from analysis.audits.significance import Covariances, judge
from analysis.noise.model import NoiseModel
from analysis.timeseries.spectra import SpectralShapes
from analysis.timeseries.voxels import voxel_series


@dataclass(frozen=True, eq=False)
class VoxelStatistics:
    """What all seeds share: of each voxel in the run's mask, after the cleaning, its variance and
    spectrum, its slope on the global signal, and its thermal variance."""

    run: CleanedRun
    voxels: Array
    shapes: SpectralShapes
    global_slopes: Array
    thermal_variance: Array

    @property
    def thermal_share(self) -> xr.DataArray:
        share = divide_or_zero(self.thermal_variance, self.shapes.variance)
        return _image(self.run, share, 0).rename("thermal_share")


def describe_voxels(run: CleanedRun) -> VoxelStatistics:
    voxels = np.flatnonzero(run.grid.mask)
    parts = []
    for _, time_series in voxel_series(run.series, voxels):
        values = time_series.astype(float)
        shapes = run.spectra.describe(values)[1]
        spectrum = shapes.spectrum.astype(np.float32)
        parts.append((shapes.variance, spectrum, run.global_slopes(values)))
    variance, spectrum, slopes = map(np.concatenate, zip(*parts, strict=True))
    thermal = run.thermal.variance.ravel()[voxels]
    if run.global_weights.nnz:
        [row] = _rows(run.thermal, run.global_weights)
        shared = slopes[:, 0] * (run.global_weights @ row) - 2 * row[voxels]
        thermal = thermal + slopes[:, 0] * shared
    return VoxelStatistics(run, voxels, SpectralShapes(variance, spectrum), slopes, thermal.clip(0))


def judge_seed(statistics: VoxelStatistics, index: tuple[int, int, int]) -> xr.Dataset:
    """The seed is at (slice, y, x). Outside the object and at the seed, p and q are 1."""
    run = statistics.run
    voxels = statistics.voxels
    at = int(np.ravel_multi_index(index, run.grid.mask.shape))
    weights = sparse.csr_array(([1.0], ([0], [at])), (1, run.grid.mask.size))
    time_series = run.sums(weights)
    cleaned, seed = run.spectra.describe(time_series)
    with_global = sparse.vstack([weights, run.global_weights], "csr")
    less_global = np.append(1, -run.global_slopes(time_series)[0])

    def thermal_by(model: NoiseModel) -> Array:
        """The covariance of the seed with each voxel, both less the global signal."""
        row = less_global @ _rows(model, with_global)
        return (row[voxels] - statistics.global_slopes @ (run.global_weights @ row))[None]

    induced = thermal_by(run.thermal)
    own_variance = run.thermal.variance[index]
    products = own_variance * statistics.thermal_variance[None]
    error = run.thermal.error(thermal_by, induced, products, run.spectra.degrees)
    leaked = _leaked(statistics, weights, max(seed.variance[0] - own_variance, 0))
    observed = _observed(run, cleaned[0])[None, voxels]
    family = ((statistics.shapes.variance > 0) & (voxels != at))[None] & (seed.variance[0] > 0)
    covariances = Covariances(observed, induced, error, leaked)
    columns = judge(run.spectra, seed, statistics.shapes, covariances, family)
    if leaked is None:
        del columns["leakage"]
    maps = {
        name: _image(run, values[0], outside=int(name.startswith(("p", "q"))))
        for name, values in columns.items()
    }
    return xr.Dataset(maps, attrs=run.grid.geometry.attrs)


def _rows(model: NoiseModel, weights: sparse.csr_array) -> Array:
    images = weights.toarray().reshape(-1, *model.shape)
    return model.rows(images).reshape(weights.shape)


def _observed(run: CleanedRun, cleaned_seed: Array) -> Array:
    """Sending the seed back through the cleaning spares cleaning every voxel again."""
    frame_weights = run.cleaning.operator.T.apply(cleaned_seed).real / np.sqrt(run.spectra.gain)
    total = np.zeros(run.grid.mask.size)
    done = 0
    for block in run.series.blocks():
        total += frame_weights[done : done + len(block)] @ block.reshape(len(block), -1)
        done += len(block)
    return total


def _leaked(statistics: VoxelStatistics, weights: sparse.csr_array, signal: float) -> Array | None:
    noisy = statistics.run.noisy
    voxels = statistics.voxels
    sent = responses(noisy, weights, np.asarray)
    received = responses(noisy, weights, np.asarray, backwards=True)
    if sent is None or received is None:
        return None
    [at] = weights.indices
    signals = (statistics.shapes.variance - statistics.thermal_variance).clip(0)
    both = sent[:, voxels] * signal + received[:, voxels] * signals
    return divide_or_zero(both, sent[0, at]) * (voxels != at)


def _image(run: CleanedRun, values: Array, outside: int) -> xr.DataArray:
    image = np.full(run.grid.mask.shape, outside, values.dtype)
    image[run.grid.mask] = np.nan_to_num(values, nan=outside)
    return run.noisy.image(image, None, "estimated" if run.noisy.is_estimated else "sampled")
