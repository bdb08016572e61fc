"""Leakage: where a change of the signal at one voxel shows up in the reconstruction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ammust import Operator
from ammust.arrays import Array
from ammust.lazy import ndimage


@dataclass(frozen=True)
class SignalPath:
    """O E for each sampling pattern: from the true image to the written one.

    Changes within `distance` voxels and `slice_distance` slices of the seed count as blur, and the
    others as leakage.
    """

    responses: Sequence[Operator]
    shares: Sequence[float]
    obtained: str
    distance: int
    slice_distance: int = 1

    def magnitude_change(self, mean: Array, index: tuple[int, ...]) -> Array:
        """Each voxel's change in magnitude, for a unit change in the seed's true magnitude."""
        impulse = np.zeros(mean.shape)
        impulse[index] = 1
        return self.magnitude_changes(mean, impulse)

    def magnitude_changes(self, mean: Array, true_changes: Array) -> Array:
        """The same for any images of changes in the true magnitudes, in their precision."""
        phase = np.exp(1j * np.angle(mean)).astype(np.result_type(true_changes, np.complex64))
        changes = [response.apply(true_changes * phase) for response in self.responses]
        return (np.average(changes, axis=0, weights=self.shares) * phase.conj()).real

    def near(self, is_source: Array) -> Array:
        """Where a change at these voxels counts as blur."""
        reach = (self.slice_distance, self.distance, self.distance)
        return ndimage.maximum_filter(is_source, [2 * each - 1 for each in reach])

    def figures(self, change: Array, mask: Array, index: tuple[int, ...]) -> dict[str, float]:
        slices, rows, columns = np.ogrid[tuple(slice(size) for size in change.shape)]
        near = np.maximum(abs(rows - index[1]), abs(columns - index[2])) < self.distance
        near = near & (abs(slices - index[0]) < self.slice_distance)
        others = np.abs(change) * mask
        others[index] = 0
        figures = {
            "kept": change[index],
            "blur": (others * near).max(),
            "distant": (others * ~near).max(),
        }
        return {name: round(float(value), 4) for name, value in figures.items()}
