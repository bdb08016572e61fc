"""Whether the regions lie on the head, once they are followed back to the run's frames."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine

from ammust import Resampling
from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.noise.checks import Check
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.atlas_fit import POINTS, fit_atlas, head_of
from analysis.preprocessing.grids import Grid
from analysis.preprocessing.rigid import some_of
from analysis.preprocessing.steps import SpatialSteps, affine_of
from analysis.regions.placement import Regions

# A graded region ends where it falls below this share of its peak.
_LEAST_WEIGHT = 0.25


def check_regions(
    spatial: SpatialSteps, grid: Grid, noisy: NoisySeries, region_sets: Sequence[Regions]
) -> tuple[Check, ...]:
    """A check for each set, whose weights are on `grid`."""
    if not region_sets:
        return ()
    head = head_of(np.abs(noisy.mean))
    checks = []
    for regions in region_sets:
        voxels = some_of(np.flatnonzero(labels_of(regions)), POINTS)
        fit = fit_atlas(_in_mean_frame(grid, voxels), head, affine_of(noisy.geometry))
        warnings: tuple[str, ...] = ()
        if fit.fault:
            whose = f"The regions of {regions.label}" if regions.label else "The regions"
            warnings = (
                f"{whose} do not seem to lie on this head: {fit.fault}. {_remedy(spatial)}",
            )
        name = f"registration_{regions.label}" if len(region_sets) > 1 else "registration"
        checks.append(Check(name, fit.described(), warnings))
    return tuple(checks)


def labels_of(regions: Regions) -> Array:
    """For each voxel the region, from 1, that holds it most strongly."""
    entries = abs(regions.weights).tocoo()
    peaks = np.zeros(regions.weights.shape[0])
    np.maximum.at(peaks, entries.row, entries.data)
    shares = entries.data / np.where(peaks > 0, peaks, 1)[entries.row]
    order = np.argsort(shares, kind="stable")
    order = order[shares[order] >= _LEAST_WEIGHT]
    labels = np.zeros(regions.weights.shape[1], np.int32)
    labels[entries.col[order]] = entries.row[order] + 1
    return labels


def mean_on(grid: Grid, noisy: NoisySeries) -> Array:
    """The run's mean image, as the regions meet it."""
    mean = np.abs(noisy.mean).astype(np.float32)
    places = _in_mean_frame(grid, np.arange(grid.mask.size))
    in_view = ((places > -0.5) & (places < np.array(mean.shape) - 0.5)).all(axis=1)
    values = np.zeros(len(places), np.float32)
    values[in_view] = ndimage.map_coordinates(mean, places[in_view].T, order=1, mode="nearest")
    return values.reshape(grid.mask.shape)


def _in_mean_frame(grid: Grid, voxels: Array) -> Array:
    """(voxel, 3): the run's (slice, y, x), with the head in its mean pose."""
    step = next((each for each in grid.steps if isinstance(each, Resampling)), None)
    if step is None:
        return np.array(np.unravel_index(voxels, grid.mask.shape), float).T
    places = step.points.reshape(3, -1)[:, voxels].T.astype(float)
    if step.motion is not None:
        places = apply_affine(step.motion.mean(axis=0), places)
    if step.shift is not None:
        places += step.shift.reshape(3, -1)[:, voxels].T
    return places


def _remedy(spatial: SpatialSteps) -> str:
    target = spatial.target
    look = "See their outlines in the report"
    if target is None and spatial.fmriprep:
        return f"{look}, and say with `space` where they lie if not in the run's coordinates."
    if target is None:
        return f"{look}, and register them to this run, or give `fmriprep` or `transform`."
    names = " and ".join(each.name for each in target.route)
    if spatial.fmriprep:
        return (
            f"{look}. Either they are not in {target.name} space, which `space` corrects, or the "
            f"registration in {names} is wrong."
        )
    return (
        f"{look}, and check the registration in {names}: each `transform` leads from the run "
        "towards the regions, in that order."
    )
