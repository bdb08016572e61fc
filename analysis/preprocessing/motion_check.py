"""Whether given motion matrices make a run's frames more alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.preprocessing.rigid import root_mean_square, some_of

# In voxels. Less changes a tissue border's signal by less than its noise.
NOTABLE_MOTION = 0.1
_POINTS = 2000
# In voxels. Interpolation smooths noise, which would favour any matrices over none.
_BLUR = 1.0
# Good programs leave the same differences to a few per cent, since those are mostly physiology.
_CLEARLY_MORE = 1.15


@dataclass(frozen=True)
class MotionCheck:
    """How much some frames differ, as a share of their brightness: `unmoved`, after the `given`
    matrices, and after AMMUST's `own`. Those two place the head `miss_voxels` apart at most."""

    unmoved: float
    given: float
    own: float
    miss_voxels: float

    @property
    def fault(self) -> str | None:
        """What is wrong, to follow the file's name."""
        if self.miss_voxels <= NOTABLE_MOTION:
            return None
        if self.given <= _CLEARLY_MORE * min(self.own, self.unmoved):
            return None
        return (
            f"misses the motion that the frames show by {self.miss_voxels:.2f} voxels. They differ "
            f"by {self.given:.2%} after it, by {self.unmoved:.2%} without it, and by "
            f"{self.own:.2%} after AMMUST's own realignment"
        )

    def described(self) -> dict[str, Any]:
        return {
            "verdict": "does not fit" if self.fault else "fits",
            "frames_differ_unmoved": round(self.unmoved, 5),
            "frames_differ_after_given": round(self.given, 5),
            "frames_differ_after_own": round(self.own, 5),
            "miss_voxels": round(self.miss_voxels, 3),
        }


def check_motion(frames: Array, affine: Array, given: Array, own: Array) -> MotionCheck:
    """`frames` is (frame, slice, y, x). Both sets of matrices are (frame, 4, 4), from the RAS
    points of any one reference to each frame's."""
    blurred = ndimage.gaussian_filter(frames.astype(np.float32), _BLUR, axes=(1, 2, 3))
    first = blurred[0]
    # Frames differ at the slab's ends whatever the matrices, since tissue moves in and out there.
    margins = [2 if size > 6 else 0 for size in first.shape]
    inner = np.zeros(first.shape, bool)
    inner[tuple(map(slice, margins, np.subtract(first.shape, margins)))] = True
    in_head = np.flatnonzero(inner & (first >= 0.2 * np.percentile(first[inner], 99)))
    voxels = np.array(np.unravel_index(some_of(in_head, _POINTS), first.shape), float).T
    to_mm = affine[:, [2, 1, 0, 3]]

    def places(matrices: Array) -> Array:
        moves = np.linalg.inv(to_mm) @ matrices @ np.linalg.inv(matrices[0]) @ to_mm
        return np.array([apply_affine(each, voxels) for each in moves])

    candidates = np.array(
        [places(np.tile(np.eye(4), (len(frames), 1, 1))), places(given), places(own)]
    )
    # The nearest voxel stands for what has left the field of view.
    within = candidates.clip(0, np.array(first.shape) - 1)
    values = np.array(
        [
            _interpolated(volume, within[:, at].reshape(-1, 3)).reshape(3, -1)
            for at, volume in enumerate(blurred)
        ]
    )
    values /= np.abs(values).mean(axis=2, keepdims=True).clip(np.finfo(np.float32).tiny)
    unmoved, after_given, after_own = np.sqrt(values.var(axis=0, ddof=1).mean(axis=1)).tolist()
    sizes = voxel_sizes(to_mm)
    apart = np.linalg.norm((within[1] - within[2]) * sizes, axis=2) / sizes.min()
    return MotionCheck(unmoved, after_given, after_own, max(map(root_mean_square, apart)))


def _interpolated(volume: Array, places: Array) -> Array:
    coefficients = ndimage.spline_filter(volume, output=np.float32)
    return ndimage.map_coordinates(coefficients, places.T, mode="mirror", prefilter=False)
