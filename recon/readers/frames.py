"""From the lines that a file holds to the patterns of its frames."""

from dataclasses import replace
from functools import cache

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.sampling import Pattern, central_block, without_calibration
from recon.scan import Scan

_MOST_PATTERNS = 32


def with_frames(scan: Scan, held: Array) -> Scan:
    """Complete a scan from a (frame, slice, row) table of the lines that are present."""
    warnings, assumptions = list(scan.warnings), list(scan.assumptions)
    counts = held.sum(axis=(1, 2))
    # A changing offset alone can cost a frame one line in each slice.
    if len(held) > 1 and (
        counts[-1] < counts[:-1].min() - scan.slices or (held[-1] != held[-1, 0]).any()
    ):
        warnings.append(f"The last frame ({len(held) - 1}) is incomplete and was left out.")
        held = held[:-1]
    uneven = (held != held[:, :1]).any(axis=(1, 2))
    if uneven.any():
        raise InputError(
            f"In frame {int(np.argmax(uneven))} of {scan.name} the slices hold different lines, so "
            "some are missing. Export the data again, or keep only the whole frames."
        )
    rows = scan.grid.rows

    @cache
    def pattern_of(present: bytes) -> Pattern:
        return without_calibration(np.flatnonzero(np.frombuffer(present, bool)), rows)

    patterns = tuple(pattern_of(frame[0].tobytes()) for frame in held)
    if len(set(patterns)) > _MOST_PATTERNS:
        raise InputError(
            f"The frames of {scan.name} have {len(set(patterns))} different sets of lines; at most "
            f"{_MOST_PATTERNS} are supported. Split the run, or export it again if lines were lost."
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
    result = replace(
        scan, patterns=patterns, warnings=tuple(warnings), assumptions=tuple(assumptions)
    )
    first = np.flatnonzero(held[0, 0])
    if len(first) == len(patterns[0].lines) or scan.load_calibration:
        return result
    # Unmarked central lines calibrate, from the frames that hold them.
    block = central_block(first, rows)
    as_held = tuple(Pattern(tuple(np.flatnonzero(frame[0]).tolist())) for frame in held[:32])
    source = replace(result, patterns=as_held)
    return replace(
        result,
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
    result = replace(scan, patterns=(pattern,) * scan.frames)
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
    return replace(
        result,
        calibration_lines=lines,
        load_calibration=lambda: result.average_lines(np.array(lines), box),
    )
