"""Centred, unitary Fourier transforms."""

from collections.abc import Sequence
from math import prod
from typing import ClassVar

import numpy as np
import scipy

from ammust.arrays import Array, as_complex
from ammust.errors import InputError
from ammust.isomorphism import Sparse
from ammust.operator import Operator
from ammust.operators.separable import Separable
from ammust.space import TO_IMAGE, TO_KSPACE, Space
from ammust.threads import thread_count

try:
    # Not `import ducc0`: an uninstall can leave an empty folder, which would pass for it.
    from ducc0 import fft as ducc_fft
except ImportError:
    # It is faster than SciPy, but under the GPL, so everything must work without it.
    ducc_fft = None

_SMALLEST_THREADED = 50_000


def plain_fft(
    data: Array, axes: Sequence[int], *, inverse: bool = False, overwrite: bool = False
) -> Array:
    """The unitary transform of complex data with the origin at index 0."""
    threads = thread_count() if data.size >= _SMALLEST_THREADED else 1
    chosen = [int(axis) % data.ndim for axis in axes]
    if ducc_fft is not None:
        out = data if overwrite else None
        return ducc_fft.c2c(data, chosen, forward=not inverse, inorm=1, out=out, nthreads=threads)
    transform = scipy.fft.ifftn if inverse else scipy.fft.fftn
    result = transform(data, axes=chosen, norm="ortho", overwrite_x=overwrite, workers=threads)
    if overwrite and not np.may_share_memory(result, data):
        data[...] = result
    return result


def centred_fft(data: Array, axes: Sequence[int], *, inverse: bool = False) -> Array:
    """The unitary transform with the origin at index N // 2 on both sides."""
    shifted = np.fft.ifftshift(as_complex(data), axes)
    return np.fft.fftshift(plain_fft(shifted, axes, inverse=inverse, overwrite=True), axes)


def fourier_matrix(size: int, *, inverse: bool = False) -> Array:
    centred = np.arange(size) - size // 2
    roots = np.exp((2j if inverse else -2j) * np.pi * np.arange(size) / size) / np.sqrt(size)
    return roots[np.outer(centred, centred) % size]


class _CentredTransform(Separable):
    _inverse: ClassVar[bool]
    _names: ClassVar[dict[str, str]]

    def __init__(self, space: Space, dims: Sequence[str] | None = None) -> None:
        chosen = [dims] if isinstance(dims, str) else dims
        self.dims = tuple(
            [dim for dim in space if dim in self._names] if chosen is None else chosen
        )
        if not self.dims or not set(self.dims) <= set(self._names):
            raise InputError(
                f"{type(self).__name__} transforms dimensions named {', '.join(self._names)}, "
                f"but was given {self.dims or space}. Rename the dimensions."
            )
        self._axes = [space.axis(dim) + 1 for dim in self.dims]
        super().__init__(space, space.renamed({dim: self._names[dim] for dim in self.dims}))

    def factors(self) -> tuple[Operator, ...]:
        factors: list[Operator] = []
        space = self.input_space
        for dim in reversed(self.dims):
            factors.append(type(self)(space, [dim]))
            space = factors[-1].output_space
        return tuple(factors)

    def _apply(self, data: Array) -> Array:
        return centred_fft(data, self._axes, inverse=self._inverse)

    def _apply_transpose(self, data: Array) -> Array:
        return centred_fft(data, self._axes, inverse=not self._inverse)

    def _sparse(self, max_bytes: float) -> Sparse:
        # Along a long axis, even the one-dimensional matrix may not fit.
        space = self.input_space
        self._check_entries(4 * space.size * prod(space[dim] for dim in self.dims), max_bytes)
        return super()._sparse(max_bytes)

    def _axis_matrices(self) -> dict[int, Sparse]:
        space = self.input_space
        return {
            space.axis(dim): fourier_matrix(space[dim], inverse=self._inverse) for dim in self.dims
        }


class Fourier(_CentredTransform):
    """Image to k-space: f[k] = Σ_n v[n] exp(−2πi k n / N) / √N, with k and n counted from N // 2.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    dims : sequence of str, optional
        Any of z, y and x, which become kz, ky and kx. By default all that the space has.
    """

    _inverse = False
    _names = TO_KSPACE


class InverseFourier(_CentredTransform):
    """K-space to image: v[n] = Σ_k f[k] exp(2πi k n / N) / √N, the inverse and transpose of
    `Fourier`.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    dims : sequence of str, optional
        Any of kz, ky and kx, which become z, y and x. By default all that the space has.
    """

    _inverse = True
    _names = TO_IMAGE
