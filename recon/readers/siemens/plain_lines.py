"""Whether lines that no header describes form one Cartesian image, as they are counted."""

from itertools import pairwise

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import ndimage
from recon.data.scan import Scan
from recon.readers.arrays.bare import check_kspace
from recon.readers.layout import Layout

_FEWEST_ROWS = 16
# Edges correlate with those one repeat away above this; in plain images, by about 0.1.
_REPEATS = 0.3


def check_plain(scan: Scan, layout: Layout) -> list[str]:
    """Asks for the option that is missing, or returns any warnings."""
    name, pattern, backwards = scan.name, scan.patterns[0], list(scan.patterns[0].reversed_lines)
    frame = scan.checked_load([0], np.arange(scan.grid.rows))[0].astype(complex)
    frame[:, :, backwards] = frame[:, :, backwards, ::-1]
    lines = frame[np.argmax(np.abs(frame).max(axis=(1, 2, 3)))][:, pattern.indices]
    if not lines.any():
        raise InputError(f"{name} holds only zeros. Check the file.")
    count = len(pattern.lines)
    if not layout.line_order:
        remedy = f"If they are one image in ascending order, give `line_order=y={count}`."
        if not scan.echo_train and (period := _inner_loop(lines)):
            raise InputError(
                f"The {count} lines of {name} come in groups of {period}, as if of several echoes, "
                f"slices or segments. Say which, as in `line_order=y,echo={period}`. {remedy}"
            )
        if _has_several_centres(lines):
            raise InputError(
                f"The {count} lines of {name} cross the centre of k-space several times. If they "
                f"are slices or frames, say so, as in `line_order=time,slice=3,y=64`. {remedy}"
            )
    domain = "kspace" if layout.line_order else None
    warnings = check_kspace(name, frame, np.ones(scan.grid.samples, bool), domain)
    if scan.echo_train and scan.echo_train.ramp is None:
        warnings.append(
            "The samples are taken as evenly spaced. Give `ramp` if ramps were sampled."
        )
    return warnings


def _has_several_centres(lines: Array) -> bool:
    """Whether strong lines of (coil, line, sample) lie far apart, with weak ones between."""
    energy = (np.abs(lines) ** 2).sum(axis=(0, 2))
    strong = np.flatnonzero(energy > 0.1 * energy.max())
    return any(
        after - before > 12 and np.median(energy[before:after]) < 0.02 * energy.max()
        for before, after in pairwise(strong)
    )


def _inner_loop(lines: Array) -> int | None:
    """How many images take turns line by line. Read as one, they repeat along its rows."""
    image = np.linalg.norm(np.fft.ifft2(lines), axis=0)
    edges, rows = ndimage.gaussian_filter(image, 1.5, order=(1, 0), mode="wrap"), len(image)
    likeness = {
        count: np.vdot(edges, np.roll(edges, rows // count, axis=0))
        for count in range(2, rows // _FEWEST_ROWS + 1)
        if rows % count == 0
    }
    least = _REPEATS * np.vdot(edges, edges)
    return max((count for count, each in likeness.items() if each > least), default=None)
