"""Fourier encoding adjusted for what happens to the signal during an echo train."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, hermitian, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.operator import Operator
from ammust.operators.fourier import fourier_matrix
from ammust.space import Space
from ammust.structure.stages import Along, Stage
from ammust.threads import parallel_map

# Limits the gain to 5.6 where the field piles voxels up or the decay leaves little of a line.
_RIDGE = 0.02


class FieldAdjustment(Operator):
    """Undoes T2* decay and field offset along y, in an image from the plain Fourier transform.

    Row k of k-space holds E[k, y] = F[k, y] exp(−r[y] t[k]) of each column. The operator is E⁺ F.
    E⁺ is Tikhonov's inverse, iterated once, which is exact to 4e-4 where E is unitary.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    rates : array_like, shape (slice, y, x)
        r = 1/T2* + 2πi Δf, in 1/s.
    rows : array_like of int, shape (line,)
        The acquired rows of k-space.
    times : array_like, shape (line,)
        t, each row's time in seconds from the centre of k-space.
    """

    def __init__(self, space: Space, rates: ArrayLike, rows: ArrayLike, times: ArrayLike) -> None:
        super().__init__(space, space)
        self.rates = require_finite(rates, "Decay rates and field offsets")
        self.rows, self.times = require_finite(rows, "Rows"), require_finite(times, "Times")
        if space.dims != ("slice", "y", "x") or self.rates.shape != space.shape:
            raise InputError(
                f"FieldAdjustment needs a rate for each voxel of (slice, y, x), not "
                f"{self.rates.shape} for {space}."
            )
        if self.rows.ndim != 1 or self.rows.shape != self.times.shape:
            raise InputError("Give one time for each acquired row of k-space.")

    @cached_property
    def _matrices(self) -> Array:
        """(slice, x, y, y), in the precision of the rates."""
        size = self.input_space["y"]
        transform = fourier_matrix(size)[self.rows.astype(np.intp)]
        dtype = np.result_type(self.rates, np.complex64)
        matrices = np.empty((len(self.rates), self.input_space["x"], size, size), dtype)

        def invert(index: int) -> None:
            rates = self.rates[index].T[:, np.newaxis]
            encoding = transform * np.exp(-rates * self.times[:, np.newaxis])
            inverse = np.linalg.inv(
                encoding @ hermitian(encoding) + _RIDGE * np.eye(len(transform))
            )
            once = inverse @ transform
            matrices[index] = hermitian(encoding) @ (once + _RIDGE * inverse @ once)

        parallel_map(invert, range(len(matrices)))
        return matrices

    def _apply(self, data: Array) -> Array:
        columns = np.ascontiguousarray(data.transpose(1, 3, 2, 0))
        return (in_precision_of(data, self._matrices) @ columns).transpose(3, 0, 2, 1)

    def _apply_transpose(self, data: Array) -> Array:
        columns = np.ascontiguousarray(data.transpose(1, 3, 0, 2)).conj()
        return (columns @ in_precision_of(data, self._matrices)).conj().transpose(2, 0, 3, 1)

    def _sparse(self, max_bytes: float) -> Sparse:
        space = self.input_space
        self._check_entries(4 * space.size * space["y"], max_bytes)
        at = flat_indices(space).mT
        shape = (space.size, space.size)
        matrix = scattered(self._matrices, at[..., np.newaxis], at[..., np.newaxis, :], shape)
        return real_matrix(space, space, matrix)

    def _stages(self) -> list[Stage]:
        return [Along(1, self._matrices)]
