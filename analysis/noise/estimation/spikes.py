"""Frames in which a slice jumps: spikes, jerks of the head, and the approach to a steady state."""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.noise.estimation.spectra import ColumnReader, spread_columns

# A slice's squared change over its usual one. At 3, the frame holds four times the usual variance
# on top of its own; with `_FEWEST_VOXELS`, noise gets there once in 10¹⁰ slices.
_SPIKE = 3.0
_FEWEST_VOXELS = 50
# Five standard deviations, so that the eyes or one vessel do not stand for a slice.
_LARGEST_VOXEL_CHANGE = 25.0
_MEDIAN_OF_CHI_SQUARE = 0.455
_LARGEST_SHARE_LEFT_OUT = 0.25
_SAMPLED_COLUMNS = 8


@dataclass(frozen=True)
class Spikes:
    """The `frames` that the estimate leaves out, and the number `left_in` for being too many."""

    frames: tuple[int, ...]
    left_in: int


def find_spikes(columns: ColumnReader, mask: Array, frames: Array, spare: int) -> Spikes:
    """Among `frames`, of which at most `spare` are left out. `mask` is (readout, slice, phase)."""
    changes = np.zeros((len(frames) - 1, mask.shape[1]))
    chosen = spread_columns(mask, max(_SAMPLED_COLUMNS, 4000 // mask[0].size))
    for index in chosen:
        squares = np.diff(columns.read(index)[frames], axis=0) ** 2
        usual = np.median(squares[:: 1 + len(squares) // 64], axis=0) / _MEDIAN_OF_CHI_SQUARE
        scale = divide_or_zero(mask[index], usual).astype(np.float32)
        changes += np.minimum(squares * scale, _LARGEST_VOXEL_CHANGE).sum(axis=2)
    changes = changes[:, mask[chosen].sum(axis=(0, 2)) >= _FEWEST_VOXELS]
    changes = np.pad(divide_or_zero(changes, np.median(changes, axis=0)), [(1, 1), (0, 0)], "edge")
    # A spike differs from the frames on both sides.
    sizes = np.minimum(changes[:-1], changes[1:]).max(axis=1, initial=0)
    count = int((sizes > _SPIKE).sum())
    left_out = min(count, max(spare, 0), int(_LARGEST_SHARE_LEFT_OUT * len(frames)))
    worst = np.argsort(-sizes)[:left_out]
    return Spikes(tuple(sorted(frames[worst].tolist())), count - left_out)
