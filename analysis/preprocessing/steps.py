"""Which spatial steps an audit follows, from its settings. Files are read before the slow work."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ammust import InputError, Space
from ammust.arrays import Array
from analysis.files.bids import space_named
from analysis.preprocessing.fmriprep import Derivatives
from analysis.preprocessing.transform_files import PointMap, read_motion, read_transform
from analysis.preprocessing.unwarping import Unwarping
from analysis.regions.placement import read_labels
from analysis.settings.audit import Settings
from analysis.timeseries.image_file import ImageFile
from recon.data.geometry import Geometry

ORDERS = {"nearest": 0, "linear": 1, "cubic": 3}
# An atlas with more labelled voxels than this, as at 1 mm, is sampled at every second one.
_MOST_VOXELS = 500_000
_RUN_SPACES = ("boldref", "orig", "func", "scanner", "native")


@dataclass(frozen=True, eq=False)
class Target:
    """The grid of the regions. `maps` take its RAS points towards the run, the last one first."""

    name: str
    space: Space
    geometry: Geometry
    maps: list[PointMap]

    def to_run(self, points: Array) -> Array:
        for each in self.maps[::-1]:
            points = each(points)
        return points


@dataclass(eq=False)
class SpatialSteps:
    """`motion_file` is read again once the frames are known, which MCFLIRT's parameters need."""

    settings: Settings = field(default_factory=Settings)
    motion_file: Path | None = None
    target: Target | None = None
    unwarping: Unwarping | None = None
    preprocessed: ImageFile | None = None
    mask: Array | None = None
    confounds: Path | None = None
    assumptions: list[str] = field(default_factory=list)

    @property
    def moves(self) -> bool:
        return self.settings.realign or self.motion_file is not None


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
    steps, paths = SpatialSteps(settings), list(map(Path, settings.transform))
    if settings.interpolation not in ORDERS or not 0 <= settings.smooth < 100:
        raise InputError("`interpolation` is cubic, linear or nearest, and `smooth` a width in mm.")
    if sum(map(bool, (settings.realign, settings.motion, settings.fmriprep))) > 1 or (
        settings.fmriprep and paths
    ):
        raise InputError(
            "Give one of `realign`, `motion` and `fmriprep`, which brings its own transforms."
        )
    if (paths or settings.fmriprep) and geometry.affine is None:
        raise InputError(f"{name} has no position in the scanner, so no transform applies to it.")
    steps.motion_file = Path(settings.motion) if settings.motion else None
    regions = next(
        (each for each in (settings.atlas, settings.spheres) if isinstance(each, str | Path)), ""
    )
    label, grid = settings.space or space_named(regions), None
    if settings.fmriprep:
        found = Derivatives(Path(settings.fmriprep), name)
        steps.motion_file, steps.confounds = found.motion, found.confounds
        _check_same_run(found.reference, space, geometry, name)
        steps.unwarping = _unwarping(found, sidecar, name)
        is_placed = settings.atlas is not None or settings.spheres is not None or settings.seed_mm
        if (label or is_placed) and label not in _RUN_SPACES:
            paths = found.transforms(label := label or found.usual_space())
            grid = _from_derivatives(steps, found, label, is_raw)
        steps.assumptions.append(
            "Despiking, ICA denoising and other steps that are not linear are not covered."
        )
    if steps.motion_file:
        count = len(
            read_motion(
                steps.motion_file, affine_of(geometry), space.shape[::-1], lambda: np.zeros(3)
            )
        )
        if not frames - 10 <= count <= frames:
            raise mismatch(steps.motion_file, count, frames)
    if paths:
        grid = grid or _own_grid(settings)
        steps.target = Target(label or "target", *grid, list(map(read_transform, paths)))
        steps.assumptions.append(
            f"The run reaches the regions' space by {', then '.join(each.name for each in paths)}."
        )
    return steps


def mismatch(path: Path, count: int, frames: int) -> InputError:
    return InputError(
        f"{path} is for {count} frames, but the run has {frames}. Give this run's file."
    )


def _check_same_run(reference: Path | None, space: Space, geometry: Geometry, name: str) -> None:
    if reference is None:
        return
    image = nib.Nifti1Image.from_filename(reference)
    pairs = (image.affine, image.shape[:3]), (geometry.affine, space.shape[::-1])
    one, other = (apply_affine(affine, (np.array(shape) - 1) / 2) for affine, shape in pairs)
    if np.linalg.norm(one - other) > 2 * max(image.header.get_zooms()[:3]):
        raise InputError(
            f"{reference} lies {np.linalg.norm(one - other):.0f} mm from {name}, so it is of "
            "another run."
        )


def _unwarping(found: Derivatives, sidecar: Mapping[str, Any], name: str) -> Unwarping | None:
    if (files := found.field_map()) is None:
        return None
    direction, seconds = str(sidecar.get("PhaseEncodingDirection")), sidecar.get("TotalReadoutTime")
    if direction[0] not in "ijk" or not isinstance(seconds, int | float):
        raise InputError(
            f"{files[0]} needs the PhaseEncodingDirection and TotalReadoutTime of {name}. Add them "
            "to its sidecar."
        )
    return Unwarping(*files, "ijk".index(direction[0]), -seconds if "-" in direction else seconds)


def _grid_of(shape: tuple[int, ...], affine: Array) -> tuple[Space, Geometry]:
    x, y, z = np.linalg.norm(affine[:3, :3], axis=0).tolist()
    return Space(slice=shape[2], y=shape[1], x=shape[0]), Geometry((x, y, z), affine)


def _from_derivatives(
    steps: SpatialSteps, found: Derivatives, label: str, is_raw: bool
) -> tuple[Space, Geometry] | None:
    series, mask, grid = (
        found.in_space(label, "desc-preproc_bold"),
        found.in_space(label, "desc-brain_mask"),
        None,
    )
    # The scanner's images have other noise than ours, and a combination of echoes more than one's.
    if series and not is_raw and "echo-" not in found.name:
        steps.preprocessed = image = ImageFile(series)
        if steps.settings.slice_timing:
            raise InputError(
                f"{series.name} has fMRIPrep's own slice timing. Leave out `slice_timing`."
            )
        grid = image.space, image.geometry
        steps.assumptions.append(f"The regions' observed figures come from {series.name}.")
    else:
        steps.assumptions.append(
            "The run is resampled here as fMRIPrep does it; slice timing only with "
            "`slice_timing=True`."
        )
    if mask:
        image_of_mask = nib.Nifti1Image.from_filename(mask)
        space, geometry = grid = grid or _grid_of(image_of_mask.shape, image_of_mask.affine)
        if image_of_mask.shape == space.shape[::-1] and np.allclose(
            image_of_mask.affine, affine_of(geometry), atol=1e-3
        ):
            steps.mask = np.asarray(image_of_mask.dataobj).T > 0
    return grid


def _own_grid(settings: Settings) -> tuple[Space, Geometry]:
    if settings.atlas is None:
        # Wider than any template, since an anatomical space may lie off the origin.
        return _grid_of((101, 121, 111), from_matvec(2 * np.eye(3), (-100, -130, -110)))
    image, labels = read_labels(settings.atlas, "The atlas")
    step = int(np.ceil((np.count_nonzero(labels) / _MOST_VOXELS) ** (1 / 3))) or 1
    return _grid_of(labels[::step, ::step, ::step].shape, image.affine @ np.diag([step] * 3 + [1]))
