"""From whatever a user gives as a step to an operator, or else to a function of frames."""

import pkgutil
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ammust import Composition, Diagonal, InputError, Operator, PerCoil, Space
from ammust.arrays import Array
from ammust.operators.repeated import PerSlice
from recon.files.array_files import open_auxiliary

_ARRAY_ENDINGS = (".npy", ".npz", ".mat", ".cfl")
# A function counts as weights if it multiplies data of each of these sizes to single precision.
_PROBE_SCALES = (1e-9, 1.0, 1e9)
_ROUNDING = 1e-5


@dataclass(frozen=True)
class FrameFunction:
    """A function of one frame, which need not be linear. It is applied like an operator."""

    function: Callable[[Array], Any]
    role: str
    input_space: Space
    output_space: Space

    @property
    def name(self) -> str:
        return str(getattr(self.function, "__name__", type(self.function).__name__))

    def apply(self, values: Array) -> Array:
        batch = self.input_space.batch_shape(values)
        frames = values.reshape(-1, *self.input_space.shape)
        results = [self._of_frame(frame) for frame in frames]
        return np.reshape(results, (*batch, *self.output_space.shape))

    def _of_frame(self, frame: Array) -> Array:
        result = np.asarray(self.function(frame.astype(np.complex64)), np.complex64)
        if result.shape != self.output_space.shape:
            raise InputError(
                f"`{self.role}` gave the shapes {self.output_space.shape} and {result.shape}. It "
                "must give one shape for all frames."
            )
        if not np.isfinite(result).all():
            raise InputError(f"`{self.role}` gave NaN or infinite values. It must cope with zeros.")
        return result


Step = Operator | FrameFunction


def step_on(space: Space, given: Any, role: str, acquired: Space | None = None) -> Step:
    """`role` is the setting's name. An operator may also be built on the `acquired` samples."""
    if isinstance(given, str | Path):
        given = _named(str(given), role)
    if isinstance(given, Operator):
        return _repeated(given, space, role, acquired)
    if isinstance(given, list | tuple) and any(_is_step(each) for each in given):
        return _in_turn(space, given, role)
    if callable(given):
        return _of_function(given, space, role)
    return _weights(given, space, role, acquired)


def _is_step(value: Any) -> bool:
    return isinstance(value, Operator) or callable(value)


def _named(text: str, role: str) -> Any:
    """A file of weights, FILE.py:NAME or MODULE:NAME."""
    place, _, name = text.rpartition(":")
    if text.lower().endswith(_ARRAY_ENDINGS) or place.lower().endswith(_ARRAY_ENDINGS):
        return open_auxiliary(text, "weights").whole(Path(text).name)
    if not place or not name.isidentifier():
        raise InputError(
            f"`{role}` is a file of weights, FILE.py:NAME or MODULE:NAME, not {text!r}."
        )
    if place.endswith(".py") and not Path(place).is_file():
        raise InputError(f"{place}, the file of `{role}`, does not exist. Check the path.")
    try:
        found = (
            runpy.run_path(place) if place.endswith(".py") else vars(pkgutil.resolve_name(place))
        )
    except Exception as error:
        raise InputError(f"Loading `{role}` from {place} raised {error!r}. Mend that.") from error
    if name not in found:
        raise InputError(f"{place} defines no {name}. Check the name in `{role}`.")
    return found[name]


def _in_turn(space: Space, several: Any, role: str) -> Step:
    steps: list[Step] = []
    for each in several:
        steps.append(step_on(steps[-1].output_space if steps else space, each, role))
    operators = [each for each in steps if isinstance(each, Operator)]
    if len(operators) == len(steps):
        return Composition(operators)

    def several_steps(frame: Array) -> Array:
        for step in steps:
            frame = step.apply(frame)
        return frame

    return FrameFunction(several_steps, role, space, steps[-1].output_space)


