"""The base of operators that act on each dimension by a matrix of its own."""

from abc import abstractmethod
from functools import reduce

from scipy import sparse

from ammust.isomorphism import Sparse, real_matrix
from ammust.operator import Operator
from ammust.structure.stages import Along, Stage


class Separable(Operator):
    """A Kronecker product of one complex matrix per axis."""

    @abstractmethod
    def _axis_matrices(self) -> dict[int, Sparse]:
        """The matrix of each axis that the operator changes."""

    def _sparse(self, max_bytes: float) -> Sparse:
        own = self._axis_matrices()
        matrices = [
            sparse.coo_array(own[axis]) if axis in own else sparse.eye_array(size)
            for axis, size in enumerate(self.input_space.shape)
        ]
        entries = 4.0 if any(matrix.dtype.kind == "c" for matrix in matrices) else 2.0
        for matrix in matrices:
            entries *= matrix.nnz
        self._check_entries(entries, max_bytes)
        product = reduce(lambda left, right: sparse.kron(left, right, format="coo"), matrices)
        return real_matrix(self.output_space, self.input_space, product)

    def _stages(self) -> list[Stage]:
        # Last axis first: the readout's pairs of voxels are then summed before any are kept.
        matrices = self._axis_matrices()
        return [
            Along(axis, sparse.coo_array(matrices[axis]).toarray())
            for axis in sorted(matrices, reverse=True)
        ]
