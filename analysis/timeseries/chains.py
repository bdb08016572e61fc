"""Taking a chain over a series apart: its steps along time, and those within each frame."""

import inspect
from typing import Any

import numpy as np

import ammust as am
from ammust import InputError, Operator, Space
from ammust.arrays import Array

_ALONG_TIME = (am.BandPass, am.ConfoundRegression, am.FrameInterpolation, am.SliceTiming)
_WITHIN_FRAMES = (am.GaussianSmoothing, am.GlobalSignalRegression, am.RegionMeans, am.Sampling)


def acts_along_time(step: Operator) -> bool:
    if isinstance(step, am.Sampling):
        return step.dim == "time"
    return isinstance(step, _ALONG_TIME)


def frame_space(space: Space) -> Space:
    return Space({dim: size for dim, size in space.items() if dim != "time"})


def on_space(step: Operator, space: Space, **changes: Any) -> Operator:
    """The same built-in step for other dimensions. Each keeps its arguments as attributes."""
    names = list(inspect.signature(type(step)).parameters)[1:]
    arguments = {name: getattr(step, name) for name in names}
    build: Any = type(step)
    return build(space, **arguments | changes)


def on_one_frame(step: Operator) -> Operator:
    """What a step does to each frame. A resampling stays whole, since its motion differs."""
    if isinstance(step, am.Resampling) or "time" not in step.input_space:
        return step
    if isinstance(step, am.PerFrame):
        return step.operator
    if isinstance(step, _WITHIN_FRAMES) and not getattr(step, "fwhm", {}).get("time"):
        return on_space(step, frame_space(step.input_space))
    raise InputError(
        f"It is not known whether {step.name} acts along time or within frames. Build it for one "
        "frame, and repeat it with `ammust.PerFrame`."
    )


def apply_in_pairs(operator: Operator, values: Array) -> Array:
    """A real operator takes two of a batch of real arrays at once, as one complex array."""
    half = (len(values) + 1) // 2
    rest = len(values) - half
    packed = values[:half].astype(np.result_type(values, np.complex64))
    packed.imag[:rest] = values[half:]
    result = operator.apply(packed)
    return np.concatenate([result.real, result.imag[:rest]])
