"""A vector of single-precision complex numbers, for use inside kernels.

Numba cannot vectorise in-place butterflies, whose rows might overlap for all it knows. These
vectors say it outright, and LLVM maps them to whichever vector instructions the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_jitable, register_model

from ammust.arrays import Array
from ammust.kernels import LANES, aligned

_FLOATS = 2 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), _FLOATS)
_FUSING = ("contract",)
# Numba's own types describe the definition of an intrinsic, not the call to it.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class Lanes(types.Type):
    """Its values add, subtract and multiply as complex numbers."""


_lanes = Lanes("lanes")
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


register_jitable(aligned)


@register_jitable  # type: ignore[untyped-decorator]
def aligned_zeros(count: int) -> Array:
    """For use inside kernels too."""
    return aligned(np.zeros(count + LANES, np.complex64))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The values from a flat index on, of a contiguous complex64 array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_lanes(array, types.intp), generate) if _is_usable(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.void(array, types.intp, _lanes), generate) if _is_usable(array) else None


def _is_usable(array: Any) -> bool:
    return bool(array.dtype == types.complex64 and array.layout == "C")


@intrinsic
def repeated(_: Any, value: Any) -> Any:
    """One complex number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for part in range(2):
            number = builder.extract_value(arguments[0], part)
            vector = builder.insert_element(vector, number, ir.IntType(32)(part))
        return _picked(builder, vector, lambda at: at % 2)

    return _lanes(types.complex64), generate


@intrinsic
def filled(_: Any, value: Any) -> Any:
    """One real number in both parts of every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(_VECTOR, ir.Undefined)
        vector = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return _picked(builder, vector, lambda at: 0)

    return _lanes(types.float32), generate


@intrinsic
def swapped(_: Any, values: Any) -> Any:
    """The real and the imaginary parts change places."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _picked(builder, arguments[0], lambda at: at ^ 1)

    return _lanes(_lanes), generate


@intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of all real and imaginary parts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, width = arguments[0], _FLOATS
        while width := width // 2:
            vector = builder.fadd(vector, _picked(builder, vector, width.__xor__))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float32(_lanes), generate


def _picked(builder: Any, vector: Any, source: Callable[[int], int]) -> Any:
    places = [source(at) for at in range(_FLOATS)]
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), _FLOATS)(places))


def _product(builder: Any, first: Any, second: Any, sign: float = 1.0) -> Any:
    """A `sign` of −1 conjugates the second factor."""
    real = _picked(builder, second, lambda at: at & ~1)
    imaginary = _picked(builder, second, lambda at: at | 1)
    signed = builder.fmul(imaginary, _VECTOR([-sign, sign] * LANES))
    crossed = builder.fmul(_picked(builder, first, lambda at: at ^ 1), signed, flags=_FUSING)
    return builder.fadd(builder.fmul(first, real, flags=_FUSING), crossed, flags=_FUSING)


def _joined(builder: Any, straight: Any, crossed: Any) -> Any:
    differences = builder.fsub(straight, _picked(builder, straight, lambda at: at ^ 1))
    sums = builder.fadd(crossed, _picked(builder, crossed, lambda at: at ^ 1))
    places = [at + _FLOATS * (at % 2) for at in range(_FLOATS)]
    return builder.shuffle_vector(differences, sums, ir.VectorType(ir.IntType(32), _FLOATS)(places))


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, first: Any, second: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda context, builder, _, both: emit(builder, *both)

    return intrinsic(typed)


def _define(symbol: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    operation = _binary(emit)
    overload(symbol)(
        lambda first, second: (
            (lambda first, second: operation(first, second)) if first == second == _lanes else None
        )
    )


_define(operator.add, lambda builder, first, second: builder.fadd(first, second, flags=_FUSING))
_define(operator.sub, lambda builder, first, second: builder.fsub(first, second, flags=_FUSING))
_define(operator.mul, _product)
times_conjugate = _binary(lambda builder, first, second: _product(builder, first, second, -1.0))
# Real parts times real parts, and imaginary ones times imaginary ones.
by_parts = _binary(lambda builder, first, second: builder.fmul(first, second, flags=_FUSING))
# Σ a b, from Σ by_parts(a, b) and Σ by_parts(swapped(a), b), which take half the instructions.
joined = _binary(_joined)
