"""The k-space grid, and which of its lines a frame holds."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ammust import InputError
from ammust.arrays import Array


@dataclass(frozen=True)
class Grid:
    """The zero-filled k-space matrix, with its centre at index N // 2, and the image cut from it.

    Each readout has `samples` samples, the first of which is column `first_sample`.
    """

    rows: int
    columns: int
    image_rows: int
    image_columns: int
    first_sample: int
    samples: int

    @property
    def sample_indices(self) -> Array:
        return np.arange(self.samples) + self.first_sample


@dataclass(frozen=True)
class Pattern:
    """The rows of the grid that a frame holds, ascending, and those of them read in reverse.

    Where lines are incomplete, `held` has one byte per line and sample: 1 for those acquired.
    A frame is zero at the others.
    """

    lines: tuple[int, ...]
    reversed_lines: tuple[int, ...] = ()
    held: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if len(self.lines) < 2:
            raise InputError(
                f"A frame with {len(self.lines)} phase-encoding lines is not an image. "
                "Check the file, and `axes` or `accelerate` if you gave them."
            )

    @classmethod
    def of_mask(cls, lines: Array, held: Array) -> "Pattern":
        """From a (line, sample) table of what was acquired."""
        used = held.any(axis=1)
        return cls(
            tuple(lines[used].tolist()), held=None if held[used].all() else held[used].tobytes()
        )

    @cached_property
    def indices(self) -> Array:
        return np.array(self.lines)

    @cached_property
    def mask(self) -> Array | None:
        """Which (line, sample) were acquired, or None if the lines are whole."""
        if self.held is None:
            return None
        return np.frombuffer(self.held, bool).reshape(len(self.lines), -1)

    @cached_property
    def step(self) -> int:
        """The acceleration: the usual distance between lines."""
        return int(np.quantile(np.diff(self.lines), 0.5, method="lower"))

    @cached_property
    def is_regular(self) -> bool:
        return self.held is None and bool((np.diff(self.lines) == self.step).all())

    def sample_count(self, samples: int) -> int:
        return len(self.lines) * samples if self.mask is None else int(self.mask.sum())

    def reduction(self, grid: Grid) -> float:
        """The samples of full sampling at the same resolution, over those acquired."""
        full = self.unaccelerated(grid.rows)
        return full.sample_count(grid.samples) / self.sample_count(grid.samples)

    def zero_filled(self, rows: int) -> Array:
        """These lines, continued in their own step to the edges of the grid."""
        before = np.arange(self.lines[0] % self.step, self.lines[0], self.step)
        after = np.arange(self.lines[-1] + self.step, rows, self.step)
        return np.concatenate([before, self.lines, after])

    def unaccelerated(self, rows: int) -> "Pattern":
        """Full sampling at the same resolution. Lines reach as far out as their widest gap."""
        gap = int(np.diff(self.lines).max())
        count = min(self.lines[-1] - self.lines[0] + gap, rows)
        if self.lines[0] < gap and self.lines[-1] + gap >= rows:
            count = rows
        first = int(np.clip(self.lines[0] - gap // 2, 0, rows - count))
        return Pattern(tuple(range(first, first + count)))


EDGE_LINE_ZEROED = "One line at the edge of k-space, far from any acquired line, is taken as zero."


def edge_gap_middle(lines: Array, rows: int, step: int) -> Array:
    """The middle line of the gap across the edges of k-space; none if that is within `step`.

    K-space wraps around, so regular lines can leave a gap of up to 2R − 1 there.
    """
    gap = rows - lines[-1] + lines[0]
    return np.array([(lines[-1] + (gap + 1) // 2) % rows] if gap > step else [], int)


def central_block(lines: Array, rows: int) -> tuple[int, ...]:
    """The run of adjacent lines that holds the centre of k-space."""
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
    return next((tuple(run.tolist()) for run in runs if rows // 2 in run), ())


def without_calibration(lines: Array, rows: int) -> Pattern:
    """The regular lines, where the others only fill in a central block; otherwise all lines."""
    block = central_block(lines, rows)
    outer = np.setdiff1d(lines, block)
    if len(block) > 1 and len(outer) > 2:
        step = int(np.gcd.reduce(np.diff(outer)))
        regular = Pattern(tuple(lines[(lines - outer[0]) % step == 0].tolist()))
        if step > 1 and regular.is_regular:
            return regular
    return Pattern(tuple(lines.tolist()))
