"""A vector of single-precision complex numbers, for use inside kernels.

Numba cannot vectorise in-place butterflies, whose rows might overlap for all it knows. These
vectors say it outright, and LLVM maps them to whichever vector instructions the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from recon.kernels import LANES

_FLOATS = 2 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), _FLOATS)
_FUSING = ("contract",)
# Numba's own types describe the definition of an intrinsic, not the call to it.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class _LanesType(types.Type):
    pass


_lanes = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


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
