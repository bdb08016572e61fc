"""Rigid head motion, estimated from the magnitudes."""

from collections.abc import Iterable

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from ammust.arrays import Array
from ammust.lazy import ndimage
from ammust.threads import parallel_map
from analysis.files.tables import Table

COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "framewise_displacement")
_POINTS, _MOST_STEPS, _SETTLED_MM, _BLUR_VOXELS = 8000, 20, 0.003, 0.8
# Fewer slices than this are realigned in their plane.
_FEWEST_SLICES = 8
# The voxels over which the blur and a usual movement carry a mask's edge.
_MASK_MARGIN = 3
_FAINTEST_EDGES = 0.05
# Power and others (2012) turn radians into millimetres on a sphere of this radius.
_HEAD_MM = 50


class Realigner:
    """Gauss–Newton on the `reference`'s strongest edges. `affine` takes (i, j, k) to mm.

    A smooth gain is fitted too, because the coils' shading does not move with the head.
    """

    def __init__(self, reference: Array, affine: Array) -> None:
        self._affine, self._is_thin = affine[:, [2, 1, 0, 3]], len(reference) < _FEWEST_SLICES
        self._blur = (_BLUR_VOXELS * (not self._is_thin), _BLUR_VOXELS, _BLUR_VOXELS)
        coefficients = self._coefficients(reference)
        slopes = np.stack([self._smoothed_spline(coefficients, axis) for axis in range(3)])
        strength = np.zeros(reference.shape)
        inner = np.s_[:, 2:-2, 2:-2] if self._is_thin else np.s_[2:-2, 2:-2, 2:-2]
        strength[inner] = np.linalg.norm(slopes, axis=0)[inner]
        strength = _within_mask(strength, reference)
        strong = np.flatnonzero(strength > 0.1 * np.percentile(strength, 99.5))
        chosen = np.sort(np.random.default_rng(0).permutation(strong)[:_POINTS])
        self._points = np.array(np.unravel_index(chosen, reference.shape), float).T
        self._values = self._smoothed_spline(coefficients, None).ravel()[chosen]
        places = apply_affine(self._affine, self._points)
        self.centre = places.mean(axis=0) if len(places) else np.zeros(3)
        gradient = slopes.reshape(3, -1)[:, chosen].T @ np.linalg.inv(self._affine[:3, :3])
        arms = places - self.centre
        self._free = np.eye(6)
        if self._is_thin:
            axes = np.linalg.qr(self._affine[:3, [2, 1, 0]])[0]
            self._free = np.block(
                [[axes[:, :2], np.zeros((3, 1))], [np.zeros((3, 2)), axes[:, 2:]]]
            )
        degree = 2 if self._is_thin else 3
        powers = np.array([each for each in np.ndindex(4, 4, 4) if sum(each) <= degree])
        shading = np.prod((arms[:, None] / 100) ** powers, axis=2) * self._values[:, None]
        design = np.hstack([np.hstack([gradient, np.cross(arms, gradient)]) @ self._free, shading])
        self._solver = self._free @ np.linalg.pinv(design, 1e-9)[: self._free.shape[1]]

    def _coefficients(self, volume: Array) -> Array:
        return ndimage.spline_filter(
            ndimage.gaussian_filter(volume.astype(np.float32), self._blur, truncate=3),
            output=np.float32,
        )

    @staticmethod
    def _smoothed_spline(coefficients: Array, derivative: int | None) -> Array:
        """The spline, or its slope along one axis, at the voxels."""
        for axis in range(3):
            taps = [-0.5, 0, 0.5] if axis == derivative else [1 / 6, 2 / 3, 1 / 6]
            coefficients = ndimage.correlate1d(coefficients, taps, axis, mode="mirror")
        return coefficients

    def of_frame(self, volume: Array) -> Array:
        """From the reference's RAS points to the frame's."""
        coefficients, motion = self._coefficients(volume), np.eye(4)
        for _ in range(_MOST_STEPS):
            places = apply_affine(
                np.linalg.inv(self._affine) @ motion @ self._affine, self._points
            ).T
            found = ndimage.map_coordinates(coefficients, places, mode="mirror", prefilter=False)
            gain = (found @ found) / (found @ self._values) if found @ self._values > 0 else 1.0
            step = self._solver @ (self._values - found / gain)
            turn = Rotation.from_rotvec(step[3:]).as_matrix()
            motion = motion @ from_matvec(turn, step[:3] + self.centre - turn @ self.centre)
            if np.abs(step * np.repeat([1, _HEAD_MM], 3)).max() < _SETTLED_MM:
                break
        return motion

    def of_series(self, blocks: Iterable[Array]) -> Array:
        return np.array(
            [each for block in blocks for each in parallel_map(self.of_frame, list(block))]
        )


def _within_mask(strength: Array, reference: Array) -> Array:
    """Without the edge of a fixed mask, which stays where it is while the head moves."""
    # Noise can round single voxels to zero, but not whole squares.
    outside = ndimage.minimum_filter(reference == 0, (1, 3, 3))
    if not outside.any():
        return strength
    across = 1 if len(reference) < _FEWEST_SLICES else 2 * _MASK_MARGIN - 1
    is_near = ndimage.maximum_filter(outside, (across, *[2 * _MASK_MARGIN + 3] * 2))
    inner = np.where(is_near, 0, strength)
    # An object that is even inside, as simulated ones are, has nothing but its edge to go by.
    return inner if inner.max() > _FAINTEST_EDGES * strength.max() else strength


def parameters(motion: Array, centre: Array) -> Array:
    """(frame, 6): how far the head's `centre` has moved in mm, and its turns about x, y and z."""
    moved = motion[:, :3, :3] @ centre + motion[:, :3, 3] - centre
    return np.hstack([moved, Rotation.from_matrix(motion[:, :3, :3]).as_euler("xyz")])


def displacement(changes: Array) -> Array:
    return np.abs(changes) @ np.repeat([1, _HEAD_MM], 3)


def motion_table(values: Array) -> Table:
    """With fMRIPrep's headings."""
    steps = ["n/a", *(f"{each:.6g}" for each in displacement(np.diff(values, axis=0)))]
    return Table(
        COLUMNS,
        [[*(f"{each:.8g}" for each in row), step] for row, step in zip(values, steps, strict=True)],
    )
