"""What the user says of a file whose header does not."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ammust import InputError
from recon.data.acquisition import Ramp

FRAME_COUNTERS = ("average", "phase", "set")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How the lines of a file were acquired. What is given here overrides the header.

    `multiband` slices are excited together, and the CAIPI blips move each band by `caipi_shift`
    of the encoded field of view (a number, or text such as "1/3"). `echo` and `measurement`
    choose one of several, from 1. `as_frames` makes frames of the "average", "phase" or "set"
    counter. `line_order` gives the loops of a file without counters, outermost first, as in
    "time,slice=3,y=64".

    For EPI, `reversed_lines` is "odd", "even", "none" or a variable of the file, and `flipped`
    says whether those lines have been turned round already. `shots` is a count or a variable,
    and `navigators` a variable. `ramp` is the rise time, flat top, sampling delay and sampling
    duration in µs. `echo_spacing` and `echo_time` are in seconds. `shifted_reference` says whether
    a multiband reference carries the CAIPI shift already.
    """

    multiband: int | None = None
    caipi_shift: str | float | None = None
    echo: int | None = None
    measurement: int | None = None
    as_frames: str | None = None
    line_order: str | None = None
    reversed_lines: str | None = None
    flipped: bool | None = None
    shots: str | int | None = None
    navigators: str | None = None
    ramp: str | Sequence[float] | None = None
    echo_spacing: float | None = None
    echo_time: float | None = None
    shifted_reference: bool | None = None

    def __post_init__(self) -> None:
        for name in ("multiband", "echo", "measurement"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise InputError(f"`{name}` is a whole number from 1, not {value}.")
        for name in ("echo_spacing", "echo_time"):
            if (value := getattr(self, name)) is not None and not 0 < value < 1:
                raise InputError(f"`{name}` is in seconds, between 0 and 1, not {value}.")
        if self.as_frames not in (None, *FRAME_COUNTERS):
            raise InputError(f"`as_frames` is average, phase or set, not {self.as_frames!r}.")
        if self.caipi_shift is not None:
            parse_shift(self.caipi_shift)

    @property
    def shift(self) -> float | None:
        return None if self.caipi_shift is None else parse_shift(self.caipi_shift)

    def ramp_from(self, variables: Mapping[str, Callable[[], Any]]) -> Ramp | None:
        """The given ramp, whose times may be named after variables that hold one number."""
        if self.ramp is None:
            return None
        words = self.ramp.replace(",", " ").split() if isinstance(self.ramp, str) else self.ramp
        try:
            rise, flat_top, delay, duration = (
                float(np.real(variables[each]()).item() if each in variables else each)
                for each in map(str, words)
            )
        except ValueError:
            raise InputError(
                "`ramp` takes the rise time, flat top, sampling delay and sampling duration in µs, "
                f"as four numbers or variables of the file, not {self.ramp!r}."
            ) from None
        return Ramp(rise, flat_top, rise, delay, duration)

    def refuse(self, names: Sequence[str], reason: str) -> None:
        """For settings that mean nothing to the file at hand, and so must not pass unnoticed."""
        if given := [f"`{name}`" for name in names if getattr(self, name) is not None]:
            raise InputError(f"{reason} Leave out {' and '.join(given)}.")


def parse_shift(shift: str | float) -> float:
    """A CAIPI shift as a share of the field of view, from a number or text such as "-1/3"."""
    try:
        top, _, bottom = str(shift).replace("−", "-").partition("/")
        value = float(Fraction(int(top), int(bottom))) if bottom else float(top)
    except (ValueError, ArithmeticError):
        value = math.nan
    if not abs(value) < 1:
        raise InputError(
            "`caipi_shift` is a share of the field of view between −1 and 1, such as 1/3 or 0, "
            f"not {shift!r}."
        )
    return value
