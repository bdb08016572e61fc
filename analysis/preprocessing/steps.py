"""Which spatial steps an audit follows, from its settings. Files are read before the slow work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes

from ammust import InputError, Space
from ammust.arrays import Array
from analysis.preprocessing.chains import Chain
from analysis.preprocessing.fmriprep_run import FmriprepRun, read_fmriprep_run
from analysis.preprocessing.region_space import stated_space
from analysis.preprocessing.transform_files import (
    PointMap,
    read_motion,
    read_transform,
    read_transforms,
    through,
)
from analysis.preprocessing.unwarping import Unwarping
from analysis.regions.choices import atlases_of, first_atlas_extent
from analysis.settings.audit import Settings
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.kept_voxels import KeptVoxels
from recon.data.geometry import Geometry

ORDERS = {"nearest": 0, "linear": 1, "cubic": 3}
# An atlas with more labelled voxels than this, as at 1 mm, is sampled at every second one.
_MOST_VOXELS = 500_000
# A file of motion may lack the frames without signal, which are not known yet.
_MOST_EMPTY_FRAMES = 10
# The grid that is made for spheres holds a head whose centre is this near the origin.
_NEAR_ORIGIN_MM = 30


@dataclass(frozen=True, eq=False)
class Target:
    """The grid of the regions. `maps` take its RAS points towards the run, the last one first, and
    were read from the files of `route`."""

    name: str
    space: Space
    geometry: Geometry
    maps: list[PointMap]
    route: tuple[Path, ...] = ()

    def to_run(self, points: Array) -> Array:
        return through(self.maps, points)


@dataclass(frozen=True, eq=False)
class SpatialSteps:
    """`motion_file` is read again once the frames are known, which MCFLIRT's parameters need.

    `preprocessed` and `mask` are fMRIPrep's series and brain mask on the target's grid. `kept` is
    that series once it has been read.
    """

    settings: Settings = field(default_factory=Settings)
    motion_file: Path | None = None
    target: Target | None = None
    unwarping: Unwarping | None = None
    mask: Array | None = None
    fmriprep: FmriprepRun | None = None
    kept: KeptVoxels | None = None

    @property
    def moves(self) -> bool:
        return self.settings.realign or self.motion_file is not None

    @property
    def preprocessed(self) -> ImageFile | None:
        return self.fmriprep.series if self.fmriprep else None

    @property
    def confounds(self) -> Path | None:
        return self.fmriprep.confounds if self.fmriprep else None

    @property
    def assumptions(self) -> list[str]:
        assumptions = list(self.fmriprep.assumptions) if self.fmriprep else []
        if self.target and self.target.route:
            names = ", then ".join(each.name for each in self.target.route)
            assumptions.append(f"The run reaches the regions' space by {names}.")
        return assumptions

    def transform(self, path: Path) -> PointMap:
        """One of fMRIPrep's, which is not read again if the target has it."""
        if self.target and path in self.target.route:
            return self.target.maps[self.target.route.index(path)]
        return read_transform(path)

    def following(self, chain: Chain) -> "SpatialSteps":
        target = self.target
        if target is not None:
            target = replace(target, maps=list(map(self.transform, chain.route)), route=chain.route)
        return replace(self, motion_file=chain.motion, target=target, unwarping=chain.unwarping)


def affine_of(geometry: Geometry) -> Array:
    return (
        np.diag([*(geometry.voxel_size or (1, 1, 1)), 1.0])
        if geometry.affine is None
        else geometry.affine
    )


def spatial_steps(
    name: str,
    settings: Settings,
    space: Space,
    geometry: Geometry,
    frames: int,
    sidecar: Mapping[str, Any],
    is_raw: bool,
) -> SpatialSteps:
    """`sidecar` has the run's BIDS fields."""
    _check_settings(settings, name, geometry)
    shape = space.shape[::-1]
    affine = affine_of(geometry)
    if settings.fmriprep:
        run = read_fmriprep_run(name, settings, shape, affine, sidecar, is_raw)
        steps = _of_fmriprep(run, settings, frames)
    else:
        motion_file = Path(settings.motion) if settings.motion else None
        target = _given_target(list(map(Path, settings.transform)), settings, affine)
        steps = SpatialSteps(settings, motion_file, target)
    if steps.target and not (atlases_of(settings) or steps.preprocessed or steps.mask is not None):
        centre = apply_affine(affine, np.divide(shape, 2))
        steps = replace(steps, target=_around(steps.target, centre))
    if steps.motion_file:
        count = len(read_motion(steps.motion_file, affine, shape, lambda: np.zeros(3)))
        if not frames - _MOST_EMPTY_FRAMES <= count <= frames:
            raise mismatch(steps.motion_file, count, frames)
    return steps


