"""Small array helpers shared by the operators."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ammust.errors import InputError

Array = NDArray[Any]
_SMALLEST_HALF = 24
_INVERSE_TOLERANCE = 1e-9


def as_complex(values: ArrayLike) -> Array:
    """Single precision stays single; everything else becomes double."""
    array = np.asarray(values)
    single = array.dtype in (np.complex64, np.float32)
    return array.astype(np.complex64 if single else np.complex128, copy=False)


def in_precision_of(data: Array, constant: Any) -> Array:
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


def matrix_product(matrix: Any, values: Array) -> Array:
    """matrix @ values. A real matrix acts on both parts alike, for half the arithmetic."""
    if np.iscomplexobj(matrix):
        return matrix @ values
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    return (matrix @ parts).view(np.result_type(matrix.dtype, values.dtype))


def mix_along(data: Array, axis: int, linear: Array, conjugate: Array | None) -> Array:
    """A x + B conj(x) along one axis of complex data, in the precision of the data."""
    result = multiply_axis(in_precision_of(data, linear), data, axis)
    if conjugate is not None:
        result += multiply_axis(in_precision_of(data, conjugate), data.conj(), axis)
    return result


def hermitian(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def positive_inverse(matrices: Array) -> Array:
    """Inverts Hermitian positive definite matrices by halves, in a third of LAPACK's time.

    That is less stable, so a probe checks the result, and LAPACK takes over where it fails.
    """
    probe = np.exp(1j * np.arange(matrices.shape[-1]) ** 2)[:, np.newaxis]
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        inverse = _inverse_by_halves(matrices)
        if np.abs(inverse @ (matrices @ probe) - probe).max() < _INVERSE_TOLERANCE:
            return inverse
    return np.linalg.inv(matrices)


def _inverse_by_halves(matrices: Array) -> Array:
    if (size := matrices.shape[-1]) <= _SMALLEST_HALF:
        return np.linalg.inv(matrices)
    a, b = slice(size // 2), slice(size // 2, None)
    result = np.empty_like(matrices)
    first = _inverse_by_halves(matrices[..., a, a])
    solved = first @ matrices[..., a, b]
    result[..., b, b] = _inverse_by_halves(matrices[..., b, b] - matrices[..., b, a] @ solved)
    corner = solved @ result[..., b, b]
    result[..., a, a] = first + corner @ hermitian(solved)
    result[..., a, b] = np.negative(corner, out=corner)
    result[..., b, a] = hermitian(corner)
    return result


def divide_or_zero(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    top, bottom = np.broadcast_arrays(numerator, denominator)
    result = np.zeros(top.shape, np.result_type(top, bottom, np.float32))
    return np.divide(top, bottom, out=result, where=bottom != 0)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent standard normal real and imaginary parts, so E|z|² = 2."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0]
