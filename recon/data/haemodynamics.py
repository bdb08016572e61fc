"""The BOLD response to a task, which the simulator makes and the analysis fits."""

import numpy as np

from ammust.arrays import Array
from ammust.lazy import special

# The canonical response of SPM: a gamma density of shape 6, less a sixth of one of shape 16.
_PEAK_SHAPE = 6
_UNDERSHOOT_SHAPE = 16
_UNDERSHOOT_RATIO = 1 / 6
# An event without a duration has the area of a block of one second, as in SPM.
_IMPULSE_SECONDS = 1e-3


def _step_response(seconds: Array) -> Array:
    """To a stimulus that begins at 0 and stays. It settles at 1."""
    seconds = seconds.clip(0)
    peak = special.gammainc(_PEAK_SHAPE, seconds)
    undershoot = special.gammainc(_UNDERSHOOT_SHAPE, seconds)
    return (peak - _UNDERSHOOT_RATIO * undershoot) / (1 - _UNDERSHOOT_RATIO)


def bold_response(times: Array, onsets: Array, durations: Array, heights: Array) -> Array:
    """The summed response to some events, at `times` of any shape. All times are in seconds.

    The convolution is exact, so it needs no fine grid of times.
    """
    is_impulse = durations == 0
    durations = np.where(is_impulse, _IMPULSE_SECONDS, durations)
    heights = np.where(is_impulse, heights / _IMPULSE_SECONDS, heights)
    since = times[..., None] - onsets
    return (_step_response(since) - _step_response(since - durations)) @ heights
