"""Clusters of active voxels."""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from ammust.lazy import ndimage


@dataclass(frozen=True, eq=False)
class Clusters:
    """`voxels` is (active voxel, 3), as (slice, y, x), from the highest |z| down. `numbers` says
    in which cluster each lies, counting from 1 in the order of their peaks."""

    shape: tuple[int, ...]
    voxels: Array
    numbers: Array

    @property
    def peaks(self) -> Array:
        """For each cluster, its first place among the voxels."""
        return np.unique(self.numbers, return_index=True)[1]

    @property
    def sizes(self) -> Array:
        return np.bincount(self.numbers)[1:]

    def of(self, image: Array) -> Array:
        """The values of the active voxels."""
        return image[*self.voxels.T]

    def image(self, values: Array) -> Array:
        """Zero outside the active voxels."""
        image = np.zeros(self.shape, values.dtype)
        image[*self.voxels.T] = values
        return image

    def sums(self, values: Array) -> Array:
        return np.bincount(self.numbers, values)[1:]


def find_clusters(z: Array, is_active: Array) -> Clusters:
    """Voxels of one sign that share a face, as in nilearn."""
    positive, count = ndimage.label(is_active & (z > 0))
    negative, _ = ndimage.label(is_active & (z < 0))
    labels = np.where(negative > 0, negative + count, positive)
    voxels = np.argwhere(labels)
    voxels = voxels[np.argsort(-np.abs(z[*voxels.T]), kind="stable")]
    _, peaks, members = np.unique(labels[*voxels.T], return_index=True, return_inverse=True)
    ranks = np.argsort(np.argsort(peaks))
    return Clusters(z.shape, voxels, ranks[members] + 1)
