"""The magnitude of an image, to first order."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.operator import Operator
from ammust.space import Space
from ammust.structure.stages import Stage, Weigh


class LinearisedMagnitude(Operator):
    """The change of |y| about a `mean` image: Re(y · conj(mean) / |mean|), as a real part.

    It overstates the variance by 1% at an SNR of 7, and by 7% at 3. It is zero where the mean is.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    mean : array_like
        The complex mean image, shaped like one frame.
    """

    def __init__(self, space: Space, mean: ArrayLike) -> None:
        super().__init__(space, space)
        self.mean = require_finite(mean, "The mean image")
        if self.mean.shape != space.shape[len(space) - self.mean.ndim :]:
            raise InputError(f"A mean of shape {self.mean.shape} does not fit the end of {space}.")
        direction = np.exp(1j * np.angle(self.mean)) * (self.mean != 0)
        self._direction = direction[(np.newaxis,) * (len(space) - self.mean.ndim)]

    def _apply(self, data: Array) -> Array:
        return (data * in_precision_of(data, self._direction.conj())).real

    def _apply_transpose(self, data: Array) -> Array:
        return data.real * in_precision_of(data, self._direction)

    def _sparse(self, max_bytes: float) -> Sparse:
        space, half = self.input_space, self._direction / 2
        self._check_entries(4 * space.size, max_bytes)
        at = flat_indices(space)
        parts = [scattered(each, at, at, (space.size,) * 2) for each in (half.conj(), half)]
        return real_matrix(space, space, *parts)

    def _stages(self) -> list[Stage]:
        return [Weigh(None, self._direction.conj() / 2, self._direction / 2)]
