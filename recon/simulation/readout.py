"""How a simulated run samples its lines: plain Cartesian readouts, or trains of EPI echoes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ammust.arrays import Array
from ammust.operators.fourier import centred_fft
from ammust.operators.sampling import central_indices
from recon.data.acquisition import Ramp
from recon.data.sampling import Grid

DWELL_US = 2.5
# Shares of the sampled time: the rise of the gradient, and the part of it before sampling starts.
_RISE, _DELAY = 0.25, 0.05
# The linear part of a ghost, from the centre of the image to its edge, over its constant part.
_GHOST_SLOPE = 1.5


def cartesian_samples(profiles: Array, grid: Grid) -> Array:
    """Evenly spaced samples of (..., image column)."""
    wide = np.zeros((*profiles.shape[:-1], grid.columns), complex)
    wide[..., central_indices(grid.image_columns, grid.columns)] = profiles
    return centred_fft(wide, [-1])


@dataclass(frozen=True, eq=False)
class Train:
    """The readouts of one excitation, shot after shot. Each array has one entry per readout."""

    rows: Array
    shots: Array
    echoes: Array
    is_navigator: Array
    is_reversed: Array

    @classmethod
    def cartesian(cls, lines: Array) -> "Train":
        none = np.zeros(len(lines), int)
        return cls(lines, none, none, none > 0, none > 0)

    @classmethod
    def echo_planar(cls, lines: Array, centre: int, shots: int, navigators: int) -> "Train":
        """Interleaved shots. Navigators come first, and the first imaging line runs forwards."""
        rows = [np.append([centre] * navigators, lines[shot::shots]) for shot in range(shots)]
        echoes = np.concatenate([np.arange(len(each)) for each in rows])
        return cls(
            np.concatenate(rows).astype(int),
            np.repeat(np.arange(shots), [len(each) for each in rows]),
            echoes,
            echoes < navigators,
            (echoes - navigators) % 2 == 1,
        )


@dataclass(frozen=True)
class EpiReadout:
    """Sums the object's Fourier transform at the places that the gradient really reaches."""

    grid: Grid
    samples_ramps: bool

    @cached_property
    def ramp(self) -> Ramp:
        """In whole microseconds, as a header holds them, and sampled symmetrically."""
        duration = self.grid.samples * DWELL_US
        rise = round(_RISE * duration)
        delay = round(_DELAY * duration) if self.samples_ramps else rise
        return Ramp(rise, np.ceil(duration) + 2 * (delay - rise), rise, delay, duration)

    @property
    def echo_spacing(self) -> float:
        return 1e-6 * (self.ramp.rise + self.ramp.flat_top + self.ramp.fall)

    def _area(self, times: Array) -> Array:
        """Under a gradient of height one: a sum of four ramps, which start at its corners."""
        ramp = self.ramp
        corners = np.cumsum([0, ramp.rise, ramp.flat_top, ramp.fall])
        slopes = 1 / np.array([ramp.rise, -ramp.rise, -ramp.fall, ramp.fall])
        return (times[:, None] - corners).clip(0) ** 2 @ slopes / 2

    @cached_property
    def positions(self) -> Array:
        """Of a forward line's samples, in columns of the grid, each at the middle of its dwell.

        The sampled time spans the grid, and is centred on k = 0.
        """
        area = self._area(self.ramp.delay + DWELL_US / 2 * np.arange(2 * self.grid.samples + 1))
        return self.grid.columns * ((area[1::2] - area[0]) / (area[-1] - area[0]) - 0.5)

    def samples(self, profiles: Array, is_reversed: Array, ghosts: Array) -> Array:
        """From (excitation, coil, readout, image column), with one ghost for each excitation."""
        grid = self.grid
        columns = np.arange(grid.image_columns) - grid.image_columns // 2
        result = np.empty((*profiles.shape[:-1], grid.samples), np.complex64)
        for sign, chosen in ((1, ~is_reversed), (-1, is_reversed)):
            turns = np.outer(columns, sign * self.positions) / grid.columns
            transform = np.exp(-2j * np.pi * turns) / np.sqrt(grid.columns)
            for own, ghost, target in zip(profiles, ghosts, result, strict=True):
                error = sign * ghost / 2 * (1 + _GHOST_SLOPE * 2 * columns / grid.image_columns)
                matrix = (np.exp(1j * error)[:, None] * transform).astype(np.complex64)
                target[:, chosen] = own[:, chosen].astype(np.complex64) @ matrix
        return result
