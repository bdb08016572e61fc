"""What steps along time leave of noise that is independent between frames."""

from collections.abc import Iterator, Sequence

import numpy as np

from ammust import Composition, Operator, SliceTiming, Space
from ammust.arrays import Array
from analysis.timeseries.chains import apply_in_pairs, on_space

_WORKING_VALUES = 400_000
# A shift is smooth in its delay, so this many delays stand for all.
_DELAY_NODES = 7


def slice_overlap(steps: Sequence[Operator]) -> Array:
    """κ = tr(T_a T_bᵀ) / frames: the factor on the covariance of slices a and b, in the mean
    output frame. It is one number, as (1, 1), where all slices are treated alike."""
    if not steps:
        return np.ones((1, 1))
    delays = next((each.delays for each in steps if isinstance(each, SliceTiming)), np.zeros(1))
    nodes = delays[:1]
    between = np.ones((1, 1))
    if np.ptp(delays) > 0:
        # Imported here because it takes a fifth of a second.
        from scipy.interpolate import BarycentricInterpolator

        angles = np.linspace(0, np.pi, _DELAY_NODES)
        nodes = delays.min() + np.ptp(delays) * (1 + np.cos(angles)) / 2
        between = BarycentricInterpolator(nodes, np.eye(len(nodes)))(delays)
    products = np.zeros((len(nodes), len(nodes)))
    for responses in _impulse_responses(steps, nodes):
        by_node = responses.swapaxes(0, 1).reshape(len(nodes), -1)
        products += by_node @ by_node.T
    return between @ products @ between.T / steps[-1].output_space["time"]


def frame_weights(steps: Sequence[Operator], frames: int) -> Array:
    """The diagonal of TᵀT: how much of each frame's noise reaches the output."""
    if not steps:
        return np.ones(frames)
    responses = _impulse_responses(steps, np.zeros(1))
    return np.concatenate([(each**2).sum(axis=(1, 2)) for each in responses])


def _impulse_responses(steps: Sequence[Operator], delays: Array) -> Iterator[Array]:
    """(impulse, delay, time), a few impulses at a time."""
    rebuilt = []
    for step in steps:
        space = Space(slice=len(delays), time=step.input_space["time"])
        is_timing = isinstance(step, SliceTiming)
        rebuilt.append(SliceTiming(space, delays) if is_timing else on_space(step, space))
    operator = Composition(rebuilt)
    frames = operator.input_space["time"]
    count = max(2, _WORKING_VALUES // operator.input_space.size)
    for start in range(0, frames, count):
        impulses = np.eye(min(count, frames - start), frames, start)
        yield apply_in_pairs(operator, np.repeat(impulses[:, None], len(delays), axis=1))
