"""Homodyne detection (Noll, Nishimura and Macovski, 1991)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ammust.arrays import Array, hermitian, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, on_axis, real_matrix
from ammust.operator import Operator
from ammust.operators.fourier import fourier_matrix
from ammust.space import Space
from ammust.structure.stages import Along, Stage, Weigh


class Homodyne(Operator):
    """Partial-Fourier reconstruction: y = p Re(conj(p) F⁻¹ H F x) along y, with p = exp(i · phase).

    The operator is real-linear only: all the noise of a voxel ends up along p.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    weights : array_like, shape (y,)
        The diagonal H, which doubles the rows of k-space whose mirror was not acquired.
    phase : array_like, shaped like the space
        The image's smooth phase, in radians.
    """

    def __init__(self, space: Space, weights: ArrayLike, phase: ArrayLike) -> None:
        super().__init__(space, space)
        self.weights = require_finite(weights, "Homodyne weights")
        self.phase = require_finite(phase, "Phases")
        if space.dims[-2:] != ("y", "x") or self.weights.shape != (space["y"],):
            raise InputError(
                f"Homodyne needs a space that ends in y, x and a weight for each row, not {space} "
                f"and {self.weights.shape}."
            )
        if self.phase.shape != space.shape or np.iscomplexobj(self.phase):
            raise InputError(f"Give the phase in radians, for each voxel of {space}.")
        transform = fourier_matrix(space["y"])
        self._filter = hermitian(transform) * self.weights @ transform
        self._unit = np.exp(1j * self.phase.astype(float))

    def _projected(self, data: Array) -> Array:
        unit = in_precision_of(data, self._unit)
        return unit * (unit.conj() * data).real

    def _apply(self, data: Array) -> Array:
        return self._projected(in_precision_of(data, self._filter) @ data)

    def _apply_transpose(self, data: Array) -> Array:
        return in_precision_of(data, hermitian(self._filter)) @ self._projected(data)

    def _sparse(self, max_bytes: float) -> Sparse:
        space = self.input_space
        self._check_entries(4 * space.size * space["y"], max_bytes)
        half = on_axis(self._filter / 2, space, space.axis("y"))
        turned = sparse.diags_array(self._unit.ravel() ** 2) @ half.conj()
        return real_matrix(space, space, half, turned)

    def _stages(self) -> list[Stage]:
        return [
            Along(self.input_space.axis("y"), self._filter),
            Weigh(None, np.full(self._unit.shape, 0.5 + 0j), self._unit**2 / 2),
        ]
