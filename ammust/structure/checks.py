"""Tests, on random inputs, that an operator is linear and that its forms agree."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Protocol

import numpy as np

from ammust.arrays import Array, complex_normal
from ammust.errors import InputError, TooLargeError
from ammust.isomorphism import Sparse
from ammust.space import Space
from ammust.structure.stages import LONGEST_AXIS, Stage, apply_stage

# Single precision and converged solvers stay far below this. An error of this size changes a
# correlation in its third decimal at most.
TOLERANCE = 1e-3
_PROBES = 3
# A threshold or a saturation shows only on inputs of its own size.
_SCALES = (-1e-4, 1e4)
_MATRIX_BYTES = 1e8


class Checked(Protocol):
    """What the checks need of an operator."""

    input_space: Space
    output_space: Space

    @property
    def name(self) -> str: ...
    @property
    def _is_opaque(self) -> bool: ...
    def _apply(self, data: Array) -> Array: ...
    def _apply_transpose(self, data: Array) -> Array: ...
    def _sparse(self, max_bytes: float) -> Sparse: ...
    def _stages(self) -> list[Stage] | None: ...


def check_forms(operator: Checked, tolerance: float = TOLERANCE) -> None:
    """Raise InputError at the first fault. A form that the operator lacks cannot mislead."""
    rng = np.random.default_rng(0)
    inputs = complex_normal(rng, (_PROBES, *operator.input_space.shape))
    forward = _guarded(operator._apply, operator.name, operator.output_space)
    outputs = forward(inputs)
    _check_linearity(operator.name, forward, inputs, outputs, tolerance)
    with suppress(NotImplementedError):
        _check_transpose(operator, inputs, outputs, rng, tolerance)
    with suppress(NotImplementedError, TooLargeError):
        _check_stages(operator, inputs[0], outputs[0], tolerance)
    with suppress(NotImplementedError, TooLargeError):
        _check_matrix(operator, inputs[0], outputs[0], tolerance)


def _guarded(
    function: Callable[[Array], Array], name: str, space: Space
) -> Callable[[Array], Array]:
    """`function`, with a check of what it gives, and that it leaves its argument alone."""

    def run(data: Array) -> Array:
        given = data.copy()
        result = np.array(function(given))
        if result.shape != (len(data), *space.shape):
            raise InputError(
                f"{name} gave shape {result.shape} for a batch of {len(data)}, where each result "
                f"should be {space}. Correct the function, or the operator's spaces."
            )
        if not np.isfinite(result).all():
            raise InputError(f"{name} gives NaN or infinite values. Look for a division by zero.")
        if not np.array_equal(given, data):
            raise InputError(f"{name} changes its argument. Work on a copy.")
        return result

    return run


def _mismatch(actual: Array, expected: Array) -> float:
    size = max(float(np.linalg.norm(actual)), float(np.linalg.norm(expected)))
    return float(np.linalg.norm(actual - expected)) / size if size else 0.0


def _check_linearity(
    name: str, forward: Callable[[Array], Array], inputs: Array, outputs: Array, tolerance: float
) -> None:
    alone = forward(inputs[:1])
    if _mismatch(alone, outputs[:1]) > tolerance:
        if _mismatch(forward(inputs[:1]), alone) > tolerance:
            raise InputError(f"{name} gives another result at each call. Take its randomness out.")
        raise InputError(
            f"{name} mixes the frames of a batch. The first dimension of its argument is the "
            "batch: count axes from the end."
        )
    for scale in (1.0, *_SCALES):
        weights = scale * np.array([0.6, -1.3, 0.9])
        combined = forward(np.tensordot(weights, inputs, 1)[np.newaxis])[0]
        if (error := _mismatch(combined, np.tensordot(weights, outputs, 1))) > tolerance:
            raise InputError(
                f"{name} is not linear: A(a x + b y) differs from a A x + b A y by {error:.2g} of "
                "its size. If it is a solver, let it converge. Audit a nonlinear method with "
                "recon.BlackBox."
            )


def _check_transpose(
    operator: Checked, inputs: Array, outputs: Array, rng: np.random.Generator, tolerance: float
) -> None:
    """Re⟨y, A x⟩ = Re⟨Aᵀ y, x⟩ for all pairs of probes. The relative mismatch estimates that of
    the two matrices, whatever their size."""
    name = f"The transpose of {operator.name}"
    probes = complex_normal(rng, outputs.shape)
    returned = _guarded(operator._apply_transpose, name, operator.input_space)(probes)
    forward = (probes.reshape(_PROBES, -1).conj() @ outputs.reshape(_PROBES, -1).T).real
    backward = (returned.reshape(_PROBES, -1).conj() @ inputs.reshape(_PROBES, -1).T).real
    if (error := _mismatch(backward, forward)) <= tolerance:
        return
    remedy = "Check its signs, shifts and conjugates: it is the adjoint, and not the inverse."
    ratio = (forward * backward).sum() / (forward**2).sum() if forward.any() else 0.0
    if ratio > 0 and _mismatch(backward, ratio * forward) <= tolerance:
        remedy = f"It is {ratio:.6g} times the right one: check its scale."
    raise InputError(
        f"{name} is wrong: Re⟨y, A x⟩ and Re⟨Aᵀ y, x⟩ differ by {error:.2g} of their size. {remedy}"
    )


def _check_stages(operator: Checked, probe: Array, expected: Array, tolerance: float) -> None:
    if max(*probe.shape, *expected.shape) > LONGEST_AXIS:
        return
    if (stages := operator._stages()) is not None:
        staged = reduce(lambda values, stage: apply_stage(stage, values), stages, probe)
        if staged.shape != expected.shape or _mismatch(staged, expected) > tolerance:
            raise InputError(
                f"The stages of {operator.name} do not do what its _apply does. Correct _stages, "
                "or let it return None."
            )


def _check_matrix(operator: Checked, probe: Array, expected: Array, tolerance: float) -> None:
    if operator._is_opaque or max(probe.nbytes, expected.nbytes) > _MATRIX_BYTES:
        return
    matrix = operator._sparse(_MATRIX_BYTES)
    vector = operator.input_space.to_vector(probe)
    wanted = operator.output_space.to_vector(expected)
    if matrix.shape != (len(wanted), len(vector)) or _mismatch(matrix @ vector, wanted) > tolerance:
        raise InputError(
            f"The matrix of {operator.name} does not do what its _apply does. Correct _sparse, or "
            "remove it."
        )
