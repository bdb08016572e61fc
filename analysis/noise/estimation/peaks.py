"""How far the profile stands out at each offset, beyond what the rivals of an alias would give.

- Smooth decay, left–right symmetry and a slice-wide signal are as high on the flanks.
- Ringing from zero filling has its other peaks on the flanks, whose top is used.
- One pair of vessels is gone without the strongest columns.
- Slices that are neighbours in time correlate straight above, and as much a step on or back.
- The opposite edges of a moving head lie where the pairs change quickly, which widens the error.
"""

import math
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.profile import OffsetProfile

# An alias fills the columns, so it keeps half its height without the strongest eighth of them.
_STRONGEST_SHARE = 1 / 8
MAD_TO_SD = 1.4826
# The flanks span this many rows: enough for one period of the ringing of a doubled matrix.
_FLANK_ROWS = 3


@dataclass(frozen=True, eq=False)
class Peaks:
    """Arrays are (distance in slices, position), with positions every half row from 1 − `rows`.

    `excess` is the mean squared correlation beyond the flanks', and `error` its standard error.
    `scores` count what no rival explains, in such errors. All are NaN where nothing can be tested.
    """

    excess: Array
    error: Array
    scores: Array

    @property
    def rows(self) -> int:
        return (self.scores.shape[1] + 3) // 4

    def at(self, table: Array, lag: int, offsets: Array | float, outside: float = np.nan) -> Array:
        """The entries of such a `table` that are nearest to `offsets`, in rows."""
        places = np.rint(2 * (np.asarray(offsets) + self.rows - 1)).astype(int) + 1
        return np.pad(table[lag], 1, constant_values=outside).take(places, mode="clip")


def measure_peaks(profile: OffsetProfile, neighbours: Neighbours, interleave: int) -> Peaks:
    """`interleave` is the longest step between slices that could be acquired in turn."""
    squares, pairs = profile.squares, profile.pairs
    # An alias has the shape of the squared correlation between neighbours.
    shape = neighbours.kernels[2][1 : neighbours.reach(2) + 1] ** 2
    half_width = 0.5 + int((shape > 0.5).sum())
    foot = 1.5 + int((shape > 0.1).sum())
    offsets = np.arange(1 - profile.rows, profile.rows)
    positions = np.arange(2 * len(offsets) - 1) / 2 + offsets[0]
    distances = offsets[:, None] - positions
    on_peak = np.abs(distances) <= half_width
    flanks = [(foot <= side) & (side < foot + _FLANK_ROWS) for side in (distances, -distances)]

    def mean(values: Array, window: Array) -> Array:
        """Over the rows that have enough pairs."""
        is_known = np.isfinite(squares)
        counts = is_known @ window.astype(float)
        return np.where(is_known, values, 0) @ window / np.where(counts > 0, counts, np.nan)

    height = mean(squares, on_peak)
    level = (mean(squares, flanks[0]) + mean(squares, flanks[1])) / 2
    envelope = (_highest(squares, flanks[0]) + _highest(squares, flanks[1])) / 2
    excess = height - level
    unexplained = np.minimum(height - envelope, 2 * _without_strongest(profile, on_peak, flanks))
    is_above = np.abs(positions) <= foot
    unexplained[:, is_above] -= _in_nearby_slices(excess[:, is_above], interleave)
    unexplained[0, positions < foot + 1] = np.nan

    # A mean of n squares of normal values with mean square m has the variance 2m²/n.
    inverse = divide_or_zero(2.0, pairs)
    variance = mean(inverse, on_peak) / on_peak.sum(axis=0)
    for flank in flanks:
        variance += mean(inverse, flank) / (4 * _FLANK_ROWS)
    error = np.maximum(level, profile.chance) * np.sqrt(variance)
    error[~np.isfinite(unexplained)] = np.nan
    error *= _dependence(excess / error, neighbours, on_peak.sum(axis=0).min())
    # Towards the head's width, the pairs change from row to row, and with them their physiology.
    nearer, further = (mean(pairs, flank) for flank in flanks)
    turnover = np.abs(nearer - further) / (2 * (nearer + further))
    error = np.hypot(error, turnover * (level - profile.chance).clip(0))
    return Peaks(np.where(np.isfinite(error), excess, np.nan), error, unexplained / error)


def _highest(squares: Array, window: Array) -> Array:
    highest = np.full((len(squares), window.shape[1]), np.nan)
    for rows, covered in zip(squares.T, window, strict=True):
        highest[:, covered] = np.fmax(highest[:, covered], rows[:, None])
    return highest


def _without_strongest(profile: OffsetProfile, on_peak: Array, flanks: list[Array]) -> Array:
    """The excess, less the columns that add most to it."""

    def mean(window: Array) -> Array:
        return divide_or_zero(profile.weighted_squares @ window, profile.weights @ window)

    weights = profile.weights @ on_peak
    for flank in flanks:
        weights *= profile.weights @ flank > 0
    added = weights * (mean(on_peak) - (mean(flanks[0]) + mean(flanks[1])) / 2)
    counts = (weights > 0).sum(axis=0)
    ranks = np.argsort(np.argsort(np.where(weights > 0, -added, np.inf), axis=0), axis=0)
    is_kept = ranks >= np.ceil(_STRONGEST_SHARE * counts) * (counts > 1)
    return divide_or_zero((added * is_kept).sum(axis=0), (weights * is_kept).sum(axis=0))


def _in_nearby_slices(excess: Array, interleave: int) -> Array:
    """Vessels run through slices, and pulse alike in those that interleaving acquires in turn."""
    nearby = np.zeros(excess.shape)
    for step in range(1, max(interleave, 2) + 1):
        padded = np.pad(excess, [(step, step), (0, 0)], constant_values=np.nan)
        # A voxel's correlation with itself is a rival only for the nearest slices.
        if step > 2:
            padded[step] = np.nan
        before, after = padded[: len(excess)], padded[2 * step :]
        nearby = np.fmax(nearby, np.where(np.isnan(after), before, (before + after) / 2))
    return nearby


def _dependence(scores: Array, neighbours: Neighbours, width: int) -> float:
    """How much more the scores scatter than those of independent pairs would. Blur gives a floor
    for that, and the scatter over all offsets, few of which hold aliases, gives the rest."""
    blur = math.prod(math.sqrt(2 * (each**4).sum() - 1) for each in neighbours.kernels)
    tested = scores[np.isfinite(scores)]
    if not tested.size:
        return 1.0
    return max(blur * math.sqrt(width), MAD_TO_SD * float(np.median(np.abs(tested))))
