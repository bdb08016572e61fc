"""Which lines of a raw file run backwards: by its flags, the user's word and their profiles."""

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.readers.assembly.echo_peak import first_image
from recon.readers.assembly.lines import (
    CALIBRATION,
    IMAGE,
    NAVIGATOR,
    REVERSED,
    SINGLE_BAND,
    LineFile,
)
from recon.readers.assembly.placement import encoding_of
from recon.readers.assembly.polarity import agreement
from recon.readers.layout import Layout

_REFERENCE = CALIBRATION | SINGLE_BAND
# In radians per voxel. A smaller slope of the ghost's phase does not show its sign.
_CLEAR_SLOPE = 0.01


def mark_reversed(file: LineFile, which: str) -> None:
    """A reference scan keeps its own flags. Without any, it is marked alike if it is EPI."""
    if which not in ("odd", "even", "none"):
        raise InputError(f"For a raw file, `reversed_lines` is odd, even or none, not {which!r}.")
    role = file.table["role"]
    of_reference = file.having(_REFERENCE) & ~file.having(IMAGE)
    scans = [np.flatnonzero(file.having(IMAGE | NAVIGATOR) & ~of_reference)]
    if which == "none" or _is_unmarked_epi(file, np.flatnonzero(of_reference)):
        scans.append(np.flatnonzero(of_reference))
    for numbers in filter(len, scans):
        role[numbers] &= ~np.uint8(REVERSED)
        if which != "none":
            role[numbers[_echo_numbers(file.table[numbers]) % 2 == (which == "odd")]] |= REVERSED


def _is_unmarked_epi(file: LineFile, numbers: Array) -> bool:
    role = file.table["role"][numbers]
    if not len(lines := numbers[role & NAVIGATOR == 0]) or (role & REVERSED).any():
        return False
    lines = first_image(file, lines)
    return bool((role & NAVIGATOR).any()) or _run_alike(file, lines[::2], lines[1::2]) is False


def _echo_numbers(lines: Array) -> Array:
    """Each line's place in its train, from 0 at the first imaging line."""
    loops, is_navigator = lines[["slice", "repetition", "echo"]], lines["role"] & NAVIGATOR > 0
    steps = np.diff(lines["line"].astype(int)) * ~(is_navigator[1:] | is_navigator[:-1])
    turns_back = steps * np.sign(steps).sum() < 0
    starts = np.r_[
        True, (loops[1:] != loops[:-1]) | (is_navigator[1:] & ~is_navigator[:-1]) | turns_back
    ]
    train = np.cumsum(starts) - 1
    first = np.flatnonzero(starts) + np.bincount(train, is_navigator).astype(int)
    return np.arange(len(lines)) - first[train]


def _run_alike(file: LineFile, first: Array, second: Array) -> bool | None:
    if min(len(first), len(second)) < 4:
        return None
    one, other = file.samples(first), file.samples(second)
    return agreement(one, other) if one.shape[::2] == other.shape[::2] and one.size else None


def _by_polarity(file: LineFile, numbers: Array) -> tuple[Array, Array]:
    backwards = file.table["role"][numbers] & REVERSED > 0
    return numbers[~backwards], numbers[backwards]


def check_directions(file: LineFile, imaging: Array, layout: Layout) -> None:
    """Every other line of EPI is a mirror image, unless a converter has turned it round."""
    name, lines = file.path.name, first_image(file, imaging)
    if layout.reversed_lines == "none":
        return
    is_unmarked = not (file.table["role"][imaging] & REVERSED).any()
    if is_unmarked:
        odd = _echo_numbers(file.table[lines]) % 2 == 1
        alike = _run_alike(file, lines[~odd], lines[odd])
        is_epi = encoding_of(file, imaging).trajectory == "epi"
        if alike is False or (is_epi and alike is None and layout.flipped is None):
            raise InputError(
                f"Every other line of {name} runs backwards, as in EPI, but none is marked so. "
                "Give `reversed_lines=odd` or even; and `flipped=True` if they are turned round "
                "already."
            )
        if not is_epi:
            return
        mark_reversed(file, "odd")
        file.assumptions.append(
            "The run is EPI, but flags no line. Every other one is taken as reversed."
        )
    if layout.flipped is None and _run_alike(file, *_by_polarity(file, lines)):
        file.is_flipped = True
        file.assumptions.append("By their profiles, the reversed lines are turned round already.")
    if is_unmarked:
        _match_navigators(file, lines)
    elif not file.is_flipped:
        _match_reference(file, lines, layout)


def _ghost_slope(file: LineFile, numbers: Array) -> float:
    """How far the echoes of the two polarities lie apart, as a phase per voxel."""
    turns = []
    for own, order in zip(_by_polarity(file, numbers), (1, -1), strict=True):
        profiles = (
            np.fft.ifft(file.samples(own)[..., ::order].astype(complex))
            if len(own)
            else np.zeros(2)
        )
        turns.append(np.vdot(profiles[..., :-1], profiles[..., 1:]))
    return float(np.angle(turns[1] * turns[0].conj()))


def _match_navigators(file: LineFile, lines: Array) -> None:
    """Unflagged navigators would double the ghost if their polarities were taken the wrong way."""
    navigators = np.flatnonzero(file.having(NAVIGATOR))
    own = navigators[file.table["role"][navigators] & _REFERENCE == 0]
    if not len(own):
        return
    slopes = _ghost_slope(file, first_image(file, own)), _ghost_slope(file, lines)
    if min(map(abs, slopes)) < _CLEAR_SLOPE:
        file.table["role"][navigators] = 0
    elif slopes[0] * slopes[1] < 0:
        file.table["role"][navigators] ^= REVERSED


def _match_reference(file: LineFile, lines: Array, layout: Layout) -> None:
    """Swapping the polarities mirrors the image along the readout."""
    reference = np.flatnonzero(file.having(_REFERENCE) & ~file.having(IMAGE | NAVIGATOR | REVERSED))
    forward = _by_polarity(file, lines)[0]
    if len(reference) and _run_alike(file, forward, first_image(file, reference)) is False:
        raise InputError(
            f"The lines of {file.path.name} that are marked as forward run against those of its "
            "reference scan, so the two would be mirror images. Say which are reversed, with "
            "`reversed_lines=odd` or even."
        )
    if layout.reversed_lines:
        file.warnings.append(
            "The data cannot confirm `reversed_lines`: the other choice gives the mirror image "
            "along the readout. Check left against right."
        )
