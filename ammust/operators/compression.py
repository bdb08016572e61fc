"""Fewer, virtual coils."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, hermitian, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.operator import Operator
from ammust.space import Space
from ammust.structure.stages import Along, Stage


class CoilCompression(Operator):
    """y[slice] = M[slice] x[slice], across coils.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    matrices : array_like, shape (slice, virtual coil, coil)
        M, complex.
    """

    def __init__(self, space: Space, matrices: ArrayLike) -> None:
        self.matrices = require_finite(matrices, "Compression matrices")
        shape = self.matrices.shape
        if space.dims[:2] != ("slice", "coil") or len(shape) != 3 or shape[::2] != space.shape[:2]:
            raise InputError(
                f"Compression matrices of shape {shape} do not fit {space}. Give (slice, virtual "
                "coil, coil), for a space that begins with slice and coil."
            )
        super().__init__(space, space.resized("coil", shape[1]))

    @staticmethod
    def _multiply(data: Array, matrices: Array) -> Array:
        product = in_precision_of(data, matrices) @ data.reshape(*data.shape[:3], -1)
        return product.reshape(*product.shape[:3], *data.shape[3:])

    def _apply(self, data: Array) -> Array:
        return self._multiply(data, self.matrices)

    def _apply_transpose(self, data: Array) -> Array:
        return self._multiply(data, hermitian(self.matrices))

    def _sparse(self, max_bytes: float) -> Sparse:
        source, output = self.input_space, self.output_space
        self._check_entries(4 * source.size * output["coil"], max_bytes)
        slices, virtual, coils = self.matrices.shape
        matrix = scattered(
            self.matrices[..., np.newaxis],
            flat_indices(output).reshape(slices, virtual, 1, -1),
            flat_indices(source).reshape(slices, 1, coils, -1),
            (output.size, source.size),
        )
        return real_matrix(output, source, matrix)

    def _stages(self) -> list[Stage]:
        matrices = self.matrices.astype(complex)
        if len(matrices) == 1:
            return [Along(1, matrices[0])]
        return [Along(1, np.expand_dims(matrices, tuple(range(1, len(self.input_space) - 1))))]
