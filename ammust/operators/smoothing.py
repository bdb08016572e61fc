"""Gaussian smoothing of images."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ammust.arrays import Array, multiply_axis
from ammust.errors import InputError
from ammust.isomorphism import Sparse
from ammust.lazy import ndimage
from ammust.operators.separable import Separable
from ammust.space import Space

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


class GaussianSmoothing(Separable):
    """Convolution with a Gaussian of σ = FWHM / √(8 ln 2), cut at 4σ and reflected at the edges.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    fwhm : float or mapping
        In voxels: one number for y and x, or a width for each dimension, such as `{"slice": 2, "y":
        3, "x": 3}`.
    preserve : {"mean", "variance"}
        Whether the kernel's weights sum to 1, or their squares do.
    """

    def __init__(
        self, space: Space, fwhm: float | Mapping[str, float], preserve: str = "mean"
    ) -> None:
        super().__init__(space, space)
        if preserve not in ("mean", "variance"):
            raise InputError(f"Smoothing preserves the mean or the variance, not {preserve!r}.")
        self.fwhm = dict(fwhm) if isinstance(fwhm, Mapping) else {"y": fwhm, "x": fwhm}
        self.preserve = preserve
        self._kernels = {}
        for dim, width in self.fwhm.items():
            axis, widest = space.axis(dim), 10 * max(space.shape)
            if not 0 <= width <= widest:
                raise InputError(
                    f"The smoothing width along {dim} is {width:g} voxels. "
                    f"Give one between 0 and {widest}."
                )
            self._kernels[axis] = _kernel_matrix(space[dim], width, preserve)

    def _apply(self, data: Array) -> Array:
        return _smooth(data, self._kernels)

    def _apply_transpose(self, data: Array) -> Array:
        return _smooth(data, {axis: kernel.T for axis, kernel in self._kernels.items()})

    def _axis_matrices(self) -> dict[int, Sparse]:
        return self._kernels


def _kernel_matrix(size: int, fwhm: float, preserve: str) -> Sparse:
    matrix = ndimage.gaussian_filter(np.eye(size), (fwhm / _FWHM_PER_SIGMA, 0), mode="reflect")
    if preserve == "variance":
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    return sparse.csr_array(matrix)


def _smooth(data: Array, kernels: dict[int, Sparse]) -> Array:
    for axis, kernel in kernels.items():
        # A real kernel acts on both parts alike, at a quarter of the cost of a complex product.
        parts = np.ascontiguousarray(np.moveaxis(data, axis + 1, 0))[..., None].view(
            data.real.dtype
        )
        smoothed = multiply_axis(kernel.astype(parts.dtype), parts, 0)
        data = np.moveaxis(smoothed.view(data.dtype)[..., 0], 0, axis + 1)
    return data
