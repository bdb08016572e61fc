"""Arrays that are zero outside a few indices along each axis, as seeds and their rows are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ammust.arrays import Array
from ammust.threads import parallel_map

Index = Array | slice
# Below this share of a matrix's largest entry, a value is the rounding error of a zero.
ROUNDING = 1e-13
# Arrays that cover more of a slice than this pass faster through the operators themselves.
_LARGEST_SHARE = 0.25


@dataclass(eq=False)
class Patch:
    """`values` has a batch dimension, and then one over the ascending `indices` of each axis."""

    indices: list[Array]
    values: Array

    @classmethod
    def of(cls, array: Array) -> "Patch":
        """The smallest patch that holds one array."""
        used, indices = array != 0, []
        for axis in range(array.ndim):
            indices.append(np.flatnonzero(used.any(tuple(set(range(array.ndim)) - {axis}))))
            used = used.take(indices[-1], axis)
        return cls(indices, array[np.ix_(*indices)][np.newaxis])

    @classmethod
    def of_rows(cls, rows: Any, shape: Sequence[int]) -> list["Patch"]:
        """One for each row of a CSR matrix over the flattened array."""
        patches = []
        for own in map(slice, rows.indptr[:-1], rows.indptr[1:]):
            places = np.unravel_index(rows.indices[own], tuple(shape))
            indices = [np.flatnonzero(np.bincount(each, minlength=1)) for each in places]
            values = np.zeros((1, *map(len, indices)), np.complex64)
            np.add.at(values[0], tuple(map(np.searchsorted, indices, places)), rows.data[own])
            patches.append(cls(indices, values))
        return patches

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


def by_patches(
    arrays: Array,
    shape: Sequence[int],
    on_patch: Callable[[Patch], Patch],
    on_whole: Callable[[Array], Array],
) -> Array:
    """A linear map to arrays of `shape`, by whichever of its two forms suits each of a batch."""
    result, large = np.zeros((len(arrays), prod(shape)), arrays.dtype), np.zeros(len(arrays), bool)

    def fill(at: int) -> None:
        patch = Patch.of(arrays[at])
        large[at] = prod(patch.values.shape[1:][-2:]) > _LARGEST_SHARE * prod(arrays[at].shape[-2:])
        if patch.values.size and not large[at]:
            found = on_patch(patch)
            result[at, found.positions(shape)] = found.values.ravel()

    parallel_map(fill, range(len(arrays)))
    result = result.reshape(len(arrays), *shape)
    if large.any():
        result[large] = on_whole(arrays[large])
    return result


def gather(values: Array, indices: Sequence[Array], last: Sequence[Index] = ()) -> Array:
    """Index the leading axes, and the last ones by `last`. Leading axes of length one stay, to
    broadcast."""
    chosen = {axis: each for axis, each in enumerate(indices) if values.shape[axis] > 1}
    places: dict[int, Index] = {**chosen, **dict(enumerate(last, values.ndim - len(last)))}

    def kept(axis: int) -> float:
        index = places[axis]
        return 0 if isinstance(index, slice) else len(index) / values.shape[axis]

    # The axis that shrinks most comes first, so that the copies stay small.
    for axis in sorted(places, key=kept):
        values = values[(slice(None),) * axis + (places[axis],)]
    return values


def as_run(indices: Array) -> Index:
    """Ascending indices as a slice if they are adjacent, which saves a copy."""
    if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
        return slice(indices[0], indices[-1] + 1)
    return indices


def reached_by(table: Array, columns: Index) -> Array:
    """The rows of a table that are true in any of some columns."""
    return np.logical_or.reduce(table[:, columns], axis=1).nonzero()[0]


def cut(values: Array, rows: Index, columns: Index) -> Array:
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
