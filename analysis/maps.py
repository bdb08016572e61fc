"""Maps over the whole image: the object, the g-factor and the strongest induced correlation."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import ndimage

from ammust.arrays import Array, divide_or_zero
from ammust.statistics.moments import Moments

# The most pairs of voxels whose covariance is held at a time.
_WORKING_PAIRS = 3_000_000
_NEGLIGIBLE = 1e-6


def object_mask(mean: Array, std_of_mean: Array) -> Array:
    """Voxels above a tenth of the 99th percentile, less those that noise alone lifts there."""
    magnitude = np.abs(mean)
    bright = magnitude > 0.1 * np.percentile(magnitude, 99)
    certain = bright & (magnitude > 2 * std_of_mean)
    return certain if certain.sum() > bright.sum() / 2 else bright


def square_root(variance: xr.DataArray, name: str) -> xr.DataArray:
    values = np.sqrt(variance.values.clip(0))
    result = variance.copy(data=values).rename(name)
    if "standard_error" in variance.coords:
        error = divide_or_zero(variance.standard_error.values, 2 * values)
        result = result.assign_coords(standard_error=(variance.dims, error))
    return result


def g_factor(variance: xr.DataArray, unaccelerated: Array) -> xr.DataArray:
    """`unaccelerated` is the variance of full sampling, already multiplied by R."""
    scale = divide_or_zero(1.0, unaccelerated)
    ratio = variance.copy(data=variance.values * scale)
    if "standard_error" in variance.coords:
        error = variance.standard_error.values * scale
        ratio = ratio.assign_coords(standard_error=(variance.dims, error))
    return square_root(ratio, "gfactor")


@dataclass(frozen=True)
class Partners:
    """For each voxel, its strongest correlation with a distant voxel of the same column.

    `modulus` is that of the complex correlation, with any reconstructed voxel. `magnitude` is the
    signed correlation of the magnitudes at high SNR, with the voxel of the object in `row`.
    """

    modulus: Array
    magnitude: Array
    row: Array


def strongest_partners(
    moments: Moments, mean: Array, mask: Array, distance: int, period: int
) -> Partners:
    """Search the phase-encoding direction, along which aliases lie, from `distance` rows on.

    The encoded field of view wraps around after `period` rows.
    """
    slices, _, columns = moments.space.shape
    first, second = np.nonzero(np.triu(moments.coupled_indices("y"), 1))
    distant = np.minimum(second - first, period - (second - first)) >= distance
    first, second = first[distant], second[distant]
    result = Partners(np.zeros(mean.shape), np.zeros(mean.shape), np.zeros(mean.shape, int))
    if not len(first):
        return result
    variance, pseudo_variance = moments.entries({})
    direction = np.exp(-1j * np.angle(mean))
    scale = divide_or_zero(1.0, np.sqrt(variance.real.clip(0)))
    radial = (variance + direction**2 * pseudo_variance).real.clip(0)
    readout = divide_or_zero(direction * mask, np.sqrt(radial))
    step = max(1, _WORKING_PAIRS // (len(first) * columns))
    for start in range(0, slices, step):
        chosen = np.arange(start, min(start + step, slices))
        entries = moments.entries({"slice": (chosen, chosen), "y": (first, second)})
        for index, covariance, pseudo in zip(chosen, *entries, strict=True):
            modulus = np.abs(covariance) * scale[index, first] * scale[index, second]
            one, other = readout[index, first], readout[index, second]
            magnitude = (one * (covariance * other.conj() + pseudo * other)).real
            for row in np.union1d(first, second):
                pairs = np.flatnonzero((first == row) | (second == row))
                best = pairs[np.abs(magnitude[pairs]).argmax(axis=0)]
                result.modulus[index, row] = modulus[pairs].max(axis=0).clip(0, 1)
                result.magnitude[index, row] = magnitude[best, np.arange(columns)].clip(-1, 1)
                result.row[index, row] = first[best] + second[best] - row
    return result


def typical_seed(partners: Partners, mask: Array) -> tuple[int, int, int]:
    """A voxel (slice, y, x) of a central slice whose alias is of at least median strength, and
    which lies, with that alias, as deep in the object as any."""
    strength = np.abs(partners.magnitude) * mask
    coupled = strength > _NEGLIGIBLE
    candidates = strength >= np.median(strength[coupled]) if coupled.any() else mask
    holding = np.flatnonzero(candidates.any(axis=(1, 2)))
    index = int(holding[len(holding) // 2]) if len(holding) else len(mask) // 2
    depth = ndimage.distance_transform_edt(np.pad(mask[index], 1))[1:-1, 1:-1]
    if coupled.any():
        depth = np.minimum(depth, np.take_along_axis(depth, partners.row[index], 0))
    row, column = np.unravel_index(np.argmax(depth * candidates[index]), depth.shape)
    return index, int(row), int(column)
