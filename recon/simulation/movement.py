"""A head that moves and breathes inside fixed coils."""

import numpy as np
from scipy.spatial.transform import Rotation

from ammust.arrays import Array
from ammust.lazy import ndimage
from recon.simulation.settings import Simulation

_BREATHS_PER_SECOND = 0.28
# Breathing also changes the whole signal, by this share for each millimetre of apparent shift.
_SIGNAL_PER_MM = 0.01
_FEWEST_SLICES = 8


class Movement:
    """`matrices` take the first frame's RAS points to each frame's.

    The head drifts and nods, and spans `motion` mm and `rotation` degrees along each axis. In a
    thin slab it stays in the plane. Breathing shifts the field, and with it the image.
    """

    def __init__(self, settings: Simulation) -> None:
        rng, count = np.random.default_rng([settings.seed, 2]), settings.frames
        self._affine = settings.stack.affine[:, [2, 1, 0, 3]]
        path = ndimage.gaussian_filter1d(rng.standard_normal((count, 6)).cumsum(axis=0), 1, axis=0)
        path = (path - path[0]) / np.ptp(path, axis=0).clip(1e-9)
        if settings.slices < _FEWEST_SLICES:
            path *= [0, 1, 1, 1, 0, 0]
        axes = self._affine[:3, :3] / np.linalg.norm(self._affine[:3, :3], axis=0)
        turns = Rotation.from_rotvec(
            np.radians(settings.rotation) * path[:, 3:] @ axes.T
        ).as_matrix()
        centre = settings.stack.points.mean(axis=(0, 1, 2))
        self.matrices = np.tile(np.eye(4), (count, 1, 1))
        self.matrices[:, :3, :3] = turns
        self.matrices[:, :3, 3] = settings.motion * path[:, :3] @ axes.T + centre - turns @ centre
        pace = (
            2 * np.pi * _BREATHS_PER_SECOND * settings.tr * (1 + 0.2 * rng.standard_normal(count))
        )
        self._breaths = settings.breathing * np.sin(np.cumsum(pace) - pace[0])
        self._row_mm = settings.stack.voxel[1]

    def moved(self, image: Array, frame: int) -> Array:
        back = np.linalg.inv(self._affine) @ np.linalg.inv(self.matrices[frame]) @ self._affine
        back[1, 3] -= self._breaths[frame] / self._row_mm
        moved = ndimage.affine_transform(image, back, order=5, mode="mirror")
        return moved * (1 + _SIGNAL_PER_MM * self._breaths[frame])
