"""What a file says of how its lines were acquired: the echo train, the slice groups, the timing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.operators.bands import band_phases


@dataclass(frozen=True)
class Ramp:
    """A trapezoidal readout gradient, and when it is sampled. Times are in µs from its start."""

    rise: float
    flat_top: float
    fall: float
    delay: float
    duration: float


@dataclass(frozen=True, eq=False)
class Navigators:
    """Lines without phase encoding, in both polarities.

    `load(frames)` returns (time, slice, coil, navigator, kx), sampled like the imaging lines.
    `is_reversed` and `shots` have one entry for each navigator, in the order of acquisition.
    """

    load: Callable[[Sequence[int]], Array]
    is_reversed: tuple[bool, ...]
    shots: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class EchoTrain:
    """EPI. Every line, of frames and navigators alike, is loaded in the order of its sampling, so
    that `Pattern.reversed_lines` still run backwards.

    `shots` and `echoes` give each row of the grid its shot and its place in that shot's train,
    or −1; None stands for one shot in ascending rows. `echo_spacing` is in seconds.
    """

    ramp: Ramp | None = None
    navigators: Navigators | None = None
    shots: Array | None = None
    echoes: Array | None = None
    echo_spacing: float | None = None


@dataclass(frozen=True)
class Multiband:
    """Slices that are excited together, and so share their samples.

    `groups[g][b]` is the image's slice in band b of excitation g. The CAIPI blips move band b by
    b × `shift` of the encoded field of view, towards higher rows.
    """

    groups: tuple[tuple[int, ...], ...]
    shift: float = 0.0

    @classmethod
    def evenly_spaced(cls, slices: int, factor: int, shift: float = 0.0) -> "Multiband":
        """Each excitation holds slices that lie as far apart as they can."""
        if factor < 1 or slices % factor:
            divisors = ", ".join(str(each) for each in range(1, slices + 1) if slices % each == 0)
            raise InputError(
                f"A multiband factor of {factor} does not divide {slices} slices into groups. "
                f"Give one of {divisors}."
            )
        if not np.isfinite(shift):
            raise InputError(f"The CAIPI shift is {shift}. Give a share of the field of view.")
        count = slices // factor
        return cls(tuple(tuple(range(first, slices, count)) for first in range(count)), shift)

    @property
    def factor(self) -> int:
        return len(self.groups[0])

    def phases(self, rows: int) -> Array:
        """The factor by which each (band, row) of k-space enters the sum over bands."""
        return band_phases(self.factor, self.shift, rows)


@dataclass(frozen=True)
class Timing:
    """In seconds; None where the file does not give it. `slice_times` follow the image's slices,
    from the start of the frame. `phase_sign` is 1 where BIDS would say "j", and −1 for "j-"."""

    echo_time: float | None = None
    slice_times: tuple[float, ...] | None = None
    phase_sign: int | None = None


def sample_positions(ramp: Ramp, samples: int) -> Array:
    """Where the samples of a forward (row 0) and a reversed line lie, in steps of the grid.

    The forward line's window spans the grid, and its middle is at zero.
    """
    total = ramp.rise + ramp.flat_top + ramp.fall
    start, end, whole = _area(ramp, np.array([ramp.delay, ramp.delay + ramp.duration, total]))
    if not (min(ramp.rise, ramp.flat_top, ramp.fall) >= 0 and end > start):
        raise InputError(
            f"The readout is sampled from {ramp.delay:g} to {ramp.delay + ramp.duration:g} µs, "
            f"outside its gradient of {total:g} µs. Check the ramp's timing, or give "
            "`regrid=False`."
        )
    area = _area(ramp, ramp.delay + (np.arange(samples) + 0.5) * ramp.duration / samples)
    return (np.stack([area, whole - area]) - (start + end) / 2) * samples / (end - start)


def _area(ramp: Ramp, times: Array) -> Array:
    rising = times.clip(0, ramp.rise)
    falling = (times - ramp.rise - ramp.flat_top).clip(0, ramp.fall)
    return (
        rising**2 / (2 * ramp.rise or 1)
        + (times - ramp.rise).clip(0, ramp.flat_top)
        + falling
        - falling**2 / (2 * ramp.fall or 1)
    )