def _repeated(operator: Operator, space: Space, role: str, acquired: Space | None) -> Operator:
    """An operator on the last dimensions acts on each coil and slice alike."""
    if len(operator.input_space) < len(space) - 1 and "coil" in space:
        operator = PerCoil(operator, space["coil"])
    if "slice" not in operator.input_space:
        operator = PerSlice(operator, space["slice"])
    if operator.input_space not in (space, acquired):
        raise InputError(
            f"`{role}` takes {operator.input_space}, but must take {space} or its last "
            "dimensions. Give `lambda space: ...` to have it built on that."
        )
    if operator.output_space.dims != space.dims:
        raise InputError(
            f"`{role}` gives {operator.output_space}. It may change the sizes of {space}, but must "
            "keep the dimensions."
        )
    return operator


def _weights(given: Any, space: Space, role: str, acquired: Space | None = None) -> Operator:
    weights = np.asarray(given)
    if weights.dtype.kind not in "biufc":
        raise InputError(
            f"`{role}` cannot be a {type(given).__name__}. Give an operator, a function or an "
            "array of weights."
        )
    for each in filter(None, (space, acquired)):
        sizes = zip(weights.shape[::-1], each.shape[::-1], strict=False)
        if weights.ndim <= len(each) and all(own in (1, size) for own, size in sizes):
            return Diagonal(each, without_repeats(weights))
    raise InputError(
        f"The weights of `{role}` have shape {weights.shape}, which does not fit {space}. Put "
        "their axes in that order."
    )


def without_repeats(weights: Array) -> Array:
    """Axes along which weights do not change shrink to one entry, which keeps them fast."""
    tolerance = _ROUNDING * np.abs(weights)
    for axis in range(weights.ndim):
        first = weights.take([0], axis)
        if (np.abs(weights * 1.0 - first) <= tolerance).all():
            weights, tolerance = first, tolerance.take([0], axis)
    return weights


def _of_function(function: Callable[[Any], Any], space: Space, role: str) -> Step:
    """It builds an operator on a space, or else it takes a frame."""
    as_builder: Any
    try:
        as_builder = function(space)
    except Exception as error:
        as_builder = error
    if isinstance(as_builder, Operator):
        return _repeated(as_builder, space, role, None)
    try:
        of_ones = np.asarray(function(np.ones(space.shape, np.complex64)))
    except Exception as error:
        also = (
            f", and for the space itself {as_builder!r}"
            if isinstance(as_builder, Exception)
            else ""
        )
        raise InputError(
            f"For a complex array of {space}, `{role}` raised {error!r}{also}. It must take one of "
            "the two."
        ) from error
    if of_ones.dtype.kind not in "iufc" or of_ones.ndim != len(space) or not of_ones.size:
        raise InputError(
            f"`{role}` returned {of_ones.dtype} of shape {of_ones.shape}. It must return an array "
            f"with the dimensions of {space}."
        )
    output_space = Space(dict(zip(space.dims, of_ones.shape, strict=True)))
    step = FrameFunction(function, role, space, output_space)
    weights = weights_of(step)
    return step if weights is None else Diagonal(space, weights)


def weights_of(step: Step) -> Array | None:
    """The weights by which a step multiplies, if that is all it does.

    The probes have long tails and many sizes, so that thresholds and spike filters show.
    """
    space = step.input_space
    if step.output_space != space:
        return None
    rng = np.random.default_rng(0)
    try:
        weights = step.apply(np.ones(space.shape, np.complex64))
        for scale in _PROBE_SCALES:
            probe = (scale * rng.standard_cauchy((*space.shape, 2)) @ [1, 1j]).astype(np.complex64)
            expected = weights * probe
            if (np.abs(step.apply(probe) - expected) > _ROUNDING * np.abs(expected)).any():
                return None
    except InputError:
        return None
    # A step that does nothing to the probes is there for data that they do not resemble.
    if isinstance(step, FrameFunction) and (weights == 1).all():
        return None
    return without_repeats(weights if weights.imag.any() else weights.real)
