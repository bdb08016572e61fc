"""A user's own covariance."""

import math
from typing import Any

from scipy import sparse

from ammust.arrays import (
    Array,
)
from ammust.covariances.base import Covariance, require_definite, symmetrised
from ammust.errors import InputError
from ammust.isomorphism import (
    MAX_MATRIX_BYTES,
    Sparse,
    check_entries,
    real_matrix,
)
from ammust.space import Domain, Space


class MatrixCovariance(Covariance):
    """A covariance Γ of your own.

    Parameters
    ----------
    matrix : array_like or sparse matrix
        For N elements: complex E[n nᴴ] of shape (N, N) over the row-major array, or real of shape
        (2N, 2N) over the real vector.
    domain : {"kspace", "image"}
        Where the covariance holds.
    """

    def __init__(self, matrix: Any, domain: Domain) -> None:
        super().__init__(domain)
        self.matrix = sparse.csr_array(symmetrised(sparse.csr_array(matrix), "covariance"))
        require_definite(self.matrix, "covariance")

    def apply(self, space: Space, data: Array) -> Array:
        vectors = space.to_vector(data).reshape(-1, 2 * space.size)
        return space.from_vector(vectors @ self.to_sparse(space, math.inf)).reshape(data.shape)

    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        if self.matrix.shape[0] == space.size:
            check_entries(4 * self.matrix.nnz, (2 * space.size,) * 2, max_bytes)
            return real_matrix(space, space, self.matrix / 2)
        if self.matrix.shape[0] == 2 * space.size and self.matrix.dtype.kind != "c":
            return self.matrix
        raise InputError(
            f"A covariance on {space} has {space.size} complex or {2 * space.size} real rows. "
            f"This one is {self.matrix.dtype} {self.matrix.shape}."
        )
