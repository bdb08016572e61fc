"""Which of a file's axes the slices and the phase encoding run along."""

import math

import numpy as np

from ammust import InputError
from analysis.timeseries.image_file import ImageFile

AXES = "ijk"
_ANATOMICAL = ("lr", "rl", "ap", "pa", "si", "is")
# The smallest matrix of whole-head EPI. Smaller squares come from crops.
_SMALLEST_MATRIX = 64


def read_axes(image: ImageFile, given: str | None, warnings: list[str]) -> tuple[int | None, int]:
    """The phase-encoding axis, or None if nothing states it, and the slices' axis.

    Reorienting a coronal or sagittal run moves its slices off k, and leaves the sidecar as it was.
    """
    fields = image.sidecar
    _, phase, across = image.header.get_dim_info()
    stated = given or fields.get("PhaseEncodingDirection") or fields.get("PhaseEncodingAxis")
    phase = _axis(stated, "phase-encoding", image) if stated else phase
    if stated := fields.get("SliceEncodingDirection"):
        across = _axis(stated, "slice", image)
    if phase is not None and across == phase:
        raise InputError(
            f"The slices of {image.name} are stacked along {AXES[phase]}, so that cannot be the "
            "phase-encoding direction. Correct it with `phase_encoding`."
        )
    usual = (1 if phase == 2 else 2) if across is None else across
    shown, sign = _timed_axis(image), "length of SliceTiming"
    if shown is None and across is None:
        shown, sign = _odd_axis(image), "shape of the grid"
    if stated or shown is None or shown == usual:
        return phase, usual
    if given and shown == phase:
        warnings.append(
            f"The {sign} suggests that the slices are stacked along {AXES[shown]}, which "
            "`phase_encoding` rules out. Check it."
        )
        return phase, usual
    warnings.append(
        f"By the {sign}, the slices are stacked along {AXES[shown]}, as after reorienting. If they "
        "are not, add SliceEncodingDirection to the sidecar."
    )
    return (phase if given else None), shown


def _timed_axis(image: ImageFile) -> int | None:
    """The only axis with as many voxels as there are slice times."""
    times = image.sidecar.get("SliceTiming")
    shape = image.space.shape[::-1]
    if isinstance(times, list) and shape.count(len(times)) == 1:
        return shape.index(len(times))
    return None


def _odd_axis(image: ImageFile) -> int | None:
    """Slices have square voxels, and are fewer than the rows of a square matrix, or thicker."""
    shape, sizes = image.space.shape[::-1], image.geometry.voxel_size or (1.0, 1.0, 1.0)
    for axis, one, other in ((2, 0, 1), (1, 0, 2), (0, 1, 2)):
        is_fewest = shape[axis] < min(shape[one], shape[other])
        is_square = shape[one] == shape[other] >= _SMALLEST_MATRIX
        is_thicker = sizes[axis] > 1.05 * sizes[one]
        has_square_voxels = math.isclose(sizes[one], sizes[other], rel_tol=0.01)
        if is_fewest and has_square_voxels and (is_square or is_thicker):
            return axis
    return None


def _axis(direction: object, kind: str, image: ImageFile) -> int:
    letter, affine = str(direction).strip(" +-").lower(), image.geometry.affine
    if letter in _ANATOMICAL and affine is not None:
        directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        return int(np.abs(directions[_ANATOMICAL.index(letter) // 2]).argmax())
    if letter not in (*AXES, *"xyz"):
        raise InputError(
            f"The {kind} direction is {str(direction)[:20]!r}. Give the file's axis: i, j or k."
        )
    return (AXES + "xyz").index(letter) % 3
