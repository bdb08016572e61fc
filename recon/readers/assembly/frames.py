"""From the lines that a file holds to the patterns of its frames."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.sampling import Pattern, central_block, without_calibration
from recon.data.scan import Scan

_MOST_PATTERNS = 32
# The share of a slice's lines that may be lost and taken as zero.
_MOST_LOST = 0.1


def _lines_in(present: bytes) -> Array:
    return np.flatnonzero(np.frombuffer(present, bool))


def _is_unfinished(held: Array) -> bool:
    """Whether the last frame stops short. It may differ from the others by its offset alone."""
    last, before = held[-1], held[:-1].max(axis=1)
    if (last != last[0]).any() or last[0].sum() < 2:
        return True
    if (before == last[0]).all(axis=1).any():
        return False
    rows = held.shape[2]
    own, previous = (
        without_calibration(np.flatnonzero(each), rows) for each in (last[0], before[-1])
    )
    # A changing offset can cost a frame one line.
    return set(own.lines) < set(previous.lines) or len(own.lines) < len(previous.lines) - 1


def _expected_lines(name: str, held: Array, warnings: list[str]) -> Array:
    """The (frame, row) that should be present, where a few of them were lost."""
    expected = held.max(axis=1)
    as_bytes = np.ascontiguousarray(expected).view(f"V{expected[0].nbytes}").ravel()
    _, firsts, counts = np.unique(as_bytes, return_index=True, return_counts=True)
    kinds = expected[firsts]
    usual = kinds[np.lexsort((kinds.sum(axis=1), counts))[-1]]
    allowed = max(1, int(_MOST_LOST * usual.sum()))
    expected[(expected <= usual).all(axis=1) & ((usual & ~expected).sum(axis=1) <= allowed)] = usual
    lost = expected.sum(axis=1)[:, None] - held.sum(axis=2)
    if (lost > allowed).any():
        raise InputError(
            f"In frame {np.argwhere(lost > allowed)[0, 0]} of {name} the slices hold different "
            "lines, so many are missing. Export the data again, or keep only the whole frames."
        )
    if lost.any():
        frame, place = np.argwhere(lost)[0]
        row = np.argmax(expected[frame] & ~held[frame, place])
        missing = "1 line is" if lost.sum() == 1 else f"{lost.sum()} lines are"
        warnings.append(
            f"{missing} missing from {lost.any(axis=1).sum()} of the frames, first in row {row} of "
            f"slice {place} in frame {frame}. Zeros are used instead, which the noise statistics "
            "do not allow for."
        )
    return expected


def with_frames(
    scan: Scan, held: Array, is_reversed: Array | None = None, has_calibration: bool = False
) -> Scan:
    """Complete a scan from (frame, slice, row) tables of the lines that are present and reversed.

    Without other calibration, central lines between the regular ones calibrate, but not in EPI
    or multiband, where they are not plain lines of one slice.
    """
    warnings, assumptions = list(scan.warnings), list(scan.assumptions)
    if len(held) > 1 and held[-2].any(axis=0).sum() > 1 and _is_unfinished(held):
        warnings.append(f"The last frame ({len(held) - 1}) is incomplete and was left out.")
        held = held[:-1]
    expected, rows = _expected_lines(scan.name, held, warnings), scan.grid.rows
    backwards = np.zeros_like(expected)
    if is_reversed is not None:
        backwards = is_reversed[: len(held)].max(axis=1)
        if (held & (is_reversed[: len(held)] != backwards[:, None])).any():
            raise InputError(
                f"The slices of {scan.name} differ in which lines are reversed, which is not "
                "supported. Export one slice at a time."
            )
        # A line that all slices lost keeps the polarity that it has in other frames.
        backwards |= expected & ~held.any(axis=1) & backwards.any(axis=0)

    @cache
    def pattern_of(present: bytes, reverses: bytes) -> Pattern:
        pattern = without_calibration(_lines_in(present), rows)
        kept = np.intersect1d(_lines_in(reverses), pattern.indices)
        return replace(pattern, reversed_lines=tuple(kept.tolist()))

    patterns = tuple(
        pattern_of(present.tobytes(), reverses.tobytes())
        for present, reverses in zip(expected, backwards, strict=True)
    )
    if len(set(patterns)) > _MOST_PATTERNS:
        raise InputError(
            f"The frames of {scan.name} have {len(set(patterns))} different sets of lines; at most "
            f"{_MOST_PATTERNS} are supported. Split the run, or export it again if lines were lost."
        )
    usual = set(Counter(patterns).most_common(1)[0][0].lines)
    if short := [at for at, each in enumerate(patterns) if set(each.lines) < usual]:
        warnings.append(
            f"Many lines that the others have are missing in {len(short)} of the frames, first in "
            f"frame {short[0]}. The reconstruction uses the rest."
        )
    if irregular := sum(not pattern.is_regular for pattern in patterns):
        warnings.append(
            f"The lines of {irregular} of {len(patterns)} frames are not evenly spaced."
        )
    if len(set(patterns)) > 1:
        assumptions.append(
            f"The sampled lines change between frames ({len(set(patterns))} patterns). Each has "
            "its own chain. The maps hold over the whole series, in which the correlations of "
            "single frames can cancel."
        )
    result = scan.changed(
        patterns=patterns, warnings=tuple(warnings), assumptions=tuple(assumptions)
    )
    first = np.flatnonzero(expected[0])
    if len(first) == len(patterns[0].lines) or has_calibration:
        return result
    if is_reversed is not None or scan.multiband:
        note = "Central lines between the regular ones are left out: give them as a reference scan."
        return result.changed(warnings=(*warnings, note))
    # Unmarked central lines calibrate, from the frames that hold them.
    block = central_block(first, rows)
    as_held = tuple(Pattern(tuple(np.flatnonzero(frame).tolist())) for frame in expected[:32])
    source = result.changed(patterns=as_held)
    return result.changed(
        calibration_lines=block,
        load_calibration=lambda: source.average_lines(np.array(block)),
        assumptions=(
            *assumptions,
            f"The {len(block)} adjacent central lines are calibration lines.",
        ),
    )


def with_mask(scan: Scan, held: Array) -> Scan:
    """Complete a scan whose frames all hold the same (row, sample) mask of incomplete lines."""
    grid, pattern = scan.grid, Pattern.of_mask(np.arange(scan.grid.rows), held)
    result = scan.changed(patterns=(pattern,) * scan.frames)
    for frame in range(scan.frames):
        if (scan.checked_load([frame], np.arange(grid.rows))[0].any(axis=1) != held).mean() > 0.01:
            raise InputError(
                f"{scan.name} is undersampled in two directions, with a mask that changes between "
                "frames or slices. That is not supported: give each mask's data by itself."
            )
    # The largest complete box around the centre calibrates.
    distances = np.abs(grid.sample_indices - grid.columns // 2 + 0.25)
    boxes = [distances < half for half in range(2, grid.columns // 2)]
    blocks = [central_block(np.flatnonzero(held[:, box].all(axis=1)), grid.rows) for box in boxes]
    box, block = max(
        zip(boxes, blocks, strict=True), key=lambda each: min(each[0].sum(), len(each[1]))
    )
    lines = block or (grid.rows // 2,)
    return result.changed(
        calibration_lines=lines,
        load_calibration=lambda: result.average_lines(np.array(lines), box),
    )
