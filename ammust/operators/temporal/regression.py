"""Removing trends and confounds from time series."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ammust.arrays import Array, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse
from ammust.operators.separable import Separable
from ammust.space import Space

# Below this share of the largest singular value, a regressor repeats the others.
_REDUNDANT = 1e-10


class ConfoundRegression(Separable):
    """y = (I − X X⁺) x along `time`: the residual of a least-squares fit.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    confounds : array_like, shape (time, column)
        The columns of X.
    constant : bool
        Add a constant column, so that the mean is removed too.
    """

    def __init__(self, space: Space, confounds: ArrayLike, constant: bool = True) -> None:
        super().__init__(space, space)
        self._axis, frames = space.axis("time"), space["time"]
        self.confounds = require_finite(confounds, "Confounds").astype(float)
        if self.confounds.ndim != 2 or len(self.confounds) != frames:
            raise InputError(
                f"The confounds have shape {self.confounds.shape}. Give one row for each of the "
                f"{frames} frames."
            )
        self.constant = constant
        design = self.confounds
        given_sizes = np.linalg.norm(design, axis=0)
        if constant:
            design = np.column_stack([np.ones(frames), design - design.mean(axis=0)])
            given_sizes = np.append(0, given_sizes)
        sizes = np.linalg.norm(design, axis=0)
        varies = sizes > _REDUNDANT * given_sizes
        basis, weights, _ = np.linalg.svd(design[:, varies] / sizes[varies], full_matrices=False)
        self._basis = basis[:, weights > _REDUNDANT * weights.max(initial=0)]

    def _apply(self, data: Array) -> Array:
        series = np.moveaxis(data, self._axis + 1, -1)
        basis = in_precision_of(data, self._basis)
        return np.moveaxis(series - series @ basis @ basis.T, -1, self._axis + 1)

    _apply_transpose = _apply

    def _axis_matrices(self) -> dict[int, Sparse]:
        basis = self._basis
        return {self._axis: sparse.csr_array(np.eye(len(basis)) - basis @ basis.T)}


class Detrend(ConfoundRegression):
    """y = (I − X X⁺) x along `time`, where X holds the powers of time.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    order : int
        The degree of the polynomial that is removed. 0 removes the mean.
    """

    def __init__(self, space: Space, order: int = 1) -> None:
        frames = space.shape[space.axis("time")]
        if not 0 <= order < frames:
            raise InputError(
                f"A trend of order {order} does not fit {frames} frames. Give 0 to {frames - 1}."
            )
        self.order = order
        times = np.linspace(-1, 1, frames)
        super().__init__(space, np.polynomial.legendre.legvander(times, order)[:, 1:])
