"""The three permutations around Bruce's block-diagonal unfolding matrix."""

from abc import abstractmethod

import numpy as np

from ammust.arrays import Array
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.operator import Operator
from ammust.space import Space


class _Permutation(Operator):
    @abstractmethod
    def _apply(self, data: Array) -> Array:
        """Move elements of any type, so that moving their indices gives the matrix."""

    def _sparse(self, max_bytes: float) -> Sparse:
        size = self.input_space.size
        self._check_entries(2 * size, max_bytes)
        origins = self._apply(flat_indices(self.input_space)[np.newaxis]).ravel()
        moves = scattered(np.ones(1), np.arange(size), origins, (size, size))
        return real_matrix(self.output_space, self.input_space, moves)


class CoilPermutation(_Permutation):
    """P_C: from coil by coil to voxel by voxel, by moving `coil` to the end.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    """

    def __init__(self, space: Space) -> None:
        self._axis = space.axis("coil") + 1
        super().__init__(space, Space({**space.without("coil"), "coil": space["coil"]}))

    def _apply(self, data: Array) -> Array:
        return np.moveaxis(data, self._axis, -1)

    def _apply_transpose(self, data: Array) -> Array:
        return np.moveaxis(data, -1, self._axis)


class ShiftPermutation(_Permutation):
    """P_S: roll aliased images along y so that their edge is the edge of a fold.

    For an odd acceleration nothing moves; for an even one the roll is half the aliased image.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    acceleration : int
        R, the number of folds.
    """

    def __init__(self, space: Space, acceleration: int) -> None:
        super().__init__(space, space)
        self.acceleration, self._axis = acceleration, space.axis("y") + 1
        self._roll = space["y"] * acceleration // 2 - space["y"] // 2

    def _apply(self, data: Array) -> Array:
        return np.roll(data, self._roll, self._axis)

    def _apply_transpose(self, data: Array) -> Array:
        return np.roll(data, -self._roll, self._axis)


class FoldPermutation(_Permutation):
    """P_U: from (y, x, fold) to an image in which the folds follow each other along y.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    """

    def __init__(self, space: Space) -> None:
        if space.dims[-3:] != ("y", "x", "fold"):
            raise InputError(f"FoldPermutation needs a space that ends in y, x, fold, not {space}.")
        super().__init__(space, space.without("fold").resized("y", space["y"] * space["fold"]))

    def _apply(self, data: Array) -> Array:
        return np.moveaxis(data, -1, -3).reshape(len(data), *self.output_space.shape)

    def _apply_transpose(self, data: Array) -> Array:
        rows, columns, folds = self.input_space.shape[-3:]
        return np.moveaxis(data.reshape(*data.shape[:-2], folds, rows, columns), -3, -1)
