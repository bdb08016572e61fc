"""Apodisation in k-space."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ammust.arrays import Array, along_axis, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse
from ammust.operators.separable import Separable
from ammust.space import TO_IMAGE, Space


def window_weights(window: str, positions: Array, width: float) -> Array:
    """A window at positions that run from −1 to 1 across k-space."""
    if window not in ("hann", "tukey", "gaussian"):
        raise InputError(f"There is no filter {window!r}. Choose hann, tukey or gaussian.")
    if not 0 < width < np.inf or (window == "tukey" and width > 1):
        raise InputError(f"A filter's width must be above 0 (at most 1 for tukey), not {width}.")
    if window == "gaussian":
        return 0.5 ** ((positions / width) ** 2)
    taper = 1.0 if window == "hann" else width
    return np.sin(np.pi / 2 * np.clip((1 - np.abs(positions)) / taper, 0, 1)) ** 2


class KspaceFilter(Separable):
    """y[k] = w(k) x[k], with a window w on each k-space dimension that is 1 at the centre.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    window : {"hann", "tukey", "gaussian"}
        Its shape.
    width : float
        The share of k-space that Tukey tapers, or that the Gaussian's FWHM covers.
    positions : mapping, optional
        The dimensions to filter, each with its samples' places between −1 and 1. By default every
        k-space dimension, evenly sampled.
    """

    def __init__(
        self,
        space: Space,
        window: str,
        width: float = 0.5,
        positions: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        super().__init__(space, space)
        if positions is None:
            sizes = {dim: size for dim, size in space.items() if dim in TO_IMAGE}
            positions = {dim: (np.arange(n) - n // 2) / (n / 2) for dim, n in sizes.items()}
        if not positions:
            raise InputError(f"{space} has no k-space dimension to filter. Name it ky or kx.")
        self.window, self.width = window, width
        self.positions = {dim: require_finite(at, "Positions") for dim, at in positions.items()}
        self._weights = {}
        for dim, at in self.positions.items():
            self._weights[space.axis(dim)] = window_weights(window, at, width)
            if at.shape != (space[dim],):
                raise InputError(f"Give one position for each of the {space[dim]} of {dim}.")
        self._product = np.ones([1] * len(space))
        for axis, weights in self._weights.items():
            self._product = self._product * along_axis(weights, axis, len(space))

    @property
    def name(self) -> str:
        return f"KspaceFilter[{self.window}]"

    def _apply(self, data: Array) -> Array:
        return data * in_precision_of(data, self._product)

    _apply_transpose = _apply

    def _axis_matrices(self) -> dict[int, Sparse]:
        return {axis: sparse.diags_array(weights) for axis, weights in self._weights.items()}
