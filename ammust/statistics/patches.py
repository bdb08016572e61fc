"""Arrays that are zero outside a few indices along each axis, as seeds and their rows are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ammust.arrays import Array


@dataclass(eq=False)
class Patch:
    """`values` has a batch dimension, and then one over the ascending `indices` of each axis."""

    indices: list[Array]
    values: Array

    @classmethod
    def of(cls, array: Array) -> "Patch":
        """The smallest patch that holds one array."""
        used, axes = array != 0, range(array.ndim)
        indices = [np.flatnonzero(used.any(tuple(set(axes) - {axis}))) for axis in axes]
        return cls(indices, array[np.ix_(*indices)][np.newaxis])

    @classmethod
    def unit(cls, index: Sequence[int]) -> "Patch":
        return cls([np.array([at]) for at in index], np.ones((1,) * (len(index) + 1), complex))

    @cached_property
    def voxel(self) -> tuple[int, ...] | None:
        """The index, if this is one voxel of weight 1."""
        is_unit = self.values.size == 1 and self.values.item() == 1
        return tuple(each.item() for each in self.indices) if is_unit else None

    def spread(self, shape: Sequence[int]) -> Array:
        """The whole arrays."""
        result = np.zeros((len(self.values), prod(shape)), self.values.dtype)
        result[:, self.positions(shape)] = self.values.reshape(len(result), -1)
        return result.reshape(len(result), *shape)

    def positions(self, shape: Sequence[int]) -> Array:
        """Where the patch's elements lie in a flattened array."""
        flat = self.indices[0]
        for size, indices in zip(shape[1:], self.indices[1:], strict=True):
            flat = flat[..., np.newaxis] * size + indices
        return flat.ravel()


def as_run(indices: Array) -> Array | slice:
    """Ascending indices as a slice if they are adjacent, which saves a copy."""
    if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
        return slice(indices[0], indices[-1] + 1)
    return indices


def cut(values: Array, rows: Array | slice, columns: Array | slice) -> Array:
    """Part of the last two axes."""
    return values[..., columns][..., rows, :]


def product_along(matrix: Array, values: Array, axis: int) -> Array:
    """A dense matrix along an axis, without moving any."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if after:
        product = matrix @ values.reshape(prod(before), matrix.shape[1], prod(after))
    else:
        product = values.reshape(prod(before), matrix.shape[1]) @ matrix.T
    return product.reshape(*before, len(matrix), *after)
