"""Where the samples themselves put the centre of k-space."""

from typing import NamedTuple

import numpy as np

from ammust.arrays import Array
from recon.readers.assembly.lines import REVERSED, SHAPE, LineFile

_MOST_LINES = 512
# An object's central line has hundreds of times the median's energy. Noise and spokes have none.
_DECISIVE = 8


class EchoPeak(NamedTuple):
    """A line counter, and a place among the kept samples of a forward line. `step` is the usual
    distance between lines."""

    line: int
    sample: int
    step: int


def first_image(file: LineFile, numbers: Array) -> Array:
    """Of these lines, those of one central slice and one repetition, in the order of time."""
    table = file.table
    slices = np.unique(table["slice"][numbers])
    own = numbers[table["slice"][numbers] == slices[len(slices) // 2]]
    # The middle of the run, since frames at either end may lack signal.
    middle = table[own[len(own) // 2]]
    alike = table[own][["repetition", *SHAPE]] == middle[["repetition", *SHAPE]]
    return own[alike][:_MOST_LINES]


def echo_peak(file: LineFile, numbers: Array) -> EchoPeak | None:
    """None where no line stands out."""
    numbers = first_image(file, numbers)
    counters = file.table["line"][numbers].astype(int)
    power = (np.abs(file.samples(numbers)).astype(float) ** 2).sum(axis=0)
    if len(np.unique(counters)) < 4 or not power.size:
        return None
    backwards = file.table["role"][numbers] & REVERSED > 0
    power[backwards] = power[backwards, ::-1]
    # Clipped, so that a spike of one sample cannot pass for the echo.
    second = np.sort(power, axis=1)[:, -2:][:, :1]
    power = np.minimum(power, 4 * second)
    energy = power.sum(axis=1)
    if not energy.max() > _DECISIVE * np.median(energy):
        return None
    step = int(np.median(np.diff(np.unique(counters))))
    return EchoPeak(int(counters[energy.argmax()]), int(power.sum(axis=0).argmax()), step)


def is_far(claimed: int, found: int, size: int, step: int = 1) -> bool:
    """Field gradients move an echo by a few places, which changes only the image's phase."""
    return abs(claimed - found) > max(3, size // 20) + step - 1
