"""The spatial steps of one run as operators: onto its own grid, and onto that of the regions.

Slice timing comes first, as in fMRIPrep. Then comes one interpolation, and then smoothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse

from ammust import Diagonal, GaussianSmoothing, Operator, PerFrame, Resampling, Space
from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.steps import ORDERS, SpatialSteps, Target, affine_of
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.kept_voxels import KeptVoxels
from analysis.timeseries.series import Series
from recon.data.geometry import Geometry

# GaussianSmoothing is cut at 4σ.
_REACH_PER_FWHM = 4 / np.sqrt(8 * np.log(2))
# In voxels: far outside any image.
_NOWHERE = -1e3


@dataclass(frozen=True, eq=False)
class Grid:
    """`steps` take the run's magnitudes to this grid, on which `mask` marks the head.

    `resampled` is another program's result of the steps up to the resampling, and stands for it.
    """

    steps: tuple[Operator, ...]
    mask: Array
    geometry: Geometry
    resampled: Series | None = None

    @property
    def space(self) -> Space:
        return Space(dict(zip(("slice", "y", "x"), self.mask.shape, strict=True)))


@dataclass(frozen=True, eq=False)
class TargetMap:
    """`points` (3, slice, y, x) says where each voxel of the space `name` lies on the run's own
    grid, which has the shape `run_shape` and has been realigned and unwarped."""

    name: str
    geometry: Geometry
    points: Array
    run_shape: tuple[int, ...]

    def _resampling(self, order: int) -> Resampling:
        space = Space(dict(zip(("slice", "y", "x"), self.run_shape, strict=True)))
        return Resampling(space, self.points, order=order)

    def of_map(self, volume: Array, order: int = 1) -> Array:
        """A map of the run's own grid, on the target's."""
        values = self._resampling(order).of_frame(volume.astype(np.float32))
        if len(volume) == 1:
            return values * (np.abs(self.points[0]) <= 0.5)
        return values

    def pulled_to_run(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Weights of the target as those of the run's own grid, without a spline's ripples."""
        return self._resampling(order=1).pull_back(weights)

    def in_run(self, millimetres: Array) -> Array | None:
        """A point of the target as the run's (slice, y, x); None if it lies off the grid."""
        at = apply_affine(np.linalg.inv(_indices_to_mm(self.geometry)), millimetres)
        if (at < 0).any() or (at > np.array(self.points.shape[1:]) - 1).any():
            return None
        places = [ndimage.map_coordinates(each, at[:, None], order=1) for each in self.points]
        return np.concatenate(places)


def map_target(target: Target, noisy: NoisySeries) -> TargetMap:
    millimetres = target.to_run(_millimetres(target.space, target.geometry).reshape(-1, 3))
    points = apply_affine(np.linalg.inv(_indices_to_mm(noisy.geometry)), millimetres)
    points = np.nan_to_num(points.T, nan=_NOWHERE).reshape(3, *target.space.shape)
    return TargetMap(target.name, target.geometry, points.astype(np.float32), noisy.space.shape)


def own_grid(
    spatial: SpatialSteps,
    noisy: NoisySeries,
    motion: Array | None,
    cleaning: Cleaning,
    weights: Sequence[sparse.csr_array] = (),
) -> Grid:
    """Only the head is computed, and the voxels that `weights` hold."""
    support = noisy.mask | _held(weights, noisy.space)
    widths = _smoothing_widths(spatial, noisy.space, noisy.geometry)
    steps = cleaning.aligning(noisy.space)
    if motion is not None or spatial.unwarping:
        points = np.indices(noisy.space.shape, np.int16)
        needed = _widened(support, widths)
        steps.append(_resampling(spatial, noisy, motion, cleaning, points, needed))
    steps += _smoothing(noisy.space, cleaning, widths, support)
    return Grid(tuple(steps), noisy.mask, noisy.geometry)


