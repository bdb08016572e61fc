"""Noise that is correlated between coils and between voxels."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from ammust.arrays import (
    Array,
    matrix_product,
    mix_along,
    multiply_axis,
)
from ammust.covariances.base import Covariance, Factors, require_definite, symmetrised
from ammust.covariances.coil import CoilCovariance
from ammust.errors import InputError
from ammust.isomorphism import (
    MAX_MATRIX_BYTES,
    Sparse,
    check_entries,
    join_parts,
    on_axis,
    real_matrix,
    split_parts,
)
from ammust.space import Domain, Space


class CoilVoxelCovariance(Covariance):
    """Ψ ⊗ Υ: a coil covariance times a covariance between voxels or k-space samples.

    Parameters
    ----------
    coil : CoilCovariance or array_like of shape (coil, coil)
        Ψ.
    voxel : mapping or matrix
        Υ: one matrix per dimension, such as `{"y": Υy, "x": Υx}`, or one dense or sparse matrix
        over all the dimensions that follow `coil`. It must be real if Ψ is not circular.
    domain : {"kspace", "image"}
        Where the covariance holds.
    """

    def __init__(
        self,
        coil: CoilCovariance | ArrayLike,
        voxel: Mapping[str, ArrayLike] | Any,
        domain: Domain = "image",
    ) -> None:
        super().__init__(domain)
        self.coil = coil if isinstance(coil, CoilCovariance) else CoilCovariance(coil, domain)
        self.voxel: Any
        if isinstance(voxel, Mapping):
            self.voxel = {dim: _checked_voxel(np.asarray(part)) for dim, part in voxel.items()}
            matrices = list(self.voxel.values())
        else:
            self.voxel = _checked_voxel(voxel if sparse.issparse(voxel) else np.asarray(voxel))
            matrices = [self.voxel]
        if not self.coil.is_circular and any(matrix.dtype.kind == "c" for matrix in matrices):
            raise InputError("With non-circular coil noise, give a real voxel covariance.")

    def _layout(self, space: Space) -> tuple[Space, dict[int, Any]]:
        """A view of the space in which each voxel matrix acts along one axis."""
        coil = self.coil._axis(space)
        if isinstance(self.voxel, dict):
            view, matrices = space, {space.axis(dim): part for dim, part in self.voxel.items()}
        else:
            leading = {dim: space[dim] for dim in space.dims[: coil + 1]}
            view = Space(leading, voxel=int(np.prod(space.shape[coil + 1 :])))
            matrices = {coil + 1: self.voxel}
        for axis, matrix in matrices.items():
            if matrix.shape[0] != view.shape[axis]:
                raise InputError(
                    f"A voxel covariance of shape {matrix.shape} does not fit {space}. "
                    f"It needs {view.shape[axis]} rows."
                )
        return view, matrices

    def apply(self, space: Space, data: Array) -> Array:
        view, matrices = self._layout(space)
        result = self.coil.apply(space, data).reshape(-1, *view.shape)
        for axis, matrix in matrices.items():
            result = multiply_axis(matrix, result, axis + 1)
        return result.reshape(data.shape)

    def precision(self, space: Space) -> Callable[[Array], Array]:
        """The inverse of this covariance.

        Parameters
        ----------
        space : Space
            The dimensions of one array.

        Returns
        -------
        callable
            It multiplies a batch of arrays by (Ψ ⊗ Υ)⁻¹.
        """
        view, matrices = self._layout(space)
        root = join_parts(*self.coil.whitener())
        linear, conjugate = split_parts(root.T @ root)
        inverses = {axis: _Inverse(matrix) for axis, matrix in matrices.items()}

        def weigh(data: Array) -> Array:
            result = data.reshape(-1, *view.shape)
            for axis, inverse in inverses.items():
                result = multiply_axis(inverse, result, axis + 1)
            other = None if self.coil.is_circular else conjugate
            return mix_along(result, view.axis("coil") + 1, linear, other).reshape(data.shape)

        return weigh

    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        view, matrices = self._layout(space)
        parts = {axis: sparse.coo_array(matrix) for axis, matrix in matrices.items()}
        per_row = np.prod([part.nnz / part.shape[0] for part in parts.values()])
        check_entries(4 * space.size * self.coil.coils * per_row, (2 * space.size,) * 2, max_bytes)
        spread = [on_axis(part, view, axis) for axis, part in parts.items()]
        voxel = reduce(lambda left, right: left @ right, spread, sparse.eye_array(space.size))
        return real_matrix(space, space, voxel) @ self.coil.to_sparse(space, max_bytes)

    def _factors(self, space: Space) -> Factors | None:
        if not isinstance(self.voxel, dict):
            return None
        _, matrices = self._layout(space)
        covariance, pseudo = self.coil._factors(space)
        for factors in filter(None, (covariance, pseudo)):
            for axis, matrix in matrices.items():
                factors[axis] = matrix
        return covariance, pseudo


class _Inverse:
    """Multiplies complex columns by the inverse of a dense or sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self._factors, self._dense = None, {}
        try:
            if sparse.issparse(matrix):
                self._factors = splu(sparse.csc_array(matrix, dtype=complex))
            else:
                inverse = np.linalg.inv(matrix)
                # Denormal numbers would slow the products down a hundredfold.
                inverse[np.abs(inverse) < 1e-16 * np.abs(inverse).max()] = 0
                single = inverse.astype(np.complex64 if np.iscomplexobj(inverse) else np.float32)
                self._dense = {np.dtype(np.complex64): single, np.dtype(complex): inverse}
        except (RuntimeError, np.linalg.LinAlgError):
            raise InputError("The voxel covariance is singular. Add to its diagonal.") from None

    def __matmul__(self, columns: Array) -> Array:
        if self._factors is not None:
            return self._factors.solve(columns).astype(columns.dtype)
        return matrix_product(self._dense[columns.dtype], columns)


def _checked_voxel(matrix: Any) -> Any:
    symmetric = symmetrised(matrix.astype(np.result_type(matrix.dtype, float)), "voxel covariance")
    require_definite(symmetric, "voxel covariance")
    return symmetric
