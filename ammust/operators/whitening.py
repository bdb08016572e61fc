"""Linear combinations of coils."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, hermitian, mix_along, require_finite
from ammust.covariances.coil import CoilCovariance, as_coil_covariance
from ammust.errors import InputError
from ammust.isomorphism import Sparse, on_axis, real_matrix
from ammust.operator import Operator
from ammust.space import Space
from ammust.structure.stages import Along, Stage


class CoilMixing(Operator):
    """y = A x + B conj(x) across coils, the same at every sample."""

    def __init__(self, space: Space, linear: ArrayLike, conjugate: ArrayLike | None = None) -> None:
        self._axis = space.axis("coil")
        self.linear = require_finite(linear, "Coil weights")
        self.conjugate = None if conjugate is None else require_finite(conjugate, "Coil weights")
        if self.linear.shape[1:] != (space["coil"],):
            raise InputError(f"Coil weights of shape {self.linear.shape} do not fit {space}.")
        super().__init__(space, space.resized("coil", len(self.linear)))

    def _apply(self, data: Array) -> Array:
        return mix_along(data, self._axis + 1, self.linear, self.conjugate)

    def _apply_transpose(self, data: Array) -> Array:
        conjugate = None if self.conjugate is None else self.conjugate.T
        return mix_along(data, self._axis + 1, hermitian(self.linear), conjugate)

    def _sparse(self, max_bytes: float) -> Sparse:
        self._check_entries(4 * self.input_space.size * len(self.linear), max_bytes)
        parts = [
            on_axis(part, self.input_space, self._axis)
            for part in (self.linear, self.conjugate)
            if part is not None
        ]
        return real_matrix(self.output_space, self.input_space, *parts)

    def _stages(self) -> list[Stage]:
        return [Along(self._axis, np.asarray(self.linear, complex), self.conjugate)]


class Whitening(CoilMixing):
    """Ψ^(−1/2): makes coil noise independent and circular, with E|n|² = 1.

    Dead channels and other directions without noise are set to zero.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    noise : CoilCovariance or array_like of shape (coil, coil)
        Ψ.
    """

    def __init__(self, space: Space, noise: CoilCovariance | ArrayLike) -> None:
        self.noise = as_coil_covariance(noise, space.shape[space.axis("coil")])
        super().__init__(space, *self.noise.whitener())
