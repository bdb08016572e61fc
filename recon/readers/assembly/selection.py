"""Which lines of a raw file make the series: one echo, and no counter merged unseen."""

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.readers.assembly.header import Encoding
from recon.readers.assembly.lines import (
    CALIBRATION,
    IMAGE,
    NAVIGATOR,
    REVERSED,
    SINGLE_BAND,
    LineFile,
    ranks,
)
from recon.readers.layout import FRAME_COUNTERS, Layout


def echoes_in(file: LineFile) -> Array:
    return np.unique(file.table["echo"][file.having(IMAGE)])


def check_echo(name: str, count: int, echo: int | None) -> None:
    if echo is None and count > 1:
        raise InputError(
            f"{name} holds {count} echoes (contrasts), and each is a series of its own. Choose one "
            f"with `echo`, from 1 to {count}."
        )
    if echo is not None and echo > count:
        raise InputError(f"{name} has no echo {echo}: it holds {count}. Check `echo`.")


def keep_echo(file: LineFile, echo: int | None) -> None:
    """Retires the lines of other echoes. Navigators and references stay if only they have any."""
    echoes, role = echoes_in(file), file.table["role"]
    check_echo(file.path.name, len(echoes), echo)
    chosen, kinds = echoes[(echo or 1) - 1], role & ~np.uint8(REVERSED)
    for kind in np.unique(kinds).tolist():
        if kind & (IMAGE | CALIBRATION | SINGLE_BAND | NAVIGATOR):
            held = file.table["echo"][kinds == kind]
            kept = chosen if kind & IMAGE or chosen in held else held.min()
            role[(kinds == kind) & (file.table["echo"] != kept)] = 0


def image_from_calibration(file: LineFile) -> None:
    """Makes one frame of the calibration lines, for a file that holds nothing else."""
    table, role = file.table, file.table["role"]
    numbers = np.flatnonzero(file.having(CALIBRATION) & ~file.having(NAVIGATOR))
    if not len(numbers):
        raise InputError(
            f"{file.path.name} holds only noise, or no lines at all. Give the imaging run; a noise "
            "scan goes with `noise`."
        )
    lines = table[numbers]
    keys = (lines["echo"].astype(int) << 16 | lines["slice"]) << 16 | lines["line"]
    first = numbers[ranks(keys) == 0]
    role[numbers] &= REVERSED
    role[first] |= IMAGE
    role[file.having(NAVIGATOR)] &= NAVIGATOR | REVERSED
    for counter in ("repetition", *FRAME_COUNTERS):
        table[counter] = 0
    file.warnings.append(
        "The file holds only calibration lines. They are taken as one frame, whose resolution "
        "along the phase encoding is theirs."
    )


def refuse_unsupported(file: LineFile, imaging: Array, encoding: Encoding, layout: Layout) -> None:
    name, kind = file.path.name, None
    if encoding.trajectory not in ("cartesian", "epi"):
        kind = f"a non-Cartesian acquisition ({encoding.trajectory})"
    elif encoding.partitions > 1 or np.ptp(file.table["partition"][imaging]):
        kind = "a 3D acquisition"
    if kind:
        raise InputError(f"{name} is {kind}, which is not supported. Give a 2D Cartesian one.")
    varying = [each for each in FRAME_COUNTERS if np.ptp(file.table[each][imaging])]
    if len(varying) > 1:
        raise InputError(
            f"{name} has several {'s and several '.join(varying)}s, which is not supported. "
            f"Export one {varying[-1]} at a time."
        )
    if varying and varying[0] != layout.as_frames:
        raise InputError(
            f"{name} has several {varying[0]}s, which are never merged. Make a frame of each with "
            f"`as_frames={varying[0]}`, or export one {varying[0]} at a time."
        )


def frames_of(file: LineFile, imaging: Array, layout: Layout) -> Array:
    """The frame of each imaging line."""
    keys = file.table["repetition"][imaging].astype(np.uint32)
    repetitions = np.flatnonzero(np.bincount(keys))
    if np.ptp(repetitions) >= len(repetitions):
        file.warnings.append(
            "Some repetitions are missing, so the frames may be unevenly spaced in time."
        )
    if layout.as_frames:
        keys = keys << 16 | file.table[layout.as_frames][imaging]
        file.assumptions.append(f"Each {layout.as_frames} of each repetition is a frame.")
    return np.searchsorted(np.unique(keys), keys)


def line_table(
    file: LineFile, shape: tuple[int, int, int], places: tuple[Array, ...], imaging: Array
) -> Array:
    """The number of the line at each (frame, excitation, row), or −1."""
    name = file.path.name
    if np.prod(shape, dtype=float) > 256 * len(imaging):
        raise InputError(
            f"The counters of {name} claim {shape[0]} frames of {shape[1]} slices, far more than "
            f"its {len(imaging)} lines can fill. Copy or export the file again."
        )
    numbers = np.full(shape, -1, np.int32)
    np.maximum.at(numbers, places, imaging.astype(np.int32))
    repeated = np.flatnonzero(numbers[places] != imaging)
    # More than this are whole images under one counter, and not lines acquired again.
    if len(repeated) > len(imaging) // 10:
        raise InputError(
            f"{name} holds {len(repeated)} of its {len(imaging)} lines more than once in the same "
            "frame and slice, so its counters do not describe it. Give its loops, outermost first, "
            "as in `line_order=time,slice=3,y=64`."
        )
    if len(repeated):
        frame, _, row = (each[repeated[0]] for each in places)
        repeats = "1 line is" if len(repeated) == 1 else f"{len(repeated)} lines are"
        file.warnings.append(
            f"{repeats} repeated, first in row {row} of frame {frame}. The last acquisition is "
            "used."
        )
    return numbers
