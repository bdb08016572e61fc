"""Maps over the whole image: the object, the g-factor, and the place of a typical seed."""

from __future__ import annotations

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import ndimage, xr
from analysis.noise.partners import Partners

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


def typical_seed(partners: Partners | None, mask: Array) -> tuple[int, int, int]:
    """A voxel (slice, y, x) of a central slice whose alias is of at least median strength, and
    which lies, with that alias, as deep in the object as any."""
    strength = np.abs(partners.magnitude if partners else 0) * mask
    coupled = strength > _NEGLIGIBLE
    candidates = strength >= np.median(strength[coupled]) if coupled.any() else mask
    holding = np.flatnonzero(candidates.any(axis=(1, 2)))
    index = int(holding[len(holding) // 2]) if len(holding) else len(mask) // 2
    depths = np.stack(
        [ndimage.distance_transform_edt(np.pad(each, 1))[1:-1, 1:-1] for each in mask]
    )
    depth = depths[index]
    if partners and coupled.any():
        depth = np.minimum(depth, depths[*(each[index] for each in partners.place())])
    row, column = np.unravel_index(np.argmax(depth * candidates[index]), depth.shape)
    return index, int(row), int(column)