def _check_settings(settings: Settings, name: str, geometry: Geometry) -> None:
    if settings.interpolation not in ORDERS or not 0 <= settings.smooth < 100:
        raise InputError("`interpolation` is cubic, linear or nearest, and `smooth` a width in mm.")
    motions = [each for each in (settings.realign, settings.motion, settings.fmriprep) if each]
    if len(motions) > 1 or (settings.fmriprep and settings.transform):
        raise InputError(
            "Give one of `realign`, `motion` and `fmriprep`, which brings its own transforms."
        )
    if (settings.transform or settings.fmriprep) and geometry.affine is None:
        raise InputError(f"{name} has no position in the scanner, so no transform applies to it.")


def mismatch(path: Path, count: int, frames: int) -> InputError:
    return InputError(
        f"{path} is for {count} frames, but the run has {frames}. Give this run's file."
    )


def _given_target(paths: Sequence[Path], settings: Settings, run_affine: Array) -> Target | None:
    if not paths:
        return None
    space, geometry = _own_grid(settings)
    maps = read_transforms(paths, run_affine, geometry.affine)
    return Target(stated_space(settings)[0] or "target", space, geometry, maps, tuple(paths))


def _of_fmriprep(run: FmriprepRun, settings: Settings, frames: int) -> SpatialSteps:
    if run.comparison and run.comparison.series.frames != frames:
        raise mismatch(run.comparison.series.path, run.comparison.series.frames, frames)
    if run.series and settings.slice_timing:
        raise InputError(
            f"{run.series.name} has fMRIPrep's own slice timing. Leave out `slice_timing`."
        )
    if run.series and settings.interpolation != "cubic":
        warning = f"`interpolation` is not used: the noise has to follow {run.series.name}."
        run = replace(run, warnings=[*run.warnings, warning])
        settings = replace(settings, interpolation="cubic")
    target = None
    if run.space is not None:
        if run.series:
            grid = run.series.space, run.series.geometry
        elif run.mask:
            grid = _grid_of(run.mask[0].shape, run.mask[1])
        else:
            grid = _own_grid(settings)
        target = Target(run.space, *grid, [])
    mask = run.mask[0].T if run.mask else None
    return SpatialSteps(settings, target=target, mask=mask, fmriprep=run).following(run.chains[0])


def _grid_of(shape: tuple[int, ...], affine: Array) -> tuple[Space, Geometry]:
    x, y, z = voxel_sizes(affine).tolist()
    return Space(slice=shape[2], y=shape[1], x=shape[0]), Geometry((x, y, z), affine)


def _own_grid(settings: Settings) -> tuple[Space, Geometry]:
    if (extent := first_atlas_extent(settings)) is None:
        # Wider than any template.
        return _grid_of((101, 121, 111), from_matvec(2 * np.eye(3), (-100, -130, -110)))
    image, labelled = extent
    step = int(np.ceil((np.count_nonzero(labelled) / _MOST_VOXELS) ** (1 / 3))) or 1
    affine = image.affine @ np.diag([step, step, step, 1])
    return _grid_of(labelled[::step, ::step, ::step].shape, affine)


def _around(target: Target, run_centre: Array) -> Target:
    """With its grid moved by whole voxels to the head: an anatomy may lie far off the origin."""
    origin, *ends = target.to_run(np.vstack([np.zeros(3), _NEAR_ORIGIN_MM * np.eye(3)]))
    slopes = (np.array(ends) - origin).T / _NEAR_ORIGIN_MM
    centre = np.linalg.lstsq(slopes, run_centre - origin)[0]
    if np.linalg.norm(centre) < _NEAR_ORIGIN_MM:
        return target
    affine = affine_of(target.geometry)
    moved = affine @ from_matvec(np.eye(3), np.round(centre / voxel_sizes(affine)))
    return replace(target, geometry=replace(target.geometry, affine=moved))
