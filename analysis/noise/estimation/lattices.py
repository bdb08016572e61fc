"""The protocols that a scanner can run, as lattices of offsets, and their probabilities.

Skipping lines folds the image every `period` rows: the encoded field of view over the acceleration.
Exciting slices `gap` apart together, or skipping partitions in 3D EPI, folds those slices onto each
other, moved by a `shift`. So all aliases lie at k·gap slices and k·shift + m·period rows.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ammust.arrays import Array

Origin = Literal["option", "sidecar"]
# Shifts are tried in this many steps of the period, which every usual fraction divides.
SHIFT_STEPS = 240
_USUAL_SHIFT_PARTS = (1, 2, 3, 4, 5, 6, 8)
_WHOLE_ACCELERATIONS = (2, 3, 4, 5, 6)
_LARGEST_FRACTIONAL_ACCELERATION = 4.2
_LARGEST_MULTIBAND = 12
# Closer aliases would lie on each other's flanks.
_SHORTEST_PERIOD = 6
# Philips oversamples by about a tenth without saying so. From a third on, 4 would pass for 3.
SILENT_OVERSAMPLING = 1.3
# Scanners offer up to 100% of phase oversampling.
_LARGEST_OVERSAMPLING = 2.0
# Scanners round the number of encoded lines to a multiple of the acceleration.
ROUNDING_ROWS = 0.75
# Of each kind of protocol, the share that takes the round values.
_ROUND_SHARE = 0.7


@dataclass(frozen=True)
class Stated:
    """A figure of the protocol, and where it comes from."""

    value: float
    origin: Origin


@dataclass(frozen=True)
class StatedProtocol:
    """What is known beforehand. `gap` equals `slices` for a single band, and `shift` is the
    user's CAIPI shift, as a share of the full or of the folded field of view."""

    rows: int
    slices: int
    encoded_rows: float
    acceleration: Stated | None = None
    gap: Stated | None = None
    shift: float | None = None
    is_3d: bool = False

    @property
    def period(self) -> float | None:
        return self.encoded_rows / self.acceleration.value if self.acceleration else None

    @property
    def is_accelerated(self) -> bool:
        return self.acceleration is not None and self.acceleration.value > 1

    @property
    def is_multiband(self) -> bool:
        return self.gap is not None and self.gap.value < self.slices

    @property
    def interleave(self) -> int:
        """The longest step between slices acquired in turn: Philips's, the root of their number."""
        return round(math.sqrt(self.gap.value if self.gap else self.slices))


@dataclass(frozen=True)
class Lattice:
    """`gap` is None where nothing folds across slices."""

    period: float
    gap: float | None
    shift: float

    def points(self, rows: int, slices: int) -> list[tuple[int, float]]:
        """The (slices, rows) of all aliases within an image of that size, each pair once."""
        folds = np.arange(-math.ceil(rows / self.period) - 1, math.ceil(rows / self.period) + 1)
        points = [(0, float(each)) for each in folds * self.period if each > 0]
        for band, lag in band_lags(self.gap, slices) if self.gap else ():
            first = band * self.shift % self.period
            points += [(lag, float(each)) for each in first + folds * self.period]
        return [(lag, offset) for lag, offset in points if abs(offset) <= rows - 1]


def band_lags(gap: float, slices: int) -> list[tuple[int, int]]:
    """Each band's number and distance in slices. One that falls between two slices is in both."""
    return [
        (band, lag)
        for band in range(1, slices)
        for lag in sorted({math.floor(band * gap), math.ceil(band * gap)})
        if lag < slices
    ]


def periods_to_try(stated: StatedProtocol) -> Array:
    """Every quarter row, so that the fourth alias is still placed to half a row."""
    shortest = min(stated.encoded_rows / max(_WHOLE_ACCELERATIONS), stated.period or math.inf)
    longest = SILENT_OVERSAMPLING * max(stated.encoded_rows, stated.rows)
    return np.arange(max(4, math.floor(4 * (shortest - ROUNDING_ROWS))), 4 * longest + 1) / 4


def stated_periods(stated: StatedProtocol, periods: Array) -> Array:
    """The probability of each period, if the statement holds. None means no acceleration."""
    period = stated.period or stated.encoded_rows
    is_fact = stated.acceleration is not None and stated.acceleration.origin == "option"
    widest = period * (_LARGEST_OVERSAMPLING if is_fact else SILENT_OVERSAMPLING)
    possible = (periods >= period - ROUNDING_ROWS) & (periods <= widest)
    return _mixed(np.abs(periods - period) <= ROUNDING_ROWS, possible)


def any_periods(stated: StatedProtocol, periods: Array) -> Array:
    """The same for any acceleration."""
    whole = stated.encoded_rows / np.array(_WHOLE_ACCELERATIONS)
    is_whole = (np.abs(periods[:, None] - whole) <= ROUNDING_ROWS).any(axis=1)
    possible = periods >= stated.encoded_rows / _LARGEST_FRACTIONAL_ACCELERATION
    possible &= periods < stated.encoded_rows - ROUNDING_ROWS
    return _mixed(is_whole, possible) * (periods >= _SHORTEST_PERIOD)


def stated_gaps(stated: StatedProtocol) -> dict[float, float]:
    """Empty for a single band. The partitions of 3D EPI may be oversampled."""
    if stated.gap is None or not stated.is_multiband:
        return {}
    gap = round(2 * stated.gap.value) / 2
    gaps = np.arange(gap, gap * SILENT_OVERSAMPLING + 0.5, 0.5) if stated.is_3d else np.array([gap])
    return dict(zip(gaps.tolist(), _mixed(gaps == gap, gaps > 0).tolist(), strict=True))


def any_gaps(slices: int) -> dict[float, float]:
    """Halves serve 3D EPI. No coil tells adjacent slices apart."""
    gaps = np.arange(max(4, math.ceil(2 * slices / _LARGEST_MULTIBAND)), 2 * slices - 1) / 2
    whole = [math.ceil(slices / bands) for bands in range(2, _LARGEST_MULTIBAND + 1)]
    return dict(zip(gaps.tolist(), _mixed(np.isin(gaps, whole), gaps > 0).tolist(), strict=True))


def any_shifts() -> Array:
    steps = np.arange(SHIFT_STEPS)
    is_usual = (steps[:, None] * np.array(_USUAL_SHIFT_PARTS) % SHIFT_STEPS == 0).any(axis=1)
    return _mixed(is_usual, steps >= 0)


def stated_shifts(stated: StatedProtocol, periods: Array) -> Array:
    """As (period, shift). Flips that no sidecar records leave the direction open."""
    if stated.shift is None:
        return np.tile(any_shifts(), (len(periods), 1))
    steps = np.arange(SHIFT_STEPS) / SHIFT_STEPS
    factor = stated.acceleration.value if stated.acceleration else stated.encoded_rows / periods
    fits = np.zeros((len(periods), SHIFT_STEPS), bool)
    for share in (stated.shift, stated.shift * np.reshape(factor, (-1, 1))):
        for apart in (steps - share, steps + share):
            fits |= np.abs(apart - np.round(apart)) * periods[:, None] <= ROUNDING_ROWS
    return fits / fits.sum(axis=1, keepdims=True)


def _mixed(is_round: Array, is_possible: Array) -> Array:
    shares = _ROUND_SHARE * is_round / max(is_round.sum(), 1)
    shares = shares + (1 - _ROUND_SHARE) * is_possible / max(is_possible.sum(), 1)
    return shares / (shares.sum() or 1)
