"""A raw Scan from a twix file, whose protocol may or may not describe its lines."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.readers.assembly import scan_from_lines
from recon.readers.bare import check_kspace
from recon.readers.header import Bands, Encoding, Extent
from recon.readers.layout import Layout
from recon.readers.lines import IMAGE, LineFile
from recon.readers.placement import kept_samples
from recon.readers.polarity import alternates
from recon.scan import Scan

# Acceleration can take a product sequence a line or two beyond its matrix.
_SPARE_LINES = 2


def scan_from_twix(file: LineFile, layout: Layout) -> Scan:
    if file.header.has_sinusoidal_ramps and layout.ramp is None:
        raise InputError(
            f"{file.path.name} is EPI with sinusoidal ramps, which is not supported. Give --ramp "
            "to take them as straight."
        )
    imaging = np.flatnonzero(file.having(IMAGE))
    if not len(imaging):
        return scan_from_lines(file, layout)
    stated, lines = file.header.encodings[0], file.table["line"][imaging]
    samples, span = kept_samples(file, imaging)[0], int(np.ptp(lines)) + 1
    fits = samples <= stated.x.grid and span <= stated.y.grid + _SPARE_LINES
    if file.header.is_pulseq or not (fits and stated.voxel_size and stated.x.recon):
        return _by_lines_alone(file, layout, np.unique(lines), samples)
    if span > stated.y.grid:
        taller = replace(stated, y=replace(stated.y, encoded=span))
        file.header = replace(file.header, encodings=(taller,))
    return scan_from_lines(file, layout)


def _by_lines_alone(file: LineFile, layout: Layout, lines: Array, samples: int) -> Scan:
    """For Pulseq, whose interpreter leaves the protocol of some other scan in the header."""
    name, step = file.path.name, int(np.diff(lines).max(initial=1))
    if len(lines) < 2:
        raise InputError(
            f"The lines of {name} have no counters, as in a Pulseq sequence without labels. Give "
            "its loops, outermost first, as in --line-order time,slice=3,y=64."
        )
    rows = -(-(int(lines[-1]) + 1) // step) * step
    file.header = replace(
        file.header,
        encodings=(Encoding(Extent(samples), Extent(rows), centre_line=rows // 2),),
        repetition_time=None,
        echo_times=(),
        echo_spacing=None,
        bands=Bands(),
        slice_positions=None,
    )
    file.assumptions.append(
        "The header does not describe this scan, as is usual with Pulseq. The lines are taken as a "
        f"Cartesian matrix of {samples} × {rows}, all of which is reconstructed, with any "
        "oversampling. The header's geometry and times are not used: give --voxel-size."
    )
    scan = scan_from_lines(file, layout)
    pattern = scan.patterns[0]
    frame = scan.checked_load([0], np.arange(rows))[0]
    frame[:, :, list(pattern.reversed_lines)] = frame[:, :, list(pattern.reversed_lines), ::-1]
    strongest = frame[np.argmax(np.abs(frame).max(axis=(1, 2, 3)))][:, pattern.indices]
    if not layout.line_order and _has_several_centres(strongest):
        raise InputError(
            f"The {len(lines)} lines of {name} cross the centre of k-space several times, so they "
            "are several slices or frames. Give the loops, as in --line-order time,slice=3,y=64."
        )
    if not layout.reversed_lines and not pattern.reversed_lines and alternates(strongest):
        raise InputError(
            f"Every other line of {name} runs backwards, as in EPI, but none is marked so. Give "
            "--reversed-lines odd or even, and --ramp if the ramps were sampled."
        )
    warnings = check_kspace(
        name, frame, np.ones(samples, bool), "kspace" if layout.line_order else None
    )
    if scan.echo_train and scan.echo_train.ramp is None:
        warnings.append(
            "The samples are taken as evenly spaced. Give --ramp if ramps were sampled."
        )
    timing = replace(scan.timing, phase_sign=None)
    return replace(scan, timing=timing, warnings=(*scan.warnings, *warnings))


def _has_several_centres(lines: Array) -> bool:
    """Whether strong lines of (coil, line, sample) lie far apart, with weak ones between."""
    energy = (np.abs(lines.astype(complex)) ** 2).sum(axis=(0, 2))
    strong = np.flatnonzero(energy > 0.1 * energy.max())
    return any(
        after - before > 12 and np.median(energy[before:after]) < 0.02 * energy.max()
        for before, after in pairwise(strong)
    )
