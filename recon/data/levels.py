"""Frames whose overall signal is not that of the run."""

import numpy as np

from ammust.arrays import Array

_FEWEST_FRAMES_TO_COMPARE = 4


def empty_frames(energy: Array) -> tuple[int, ...]:
    """Those with under half of the usual energy, and far less than its scatter allows."""
    if len(energy) < _FEWEST_FRAMES_TO_COMPARE:
        return ()
    usual = np.median(energy)
    scatter = np.median(np.abs(energy - usual))
    return tuple(np.flatnonzero(energy < min(0.5 * usual, usual - 8 * scatter)).tolist())


def unsteady_frames(energy: Array) -> int:
    """How many first frames are brighter than the steady state that follows."""
    if len(energy) < 12 or not energy.all():
        return 0
    level = np.sqrt(energy[:40])
    later = level[len(level) // 3 :]
    bright = level > np.median(later) + max(5 * later.std(), 0.01 * np.median(later))
    return int(np.argmin(bright))


def empty_frames_warning(frames: tuple[int, ...]) -> str:
    shown = ", ".join(map(str, frames[:12])) + ", …" * (len(frames) > 12)
    return (
        f"Frames without signal, such as noise volumes acquired without RF, are left out of the "
        f"maps and tests: {shown} (counted from 0)."
    )
