"""Frames acquired without excitation, which labs append for denoising."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from recon.data.levels import empty_frames, empty_frames_warning
from recon.data.scan import Scan

_FRAMES_AT_A_TIME = 16


def with_empty_frames(scan: Scan) -> Scan:
    """Judged by each frame's most central line, and only against frames of the same lines."""
    energy = {pattern: dict[int, float]() for pattern in set(scan.patterns)}
    for (pattern, _), run in groupby(
        range(scan.frames), lambda at: (scan.patterns[at], at // _FRAMES_AT_A_TIME)
    ):
        frames, line = (
            list(run),
            pattern.indices[[np.abs(pattern.indices - scan.grid.rows // 2).argmin()]],
        )
        values = scan.load(frames, line).reshape(len(frames), -1).astype(complex)
        energy[pattern].update(zip(frames, np.vecdot(values, values).real, strict=True))
    found = tuple(
        sorted(
            list(own)[at]
            for own in energy.values()
            for at in empty_frames(np.array([*own.values()]))
        )
    )
    if not found:
        return scan
    return scan.changed(
        references=replace(scan.references, empty_frames=found),
        warnings=(*scan.warnings, empty_frames_warning(found)),
    )
