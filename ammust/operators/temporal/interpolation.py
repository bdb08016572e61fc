"""Filling in censored frames, so that a filter does not spread them."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ammust.arrays import Array, in_precision_of
from ammust.errors import InputError
from ammust.isomorphism import Sparse
from ammust.operators.sampling import checked_indices
from ammust.operators.separable import Separable
from ammust.space import Space


class FrameInterpolation(Separable):
    """Replace some frames by a cubic spline through the others, as XCP-D and nilearn do.

    Before the first kept frame and after the last, the nearest kept value is repeated.

    Parameters
    ----------
    space : Space
        It has a dimension `time`.
    frames : array_like of int
        The frames to replace, counted from 0.
    order : {1, 3}
        With 1, straight lines bridge the gaps. The spline swings widely in a long one.
    """

    def __init__(self, space: Space, frames: ArrayLike, order: int = 3) -> None:
        # Imported here because it takes a fifth of a second.
        from scipy.interpolate import CubicSpline, make_interp_spline

        super().__init__(space, space)
        self._axis, count = space.axis("time"), space["time"]
        self.frames = checked_indices(frames, count)
        kept = np.setdiff1d(np.arange(count), self.frames)
        if len(kept) < 2:
            raise InputError(f"Interpolation needs 2 of the {count} frames. Replace fewer.")
        if order not in (1, 3):
            raise InputError(f"The order of interpolation is 1 or 3, not {order}.")
        self.order = order
        units = np.eye(len(kept))
        curves = CubicSpline(kept, units) if order == 3 else make_interp_spline(kept, units, 1)
        self._weights = np.zeros((len(self.frames), count))
        self._weights[:, kept] = curves(self.frames.clip(kept[0], kept[-1]))

    def _apply(self, data: Array) -> Array:
        series = np.moveaxis(data, self._axis + 1, -1).copy()
        series[..., self.frames] = series @ in_precision_of(data, self._weights.T)
        return np.moveaxis(series, -1, self._axis + 1)

    def _apply_transpose(self, data: Array) -> Array:
        series = np.moveaxis(data, self._axis + 1, -1)
        series = series + series[..., self.frames] @ in_precision_of(data, self._weights)
        series[..., self.frames] = 0
        return np.moveaxis(series, -1, self._axis + 1)

    def _axis_matrices(self) -> dict[int, Sparse]:
        matrix = np.eye(self._weights.shape[1])
        matrix[self.frames] = self._weights
        return {self._axis: sparse.csr_array(matrix)}
