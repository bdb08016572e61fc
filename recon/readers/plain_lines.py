"""Whether lines that no header describes form one Cartesian image in the order of their counters."""

from itertools import pairwise

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.readers.bare import check_kspace
from recon.readers.layout import Layout
from recon.readers.polarity import alternates
from recon.scan import Scan

_LONGEST_INNER_LOOP = 128


def check_plain(scan: Scan, layout: Layout) -> list[str]:
    """Asks for the option that is missing, or returns any warnings."""
    name, pattern, backwards = scan.name, scan.patterns[0], list(scan.patterns[0].reversed_lines)
    frame = scan.checked_load([0], np.arange(scan.grid.rows))[0].astype(complex)
    frame[:, :, backwards] = frame[:, :, backwards, ::-1]
    lines = frame[np.argmax(np.abs(frame).max(axis=(1, 2, 3)))][:, pattern.indices]
    if not lines.any():
        raise InputError(f"{name} holds only zeros. Check the file.")
    if not layout.reversed_lines and not scan.echo_train and alternates(lines):
        raise InputError(
            f"Every other line of {name} runs backwards, as in EPI, but none is marked so. Give "
            "--reversed-lines odd or even, and --ramp if the ramps were sampled."
        )
    count = len(pattern.lines)
    if not layout.line_order:
        remedy = f"If they are one image in ascending order, give --line-order y={count}."
        if not scan.echo_train and (period := _inner_loop(lines)):
            raise InputError(
                f"The {count} lines of {name} come in groups of {period}, as if of several echoes "
                f"or slices. Say which, as in --line-order y,echo={period}. {remedy}"
            )
        if _has_several_centres(lines):
            raise InputError(
                f"The {count} lines of {name} cross the centre of k-space several times. If they "
                f"are slices or frames, say so, as in --line-order time,slice=3,y=64. {remedy}"
            )
    domain = "kspace" if layout.line_order else None
    warnings = check_kspace(name, frame, np.ones(scan.grid.samples, bool), domain)
    if scan.echo_train and scan.echo_train.ramp is None:
        warnings.append(
            "The samples are taken as evenly spaced. Give --ramp if ramps were sampled."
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
    """The period with which the step from line to line repeats, in strength or in likeness."""
    norms = np.linalg.norm(lines, axis=(0, 2)).clip(1e-30)
    likeness = (
        np.abs((lines[:, 1:] * lines[:, :-1].conj()).sum(axis=(0, 2))) / norms[1:] / norms[:-1]
    )
    steps, count = np.stack([np.diff(np.log(norms)), likeness]), len(norms)
    steps -= steps.mean(axis=1, keepdims=True)
    explained = {}
    for period in range(2, min(count // 12, _LONGEST_INNER_LOOP) + 1):
        if count % period == 0:
            groups = np.pad(steps, [(0, 0), (0, 1)]).reshape(2, -1, period)
            shares = (groups.mean(axis=1) ** 2).mean(axis=1) / (steps**2).mean(axis=1).clip(1e-4)
            explained[period] = shares.max()
    # Multiples of the period explain as much.
    best = max(explained.values(), default=0)
    return next((each for each, share in explained.items() if share > max(0.4, 0.8 * best)), None)