def target_grid(
    spatial: SpatialSteps,
    target: TargetMap,
    noisy: NoisySeries,
    motion: Array | None,
    cleaning: Cleaning,
    weights: Sequence[sparse.csr_array],
) -> Grid:
    """Only the voxels that `weights` hold are computed, and the head for its global signal."""
    mask = target.of_map(noisy.mask) > 0.5 if spatial.mask is None else spatial.mask
    space = Space(dict(zip(noisy.space.dims, mask.shape, strict=True)))
    support = _held(weights, space)
    if cleaning.global_signal:
        support |= mask
    widths = _smoothing_widths(spatial, space, target.geometry)
    needed = _widened(support, widths)
    steps = (
        *cleaning.aligning(noisy.space),
        _resampling(spatial, noisy, motion, cleaning, target.points, needed),
        *_smoothing(space, cleaning, widths, support),
    )
    resampled = spatial.kept
    if spatial.preprocessed and (resampled is None or (needed & ~resampled.support).any()):
        resampled = KeptVoxels(spatial.preprocessed, needed)
    return Grid(steps, mask, target.geometry, resampled)


def needed_on_target(spatial: SpatialSteps, weights: Sequence[sparse.csr_array]) -> Array:
    """The voxels that `target_grid` will compute, as far as that is known before it."""
    assert spatial.target is not None
    space = spatial.target.space
    support = _held(weights, space)
    if spatial.settings.global_signal and spatial.mask is not None:
        support |= spatial.mask
    return _widened(support, _smoothing_widths(spatial, space, spatial.target.geometry))


def _resampling(
    spatial: SpatialSteps,
    noisy: NoisySeries,
    motion: Array | None,
    cleaning: Cleaning,
    points: Array,
    support: Array,
) -> Resampling:
    to_mm = _indices_to_mm(noisy.geometry)
    if motion is not None:
        motion = np.linalg.inv(to_mm) @ motion[cleaning.window] @ to_mm
    shift = None
    gain = None
    if spatial.unwarping:
        millimetres = apply_affine(to_mm, np.moveaxis(points, 0, -1))
        shift, gain = spatial.unwarping.at(millimetres, affine_of(noisy.geometry))
    space = Space(time=cleaning.kept, **noisy.space)
    order = ORDERS[spatial.settings.interpolation]
    return Resampling(space, points, motion, shift, gain, order, support)


def _smoothing_widths(spatial: SpatialSteps, space: Space, geometry: Geometry) -> Array:
    """The FWHM in voxels along (slice, y, x)."""
    sizes = np.array(geometry.voxel_size or (1, 1, 1))[::-1]
    return np.where(np.array(space.shape) > 1, spatial.settings.smooth / sizes, 0)


def _smoothing(space: Space, cleaning: Cleaning, widths: Array, support: Array) -> list[Operator]:
    if not widths.any():
        return []
    by_dimension = dict(zip(space.dims, widths.tolist(), strict=True))
    return [
        GaussianSmoothing(Space(time=cleaning.kept, **space), by_dimension),
        PerFrame(Diagonal(space, support), cleaning.kept),
    ]


def _widened(support: Array, widths: Array) -> Array:
    """With the voxels that smoothing brings into it."""
    if not widths.any():
        return support
    return ndimage.maximum_filter(support, 2 * np.round(_REACH_PER_FWHM * widths).astype(int) + 1)


def _held(weights: Sequence[sparse.csr_array], space: Space) -> Array:
    held = np.zeros(space.size, bool)
    for each in weights:
        held[each.indices] = True
    return held.reshape(space.shape)


def _indices_to_mm(geometry: Geometry) -> Array:
    """From (slice, y, x) to RAS."""
    return affine_of(geometry)[:, [2, 1, 0, 3]]


def _millimetres(space: Space, geometry: Geometry) -> Array:
    return apply_affine(_indices_to_mm(geometry), np.moveaxis(np.indices(space.shape), 0, -1))
