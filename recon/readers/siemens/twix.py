"""A raw Scan from a twix file, whose protocol may or may not describe its lines."""

from dataclasses import replace

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.scan import Scan
from recon.readers.assembly.header import Bands, Encoding, Extent
from recon.readers.assembly.lines import IMAGE, REVERSED, LineFile
from recon.readers.assembly.placement import kept_samples
from recon.readers.assembly.polarity import agreement
from recon.readers.assembly.selection import echoes_in
from recon.readers.assembly.series import scan_from_lines
from recon.readers.layout import Layout
from recon.readers.siemens.plain_lines import check_plain

# Acceleration can take a product sequence a line or two beyond its matrix.
_SPARE_LINES = 2
_COMPARED_LINES = 512


def scan_from_twix(file: LineFile, layout: Layout) -> Scan:
    if file.header.has_sinusoidal_ramps and layout.ramp is None:
        raise InputError(
            f"{file.path.name} is EPI with sinusoidal ramps, which is not supported. Give `ramp` "
            "to take them as straight."
        )
    imaging = np.flatnonzero(file.having(IMAGE))
    if not len(imaging):
        return scan_from_lines(file, layout)
    stated, lines = file.header.encodings[0], file.table["line"][imaging]
    samples, span = kept_samples(file, imaging)[0], int(np.ptp(lines)) + 1
    fits = samples <= stated.x.grid and span <= stated.y.encoded + _SPARE_LINES
    if file.header.is_pulseq or not (fits and stated.voxel_size and stated.x.recon):
        return _by_lines_alone(file, layout, np.unique(lines), samples)
    return scan_from_lines(file, layout)


def _by_lines_alone(file: LineFile, layout: Layout, lines: Array, samples: int) -> Scan:
    """For Pulseq, whose interpreter leaves the protocol of some other scan in the header."""
    name, step = file.path.name, int(np.diff(lines).max(initial=1))
    if len(lines) < 2:
        raise InputError(
            f"The lines of {name} have no phase-encoding counter. If they are an image, as from a "
            "Pulseq sequence without labels, give its loops, outermost first, as in "
            "`line_order=time,slice=3,y=64`."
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
        "oversampling. The header's geometry and times are not used: give `voxel_size`."
    )
    if not layout.reversed_lines:
        _mark_bipolar_echoes(file)
    scan = scan_from_lines(file, layout)
    timing = replace(scan.timing, phase_sign=None)
    return scan.changed(timing=timing, warnings=(*scan.warnings, *check_plain(scan, layout)))


def _mark_bipolar_echoes(file: LineFile) -> None:
    """Echoes whose readouts run against those of the first."""
    echoes = echoes_in(file)
    if len(echoes) < 2 or file.having(REVERSED).any():
        return
    first, *later = (np.flatnonzero(file.having(IMAGE) & (file.table["echo"] == n)) for n in echoes)
    forwards = file.samples(first[:_COMPARED_LINES])
    for place, numbers in enumerate(later, 2):
        if agreement(forwards, file.samples(numbers[:_COMPARED_LINES])) is False:
            file.table["role"][numbers] |= REVERSED
            file.assumptions.append(f"By its profile, echo {place} was read backwards.")
