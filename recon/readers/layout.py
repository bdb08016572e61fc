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

    Parameters
    ----------
    multiband : int, optional
        Slices that were excited together.
    caipi_shift : float or str, optional
        The shift from band to band, as a share of the encoded field of view, such as "1/3".
    echo, measurement : int, optional
        Which of several to read, from 1.
    as_frames : {"average", "phase", "set"}, optional
        Make frames of this counter.
    line_order : str, optional
        The loops of a file without counters, outermost first, as in "time,slice=3,y=64".
    reversed_lines : str, optional
        The EPI echoes that were read backwards: "odd", "even", "none" or a variable of the file.
    flipped : bool, optional
        Whether those lines have been turned round already.
    shots : int or str, optional
        Interleaved shots, or a variable with each line's shot.
    navigators : str, optional
        The variable that holds the navigators.
    ramp : sequence of 4 float or str, optional
        Rise time, flat top, sampling delay and sampling duration, in µs.
    echo_spacing, echo_time : float, optional
        In seconds.
    shifted_reference : bool, optional
        Whether a multiband reference scan carries the CAIPI shift already.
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
        """`caipi_shift` as a number, or None."""
        return None if self.caipi_shift is None else parse_shift(self.caipi_shift)

    def ramp_from(self, variables: Mapping[str, Callable[[], Any]]) -> Ramp | None:
        """The given ramp, whose times may be named after variables of the file.

        Parameters
        ----------
        variables : mapping
            For each variable's name, a function that reads it.

        Returns
        -------
        Ramp or None
            None if no ramp was given.
        """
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
        """Raise `InputError` for settings that were given, and that mean nothing to the file at
        hand.

        Parameters
        ----------
        names : sequence of str
            Those settings.
        reason : str
            Why, as a sentence of the message.
        """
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
