"""How the head moved in one run: estimated, read from a file, or only checked."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.files.tables import Table
from analysis.preprocessing.motion_check import NOTABLE_MOTION, MotionCheck, check_motion
from analysis.preprocessing.realignment import Realigner, displacement, motion_table, parameters
from analysis.preprocessing.rigid import HEAD_MM
from analysis.preprocessing.steps import SpatialSteps, affine_of, mismatch
from analysis.preprocessing.transform_files import read_motion
from analysis.timeseries.series import SpooledSeries
from analysis.timeseries.voxels import magnitudes
from recon.data.geometry import Geometry

_SAMPLED_FRAMES = 6
_FRAMES_AT_A_TIME = 8


@dataclass(frozen=True, eq=False)
class Motion:
    """`matrices` take the reference's RAS points to each frame's; None where nothing moves them.

    `table` has the parameters as confounds, and `record` the summary's figures. Matrices from a
    file have a `check`.
    """

    matrices: Array | None = None
    table: Table | None = None
    record: dict[str, Any] | None = None
    warnings: tuple[str, ...] = ()
    check: MotionCheck | None = None


def find_motion(steps: SpatialSteps, series: SpooledSeries, geometry: Geometry) -> Motion:
    frames = np.setdiff1d(np.arange(steps.settings.drop, series.frames), series.empty)
    if not len(frames) or (not steps.moves and len(frames) < 2 * _SAMPLED_FRAMES):
        return Motion()
    affine = affine_of(geometry)
    realigner = Realigner(_frame(series, frames[0]), affine)
    if steps.settings.realign:
        matrices = realigner.of_series(magnitudes(series, _FRAMES_AT_A_TIME))
        matrices[list(series.empty)] = np.eye(4)
        return _described(matrices, series, realigner.centre)

    sampled = frames[np.linspace(0, len(frames) - 1, _SAMPLED_FRAMES + 1).astype(int)[1:]]
    if steps.motion_file is None:
        estimated = realigner.of_series([_frames(series, sampled)])
        moved = _voxels_moved(estimated, realigner.centre, affine)
        if moved <= NOTABLE_MOTION:
            return Motion()
        warning = (
            f"The head moves by {moved:.2f} voxels or more, and nothing realigns it, so "
            "unconnected regions will correlate. Add `realign=True`, `motion` or `fmriprep`."
        )
        return Motion(warnings=(warning,))

    matrices = read_run_motion(steps.motion_file, series, affine)
    # Also the two frames between which the file claims the largest jerk.
    jerks = displacement(np.diff(parameters(matrices[frames], realigner.centre), axis=0))
    largest = int(jerks.argmax()) if len(jerks) else 0
    sampled = np.union1d(sampled, frames[largest : largest + 2])
    volumes = _frames(series, sampled)
    check = check_motion(volumes, affine, matrices[sampled], realigner.of_series([volumes]))
    motion = replace(_described(matrices, series, realigner.centre), check=check)
    if check.fault is None:
        return motion
    remedy = "" if steps.fmriprep else ", or use `realign=True`"
    warning = f"{steps.motion_file.name} {check.fault}. Check that it belongs to this run{remedy}."
    return replace(motion, warnings=(warning,))


def _frames(series: SpooledSeries, numbers: Array) -> Array:
    return np.array([_frame(series, at) for at in numbers])


def _frame(series: SpooledSeries, at: int) -> Array:
    return np.abs(series.read(int(at), 1)[0])


def _voxels_moved(matrices: Array, centre: Array, affine: Array) -> float:
    millimetres = parameters(matrices, centre) * np.repeat([1, HEAD_MM], 3)
    smallest_voxel = np.linalg.norm(affine[:3, :3], axis=0).min()
    return float(np.linalg.norm(millimetres, axis=1).max() / smallest_voxel)


def read_run_motion(path: Path, series: SpooledSeries, affine: Array) -> Array:
    """A matrix for each frame, also where the file leaves out those without signal."""
    with_signal = np.setdiff1d(range(series.frames), series.empty)
    middle = _frame(series, len(with_signal) // 2)
    matrices = read_motion(
        path,
        affine,
        middle.shape[::-1],
        lambda: np.array(ndimage.center_of_mass(middle.T - middle.min())),
    )
    if len(matrices) == series.frames:
        return matrices
    if len(matrices) != len(with_signal):
        raise mismatch(path, len(matrices), series.frames)
    for_all_frames = np.tile(np.eye(4), (series.frames, 1, 1))
    for_all_frames[with_signal] = matrices
    return for_all_frames


def _described(matrices: Array, series: SpooledSeries, centre: Array) -> Motion:
    # Empty frames take the pose before them, so that they show no displacement.
    frames = np.arange(series.frames)
    last_with_signal = np.maximum.accumulate(np.where(np.isin(frames, series.empty), 0, frames))
    values = parameters(matrices[last_with_signal], centre)
    displacements = displacement(np.diff(values, axis=0))
    record = {
        "mean_fd_mm": round(float(displacements.mean()), 4),
        "max_fd_mm": round(float(displacements.max()), 4),
    }
    return Motion(matrices, motion_table(values), record)
