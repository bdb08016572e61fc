"""The spatial steps, fitted to one run: its motion, and its views after resampling."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, sparse

from ammust import InputError, Resampling, Space
from ammust.arrays import Array
from analysis.files.tables import Table
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.realignment import Realigner, displacement, motion_table, parameters
from analysis.preprocessing.resampled import ResampledNoise, ResampledSeries, Warp
from analysis.preprocessing.steps import ORDERS, SpatialSteps, affine_of, mismatch
from analysis.preprocessing.transform_files import read_motion
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.series import SpooledSeries
from analysis.timeseries.voxels import magnitudes, slice_timed
from recon.data.geometry import Geometry

_SAMPLED_FRAMES = 6
# In voxels. Less changes a tissue border's signal by less than its noise.
_NOTABLE_MOTION = 0.1


class Motion:
    """`matrices` take the reference's RAS points to each frame's; None where nothing moves them."""

    def __init__(
        self, steps: SpatialSteps, series: SpooledSeries, geometry: Geometry, first: int
    ) -> None:
        self._series, self._affine, self.warnings = series, affine_of(geometry), list[str]()
        self._frames = np.setdiff1d(np.arange(first, series.frames), series.empty)
        self.matrices: Array | None = None
        self.table: Table | None = None
        self.record: dict[str, Any] | None = None
        if steps.settings.realign:
            self.matrices = self._realigner.of_series(magnitudes(series, 8))
            self.matrices[list(series.empty)] = np.eye(4)
        elif steps.motion_file:
            self.matrices = self._read(steps)
        elif len(self._frames) >= 2 * _SAMPLED_FRAMES:
            self._warn_if_moving()
        if self.matrices is not None:
            # Empty frames take the pose before them, so that they show no displacement.
            nearest = np.maximum.accumulate(
                np.arange(series.frames) * ~np.isin(np.arange(series.frames), series.empty)
            )
            values = parameters(self.matrices[nearest], self._realigner.centre)
            steps_mm = displacement(np.diff(values, axis=0))
            self.table = motion_table(values)
            self.record = {
                "mean_fd_mm": round(float(steps_mm.mean()), 4),
                "max_fd_mm": round(float(steps_mm.max()), 4),
            }

    def _frame(self, at: int) -> Array:
        return np.abs(self._series.read(at, 1)[0])

    @cached_property
    def _realigner(self) -> Realigner:
        return Realigner(self._frame(int(self._frames[0])), self._affine)

    @cached_property
    def _sampled(self) -> tuple[Array, Array]:
        """A few frames, and their motion by our own estimate."""
        chosen = self._frames[
            np.linspace(0, len(self._frames) - 1, _SAMPLED_FRAMES + 1).astype(int)[1:]
        ]
        return chosen, self._realigner.of_series([np.array(list(map(self._frame, chosen)))])

    def _voxels_moved(self, motion: Array) -> float:
        moved = np.abs(parameters(motion, self._realigner.centre)) * np.repeat([1, 50], 3)
        return float(
            np.linalg.norm(moved, axis=1).max() / np.linalg.norm(self._affine[:3, :3], axis=0).min()
        )

    def _warn_if_moving(self) -> None:
        if (moved := self._voxels_moved(self._sampled[1])) > _NOTABLE_MOTION:
            self.warnings.append(
                f"The head moves by {moved:.2f} voxels or more, and nothing realigns it, so "
                "unconnected regions will correlate. Add `realign=True`, `motion` or `fmriprep`."
            )

    def _read(self, steps: SpatialSteps) -> Array:
        series, path = self._series, steps.motion_file
        assert path is not None
        middle = self._frame((series.frames - len(series.empty)) // 2)
        read = read_motion(
            path,
            self._affine,
            middle.shape[::-1],
            lambda: np.array(ndimage.center_of_mass(middle.T - middle.min())),
        )
        if len(read) not in (series.frames, series.frames - len(series.empty)):
            raise mismatch(path, len(read), series.frames)
        matrices = np.tile(np.eye(4), (series.frames, 1, 1))
        matrices[
            slice(None)
            if len(read) == series.frames
            else np.setdiff1d(range(series.frames), series.empty)
        ] = read
        chosen, own = self._sampled
        left = np.linalg.inv(own) @ matrices[chosen] @ np.linalg.inv(matrices[self._frames[0]])
        if (miss := self._voxels_moved(left)) > max(_NOTABLE_MOTION, 0.8 * self._voxels_moved(own)):
            self.warnings.append(
                f"{path.name} misses the motion that the frames show by {miss:.2f} voxels. Check "
                "that it belongs to this run, or use `realign=True`."
            )
        return matrices


class Views:
    """The run after its spatial steps: on its own grid for voxels, and on the regions' for those.

    Slice timing comes first, as in fMRIPrep, so the views' `cleaning` has none.
    """

    def __init__(
        self, steps: SpatialSteps, noisy: NoisySeries, motion: Array | None, cleaning: Cleaning
    ) -> None:
        self._steps, self._noisy, self._motion, self.before = steps, noisy, motion, cleaning
        self.cleaning = replace(cleaning, delays=None)
        # From RAS mm to the run's (slice, y, x).
        self._to_voxels = np.linalg.inv(affine_of(noisy.geometry)[:, [2, 1, 0, 3]])

    @cached_property
    def _timed(self) -> Any:
        series = self._noisy.series
        return (
            series
            if self.before.delays is None
            else slice_timed(series, self._noisy.space, self.before)
        )

    def _resampling(self, space: Space, geometry: Geometry, is_target: bool) -> Resampling:
        steps, noisy = self._steps, self._noisy
        points = apply_affine(
            affine_of(geometry)[:, [2, 1, 0, 3]], np.moveaxis(np.indices(space.shape), 0, -1)
        )
        if is_target and steps.target:
            points = steps.target.to_run(points.reshape(-1, 3)).reshape(points.shape)
        shift, gain = (
            steps.unwarping.at(points, affine_of(noisy.geometry))
            if steps.unwarping
            else (None, None)
        )
        motion = (
            None
            if self._motion is None
            else self._to_voxels @ self._motion @ np.linalg.inv(self._to_voxels)
        )
        whole = noisy.space if motion is None else Space(time=len(motion), **noisy.space)
        places = np.moveaxis(apply_affine(self._to_voxels, points), -1, 0)
        return Resampling(
            whole,
            np.nan_to_num(places, nan=-1e3),
            motion,
            shift,
            gain,
            ORDERS[steps.settings.interpolation],
        )

    def _warp(self, whole: Resampling, space: Space, geometry: Geometry, support: Array) -> Warp:
        fwhm = self._steps.settings.smooth / np.array(geometry.voxel_size or (1, 1, 1))[::-1]
        return Warp(whole, space, support, fwhm * (np.array(space.shape) > 1), self.cleaning.used)

    def on_own_grid(self, weights: sparse.csr_array | None) -> tuple[NoisySeries, Warp]:
        noisy = self._noisy
        support = noisy.mask | _held(weights, noisy.space)
        warp = self._warp(
            self._resampling(noisy.space, noisy.geometry, False),
            noisy.space,
            noisy.geometry,
            support,
        )
        series = ResampledSeries.of(warp, noisy.series.frames, lambda: magnitudes(self._timed, 4))
        return replace(noisy, noise=ResampledNoise(noisy.noise, warp), series=series), warp

    @cached_property
    def _onto_target(self) -> Resampling:
        assert self._steps.target is not None
        return self._resampling(self._steps.target.space, self._steps.target.geometry, True)

    def in_target(self, volume: Array, order: int = 1) -> Array:
        """A map of the run's own grid, which has been realigned and unwarped already."""
        onto = Resampling(self._noisy.space, self._onto_target.points, order=order)
        inside = len(volume) > 1 or np.abs(onto.points[0]) <= 0.5
        return onto.of_frame(volume.astype(np.float32)) * inside

    def on_target(self, weights: sparse.csr_array) -> tuple[NoisySeries, Warp]:
        noisy, steps, target = self._noisy, self._steps, self._steps.target
        assert target is not None
        mask = self.in_target(noisy.mask) > 0.5 if steps.mask is None else steps.mask
        support = _held(weights, target.space) | (mask & self.cleaning.global_signal)
        warp, frames = (
            self._warp(self._onto_target, target.space, target.geometry, support),
            noisy.series.frames,
        )
        if steps.preprocessed:
            series = ResampledSeries(warp, frames, lambda: self._preprocessed(warp))
        else:
            series = ResampledSeries.of(warp, frames, lambda: magnitudes(self._timed, 4))
        mean = self.in_target(np.abs(noisy.mean))
        return NoisySeries(
            ResampledNoise(noisy.noise, warp), series, mean, mask, target.geometry
        ), warp

    def _preprocessed(self, warp: Warp) -> Iterator[Array]:
        image, noisy = self._steps.preprocessed, self._noisy
        assert image is not None
        if image.frames != noisy.series.frames:
            raise mismatch(image.path, image.frames, noisy.series.frames)
        for number, block in enumerate(image.blocks()):
            values = np.nan_to_num(block.reshape(len(block), -1)[:, warp.voxels])
            if not number and not noisy.empty:
                own = warp.part.of_frame(
                    np.asarray(next(magnitudes(noisy.series))[0], np.float32), 0
                )
                if not np.linalg.norm(own - values[0]) < 0.3 * np.linalg.norm(own):
                    raise InputError(
                        f"{image.path} is not what this run and its transforms give. Check that "
                        "they are of one fMRIPrep run, and that it has not been rescaled."
                    )
            yield values

    def pulled_to_run(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Weights of the target as positive ones of the run's own grid."""
        return Resampling(self._noisy.space, self._onto_target.points, order=1).pull_back(weights)


def _held(weights: sparse.csr_array | None, space: Space) -> Array:
    held = np.zeros(space.size, bool)
    held[[] if weights is None else weights.indices] = True
    return held.reshape(space.shape)
