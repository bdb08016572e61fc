"""Operators that keep or insert positions along one dimension."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array
from ammust.errors import InputError
from ammust.isomorphism import Sparse, scattered
from ammust.operators.separable import Separable
from ammust.space import Space


def checked_indices(values: ArrayLike, size: int) -> Array:
    indices = np.asarray(values)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise InputError("Give the indices as a non-empty list of whole numbers.")
    if indices.min() < 0 or indices.max() >= size or len(np.unique(indices)) < len(indices):
        raise InputError(f"Give each index once, between 0 and {size - 1}.")
    return indices.astype(np.intp)


def central_indices(part: int, whole: int) -> Array:
    """The `part` positions that keep index whole // 2 at index part // 2."""
    if not 1 <= part <= whole:
        raise InputError(f"{part} positions do not fit into {whole}. Change the size.")
    return np.arange(part) + whole // 2 - part // 2


def _insert(data: Array, axis: int, indices: Array, size: int) -> Array:
    result = np.zeros((*data.shape[:axis], size, *data.shape[axis + 1 :]), data.dtype)
    np.moveaxis(result, axis, 0)[indices] = np.moveaxis(data, axis, 0)
    return result


def _selection(indices: Array, size: int) -> Sparse:
    return scattered(np.ones(1), np.arange(len(indices)), indices, (len(indices), size))


class Sampling(Separable):
    """y[i] = x[indices[i]], along one dimension.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    dim : str
        The name of the dimension.
    indices : array_like of int
        The positions that stay, from 0.
    """

    def __init__(self, space: Space, dim: str, indices: ArrayLike) -> None:
        self.dim, self._axis = dim, space.axis(dim)
        self.indices = checked_indices(indices, space[dim])
        super().__init__(space, space.resized(dim, len(self.indices)))

    def _apply(self, data: Array) -> Array:
        return data.take(self.indices, self._axis + 1)

    def _apply_transpose(self, data: Array) -> Array:
        return _insert(data, self._axis + 1, self.indices, self.input_space[self.dim])

    def _axis_matrices(self) -> dict[int, Sparse]:
        return {self._axis: _selection(self.indices, self.input_space[self.dim])}


class Crop(Sampling):
    """Keep the centre of one dimension: y[i] = x[i + N // 2 − size // 2].

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    dim : str
        The name of the dimension.
    size : int
        How many positions stay.
    """

    def __init__(self, space: Space, dim: str, size: int) -> None:
        self.size = size
        super().__init__(space, dim, central_indices(size, space.shape[space.axis(dim)]))


class ZeroFill(Separable):
    """y[indices[i]] = x[i] along one dimension, and zero elsewhere.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    dim : str
        The name of the dimension.
    size : int
        The dimension's new length.
    indices : array_like of int, optional
        Where the input goes; by default in the centre.
    """

    def __init__(self, space: Space, dim: str, size: int, indices: ArrayLike | None = None) -> None:
        self.dim, self.size, self._axis = dim, size, space.axis(dim)
        self.indices = checked_indices(
            central_indices(space[dim], size) if indices is None else indices, size
        )
        if len(self.indices) != space[dim]:
            raise InputError(f"Give one index for each of the {space[dim]} positions of {dim}.")
        super().__init__(space, space.resized(dim, size))

    def _apply(self, data: Array) -> Array:
        return _insert(data, self._axis + 1, self.indices, self.size)

    def _apply_transpose(self, data: Array) -> Array:
        return data.take(self.indices, self._axis + 1)

    def _axis_matrices(self) -> dict[int, Sparse]:
        return {self._axis: _selection(self.indices, self.size).T}
