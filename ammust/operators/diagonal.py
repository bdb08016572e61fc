"""A weight for each element."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ammust.arrays import Array, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, real_matrix
from ammust.operator import Operator
from ammust.space import Space
from ammust.structure.stages import Along, Stage, Weigh


class Diagonal(Operator):
    """y = weights · x, element by element.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    weights : array_like
        Real or complex, in any shape that broadcasts to the space.
    """

    def __init__(self, space: Space, weights: ArrayLike) -> None:
        super().__init__(space, space)
        given = require_finite(weights, "Weights")
        try:
            np.broadcast_to(given, space.shape)
        except ValueError:
            raise InputError(
                f"Weights of shape {given.shape} do not broadcast to {space}. Reshape them."
            ) from None
        shape = (1,) * (len(space) - given.ndim) + given.shape
        self.weights = given.astype(np.result_type(given, float)).reshape(shape)

    def _apply(self, data: Array) -> Array:
        return data * in_precision_of(data, self.weights)

    def _apply_transpose(self, data: Array) -> Array:
        return data * in_precision_of(data, self.weights.conj())

    def _sparse(self, max_bytes: float) -> Sparse:
        space = self.input_space
        self._check_entries(4 * space.size, max_bytes)
        diagonal = np.broadcast_to(self.weights, space.shape).ravel()
        return real_matrix(space, space, sparse.diags_array(diagonal))

    def _stages(self) -> list[Stage]:
        axis = int(np.argmax(self.weights.shape))
        if self.weights.shape[axis] < self.weights.size:
            return [Weigh(None, self.weights)]
        diagonal = np.broadcast_to(self.weights.ravel(), self.input_space.shape[axis])
        return [Along(axis, np.diag(diagonal))]
