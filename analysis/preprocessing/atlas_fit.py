"""How regions lie on a head: the share outside it, and whether a rigid move would fit better.

Only the head's outline is used. It cannot show a swap of left and right, or that small regions
deep in the brain are misplaced.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.preprocessing.rigid import rigid_move, some_of

# Of a whole brain's, so that a single slice still holds a thousand or more.
POINTS = 100_000
# Enough to know a share to 0.01.
_POINTS_IN_VIEW = 3000
# Of the head's median brightness. Most of the scalp is darker in EPI.
_HEAD_LEVEL = 0.4
# Signal dropout and distortion leave up to a tenth of a well-registered atlas outside the head,
# and the best move brings up to 2% inside. Both limits are about twice that.
_MOST_OUTSIDE = 0.2
_MOST_GAIN = 0.04
# Regions show where the head is if they spread over this share of its volume.
_LEAST_SPREAD = 0.4
# The standard deviation of a whole brain's points along its shortest axis is about 27 mm.
_WHOLE_BRAIN_MM = 20
_BLURS_MM = (8.0, 3.0)
_MOST_MOVE_MM = 30
# Keeps the search from drifting where nothing is gained: 10 mm cost as much as 0.2% outside.
_COST_PER_SQUARE_MM = 2e-5
_FEWEST_SLICES = 8


@dataclass(frozen=True)
class AtlasFit:
    """`in_view` is the share of the regions' volume within the field of view, and `outside` the
    share of that outside the head. The best rigid move, of `move_mm`, leaves `outside_after_move`.
    `spans_head` says whether the regions in view spread widely enough for that to mean something.
    """

    in_view: float
    outside: float
    outside_after_move: float
    move_mm: float
    spans_head: bool
    is_whole_brain: bool

    @property
    def fault(self) -> str | None:
        """What is wrong, to follow "The regions do not seem to lie on this head:"."""
        outside = f"{self.outside:.0%} of their volume is outside it"
        gain = self.outside - self.outside_after_move
        if self.spans_head and gain >= max(_MOST_GAIN, self.outside / 3):
            return (
                f"{outside}, and a rigid move of {self.move_mm:.0f} mm would leave "
                f"{self.outside_after_move:.0%}"
            )
        if self.outside > _MOST_OUTSIDE:
            return outside
        if self.is_whole_brain and not self.spans_head and self.in_view < 0.5:
            return (
                f"{1 - self.in_view:.0%} of their volume is out of view, and the rest covers little"
            )
        return None

    def described(self) -> dict[str, Any]:
        fits = "fits" if self.spans_head else "cannot tell"
        return {
            "verdict": "does not fit" if self.fault else fits,
            "share_in_view": round(self.in_view, 3),
            "share_inside_head": round(1 - self.outside, 3),
            "share_inside_after_move": round(1 - self.outside_after_move, 3),
            "move_mm": round(self.move_mm, 1),
        }


def head_of(mean: Array) -> Array:
    """The bright part of a mean image (slice, y, x), with whatever it encloses in each slice."""
    bright = mean > _HEAD_LEVEL * np.median(mean[mean >= min(mean.mean(), mean.max())])
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane[1] = ndimage.generate_binary_structure(2, 1)
    return ndimage.binary_fill_holes(bright, in_plane)


def fit_atlas(places: Array, head: Array, affine: Array) -> AtlasFit:
    """`places` (point, 3) are a fair sample of the regions' voxels, as the `head`'s (slice, y, x).
    `affine` is that of its (i, j, k)."""
    sizes = voxel_sizes(affine)[::-1]
    is_whole_brain = np.linalg.eigvalsh(_covariance(places * sizes))[0] > _WHOLE_BRAIN_MM**2
    in_view = _depth_in_view(places, head.shape) > 0.5
    if not in_view.any():
        return AtlasFit(0.0, 1.0, 1.0, 0.0, False, bool(is_whole_brain))
    places = places[some_of(np.flatnonzero(in_view), _POINTS_IN_VIEW)]
    inside = _values(head, places, 0)
    spans_head = _spread(places, head) >= _LEAST_SPREAD
    moved = places
    if spans_head and 1 - inside.mean() >= _MOST_GAIN:
        moved = _best_moved(places, head, sizes)
    after = np.where(_depth_in_view(moved, head.shape) > 0.5, _values(head, moved, 0), inside)
    if after.mean() <= inside.mean():
        moved, after = places, inside
    return AtlasFit(
        float(in_view.mean()),
        float(1 - inside.mean()),
        float(1 - after.mean()),
        float(np.linalg.norm((moved - places) * sizes, axis=1).mean()),
        spans_head,
        bool(is_whole_brain),
    )


def _covariance(points: Array) -> Array:
    centred = points - points.mean(axis=0)
    return centred.T @ centred / len(points)


def _spread(places: Array, head: Array) -> float:
    """The ratio of the volumes of two ellipsoids: that of the points, and that of the head."""
    axes = slice(1, None) if len(head) < _FEWEST_SLICES else slice(None)
    voxels = np.array(
        np.unravel_index(some_of(np.flatnonzero(head), _POINTS_IN_VIEW), head.shape)
    ).T
    own, whole = (np.linalg.det(_covariance(each[:, axes])) for each in (places, voxels))
    return float(np.sqrt(max(own, 0) / whole)) if whole > 0 else 0.0


def _values(volume: Array, places: Array, order: int) -> Array:
    return ndimage.map_coordinates(volume, places.T, np.float64, order, "nearest")


def _depth_in_view(places: Array, shape: tuple[int, ...]) -> Array:
    """1 up to the centres of the outer voxels, and 0 from a voxel beyond them."""
    return np.minimum(places + 1, np.array(shape) - places).min(axis=1).clip(0, 1)


def _best_moved(places: Array, head: Array, sizes: Array) -> Array:
    from scipy.optimize import minimize

    points = places * sizes
    centre = points.mean(axis=0)
    # A thin slab says nothing about moves out of its plane.
    free = np.eye(6)[:, [1, 2, 3]] if len(head) < _FEWEST_SLICES else np.eye(6)

    def moved(values: Array) -> Array:
        return apply_affine(rigid_move(free @ values, centre), points) / sizes

    def cost(values: Array, blurred: Array, before: Array) -> float:
        # Leaving the field of view neither gains nor loses.
        there = moved(values)
        gains = _depth_in_view(there, head.shape) * (_values(blurred, there, 1) - before)
        return 1e3 * float(_COST_PER_SQUARE_MM * values @ values - gains.mean())

    values = np.zeros(free.shape[1])
    for blur in _BLURS_MM:
        blurred = ndimage.gaussian_filter(head.astype(np.float32), blur / sizes, mode="nearest")
        values = minimize(
            cost,
            values,
            (blurred, _values(blurred, places, 1)),
            "L-BFGS-B",
            bounds=[(-_MOST_MOVE_MM, _MOST_MOVE_MM)] * len(values),
            options={"eps": 0.05, "maxiter": 12, "maxls": 5, "ftol": 1e-2},
        ).x
    return moved(values)
