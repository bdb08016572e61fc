"""Small array helpers shared by the operators."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ammust.errors import InputError

Array = NDArray[Any]


def as_complex(values: ArrayLike) -> Array:
    """Single precision stays single; everything else becomes double."""
    array = np.asarray(values)
    single = array.dtype in (np.complex64, np.float32)
    return array.astype(np.complex64 if single else np.complex128, copy=False)


def in_precision_of(data: Array, constant: Array) -> Array:
    dtype = data.dtype if np.iscomplexobj(constant) else data.real.dtype
    return constant.astype(dtype, copy=False)


def require_finite(values: ArrayLike, what: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise InputError(f"{what} must be finite numbers. Remove NaN and infinite values.")
    return array


def along_axis(vector: Array, axis: int, ndim: int) -> Array:
    """View a vector so that it broadcasts along one of `ndim` axes."""
    return vector.reshape([-1 if position == axis else 1 for position in range(ndim)])


def multiply_axis(matrix: Any, data: Array, axis: int) -> Array:
    """Apply a dense or sparse matrix along one axis."""
    moved = np.moveaxis(data, axis, 0)
    product = matrix @ moved.reshape(moved.shape[0], -1)
    return np.moveaxis(product.reshape(matrix.shape[0], *moved.shape[1:]), 0, axis)


def mix_along(data: Array, axis: int, linear: Array, conjugate: Array | None) -> Array:
    """A x + B conj(x) along one axis of complex data, in the precision of the data."""
    result = multiply_axis(in_precision_of(data, linear), data, axis)
    if conjugate is not None:
        result += multiply_axis(in_precision_of(data, conjugate), data.conj(), axis)
    return result


def hermitian(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def divide_or_zero(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    top, bottom = np.broadcast_arrays(numerator, denominator)
    result = np.zeros(top.shape, np.result_type(top, bottom, np.float32))
    return np.divide(top, bottom, out=result, where=bottom != 0)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent standard normal real and imaginary parts, so E|z|² = 2."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0]
