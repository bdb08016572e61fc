"""A user's own matrix."""

from typing import Any

from scipy import sparse

from ammust.arrays import Array, require_finite
from ammust.errors import InputError
from ammust.isomorphism import BYTES_TO_WRITE_ENTRY, Sparse, check_entries, real_matrix
from ammust.operator import Operator
from ammust.space import Space


class Matrix(Operator):
    """y = M x, for a matrix of your own.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    matrix : array_like or sparse matrix
        Of shape (outputs, inputs), it acts on the row-major complex array. A real one of shape (2 ×
        outputs, 2 × inputs) acts on the real vector, and so can be any real-linear map.
    output_space : Space, optional
        By default the input's.
    """

    def __init__(self, space: Space, matrix: Any, output_space: Space | None = None) -> None:
        super().__init__(space, space if output_space is None else output_space)
        given = sparse.csr_array(matrix, copy=True)
        require_finite(given.data, "The entries of a matrix")
        complex_shape = (self.output_space.size, space.size)
        if given.shape == complex_shape:
            self.matrix = real_matrix(self.output_space, space, given)
        elif given.shape == self.shape and given.dtype.kind != "c":
            self.matrix = given.astype(float)
        else:
            raise InputError(
                f"A matrix from {space} to {self.output_space} has shape {complex_shape}, or "
                f"{self.shape} as a real isomorphism. This one is {given.dtype} {given.shape}."
            )

    def _apply(self, data: Array) -> Array:
        return self.output_space.from_vector((self.matrix @ self.input_space.to_vector(data).T).T)

    def _apply_transpose(self, data: Array) -> Array:
        return self.input_space.from_vector(self.output_space.to_vector(data) @ self.matrix)

    def _sparse(self, max_bytes: float) -> Sparse:
        check_entries(self.matrix.nnz, self.shape, max_bytes, BYTES_TO_WRITE_ENTRY)
        return self.matrix.copy()
