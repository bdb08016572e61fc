"""Operators made from what a user has: two functions, or an operator of SciPy or PyLops."""

import threading
from collections.abc import Callable
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np
from scipy import sparse

from ammust.arrays import Array, as_complex
from ammust.errors import InputError
from ammust.operator import Operator
from ammust.operators.matrix import Matrix
from ammust.space import Space
from ammust.structure.checks import TOLERANCE

Function = Callable[[Array], Any]


class FunctionPair(Operator):
    """A function of one array, and its transpose."""

    def __init__(
        self, forward: Function, transpose: Function, space: Space, output_space: Space, name: str
    ) -> None:
        super().__init__(space, output_space)
        self._forward = forward
        self._transpose = transpose
        self._name = name

    @property
    def name(self) -> str:
        return self._name

    @property
    def _is_built_in(self) -> bool:
        return False

    def _apply(self, data: Array) -> Array:
        return _each(self._forward, data)

    def _apply_transpose(self, data: Array) -> Array:
        return _each(self._transpose, data)


# Users' functions may keep buffers between calls, as FFT plans do, so one runs at a time.
_ONE_AT_A_TIME = threading.RLock()


def _each(function: Function, data: Array) -> Array:
    with _ONE_AT_A_TIME:
        results = [np.array(function(array.copy())) for array in data]
    if results[0].dtype.kind not in "biufc":
        raise InputError("An operator's function must return an array of numbers.")
    return np.stack(results).astype(data.dtype, copy=False)


def as_operator(
    forward: Any,
    transpose: Function | Space | None = None,
    space: Space | None = None,
    output_space: Space | None = None,
    *,
    name: str | None = None,
) -> Operator:
    """Make an operator of two functions, or of a matrix or an operator of SciPy or PyLops.

    The result has passed `check_operator`.

    Parameters
    ----------
    forward : callable, LinearOperator or matrix
        A real-linear function of one complex array of `space`, with no batch dimension. Or a
        linear operator or a matrix, on the row-major array; a real one acts on both parts alike.
    transpose : callable, optional
        The function's transpose, which is its adjoint if it is complex-linear. The others bring
        their own: write `as_operator(linear_operator, space)`.
    space : Space
        The dimensions of the input.
    output_space : Space, optional
        By default the input's dimensions, with the lengths that the function gives.
    name : str, optional
        What a printed chain and the errors call it.

    Returns
    -------
    Operator
        Its seed maps are exact. Its variances are sampled in a large problem, unless it was
        given as a matrix.

    Examples
    --------
    >>> import numpy as np
    >>> import ammust as am
    >>> shift = am.as_operator(
    ...     lambda image: np.roll(image, 1, axis=0),
    ...     lambda image: np.roll(image, -1, axis=0),
    ...     am.Space(y=4, x=4),
    ... )
    >>> shift.to_sparse().nnz
    32
    """
    if isinstance(transpose, Space):
        transpose, space, output_space = None, transpose, output_space or space
    if isinstance(forward, Operator):
        forward._check_once()
        return forward
    if not isinstance(space, Space):
        raise InputError("Give as_operator the input's space, such as space=Space(y=96, x=96).")
    if sparse.issparse(forward) or isinstance(forward, np.ndarray):
        return Matrix(space, forward, output_space)
    if hasattr(forward, "matvec") and hasattr(forward, "rmatvec"):
        operator = _from_linear_operator(forward, space, output_space, name)
    elif callable(forward) and callable(transpose):
        output_space = output_space or _space_after(forward, space)
        own_name = getattr(forward, "__name__", "<lambda>").replace("<lambda>", "Function")
        operator = FunctionPair(forward, transpose, space, output_space, name or own_name)
    else:
        raise InputError(
            "Give as_operator a function and its transpose, a matrix, or a LinearOperator. "
            "recon.BlackBox audits a method that has no transpose."
        )
    check_operator(operator)
    return operator


def _space_after(forward: Function, space: Space) -> Space:
    shape = np.shape(forward(np.ones(space.shape, complex)))
    if len(shape) != len(space):
        raise InputError(
            f"The function turns {space} into shape {shape}. Name those dimensions in output_space."
        )
    return Space(dict(zip(space.dims, shape, strict=True)))


def _is_regrouping(lengths: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether one shape is the other with some neighbouring axes joined."""
    first, second = ({*accumulate(each, mul, initial=1)} for each in (lengths, shape))
    return first <= second or second <= first


def _from_linear_operator(
    linear: Any, space: Space, output_space: Space | None, name: str | None
) -> Operator:
    # PyLops knows the shapes of its input and its result.
    input_shape = tuple(map(int, getattr(linear, "dims", ())))
    if not _is_regrouping(input_shape, space.shape):
        raise InputError(
            f"This operator acts on shape {input_shape}, but the space is {space}. Build it with "
            "the space's dimensions, in that order."
        )
    result_shape = getattr(linear, "dimsd", ())
    if output_space is None and len(result_shape) == len(space):
        output_space = Space(dict(zip(space.dims, result_shape, strict=True)))
    output_space = output_space or space
    if tuple(linear.shape) != (output_space.size, space.size):
        raise InputError(
            f"An operator from {space} to {output_space} has shape "
            f"{(output_space.size, space.size)}, but this one has {linear.shape}. Give its spaces."
        )
    is_real = np.dtype(linear.dtype).kind != "c"

    def on_arrays(multiply: Function, target: Space) -> Function:
        def run(array: Array) -> Array:
            vector = array.ravel()
            if is_real:
                # A real operator may drop an imaginary part, so it gets each part by itself.
                result = np.array(multiply(vector.real.copy()))
                result = result + 1j * multiply(vector.imag.copy())
            else:
                result = multiply(vector)
            return as_complex(result).reshape(target.shape)

        return run

    return FunctionPair(
        on_arrays(linear.matvec, output_space),
        on_arrays(linear.rmatvec, space),
        space,
        output_space,
        name or type(linear).__name__.strip("_"),
    )


def check_operator(operator: Operator, tolerance: float = TOLERANCE) -> None:
    """Test on random inputs that an operator is linear, and that its transpose is right.

    It also tests the shapes, that frames stay apart, and any matrix or stages of the operator's
    own. An operator that is not built in gets this test once by itself, before its transpose, its
    matrix or its noise is used.

    Parameters
    ----------
    operator : Operator
        One operator, or a chain, whose steps are tested in turn.
    tolerance : float
        The largest relative mismatch. An operator that passes is not tested again, so a larger
        one admits a solver that converges roughly.

    Raises
    ------
    InputError
        It names the step and the test that failed.
    """
    if not isinstance(operator, Operator):
        raise InputError(f"{type(operator).__name__} is no Operator. Wrap it with as_operator.")
    for step in operator.steps:
        if step._is_built_in:
            for part in step._parts():
                check_operator(part, tolerance)
        step._check(tolerance)
        try:
            step._apply_transpose(np.zeros((1, *step.output_space.shape), complex))
        except NotImplementedError:
            raise InputError(f"{step.name} has no transpose. Give it one.") from None
