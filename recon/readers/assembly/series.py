"""A raw Scan from a table of lines."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.acquisition import Multiband, Timing
from recon.data.limits import check_size
from recon.data.sampling import Grid, Pattern
from recon.data.scan import Scan
from recon.readers.assembly import claims, selection, timing
from recon.readers.assembly.caipi import stated_shift, with_checked_shift
from recon.readers.assembly.directions import check_directions
from recon.readers.assembly.echo_trains import echo_train
from recon.readers.assembly.frames import with_frames
from recon.readers.assembly.header import Encoding, positive
from recon.readers.assembly.lines import (
    CALIBRATION,
    IMAGE,
    NAVIGATOR,
    NOISE,
    REVERSED,
    SINGLE_BAND,
    LineFile,
)
from recon.readers.assembly.off_centre import with_ramp_phase
from recon.readers.assembly.placement import encoding_of, grid_of, rows_of
from recon.readers.assembly.reference import loader, reference_lines, reference_scan, with_reference
from recon.readers.assembly.slices import mark_single_band, refuse_unnamed_multiband, slices_of
from recon.readers.layout import Layout

# No scanner fills a matrix this many times the size of what it acquired.
_MOST_ZERO_FILLING = 8


def echo_name(name: str, echo: int | None, echoes: int) -> str:
    return f"{Path(name).stem}_echo-{echo}{Path(name).suffix}" if echoes > 1 else name


def scan_from_lines(file: LineFile, layout: Layout) -> Scan:
    table, header = file.table, file.header
    has_frames = file.having(IMAGE).any()
    if not has_frames:
        selection.image_from_calibration(file)
    name = echo_name(file.path.name, layout.echo, len(selection.echoes_in(file)))
    selection.keep_echo(file, layout.echo)
    factor = layout.multiband or (header.bands.factor if has_frames else 1)
    if factor > 1:
        mark_single_band(file, factor)
    elif layout.multiband is None:
        refuse_unnamed_multiband(file)
    imaging, references = np.flatnonzero(file.having(IMAGE)), reference_lines(file)
    coils = file.shared(imaging, "coils")
    claims.check_trajectory(file, imaging)
    encoding = encoding_of(file, imaging)
    selection.refuse_unsupported(file, imaging, encoding, layout)
    check_size(name, encoding.y.grid, encoding.x.grid, coils, 1)
    check_directions(file, imaging, layout)
    claims.check_matrix(file, imaging)
    peak, encoding = claims.check_centre(file, imaging), encoding_of(file, imaging)
    grid, rows = grid_of(file, imaging, encoding), rows_of(file, imaging, encoding)
    _check_filling(name, grid, int(np.ptp(rows)) + 1)
    if peak:
        row = int(rows[0]) + peak.line - int(table["line"][imaging[0]])
        column = grid.first_sample + peak.sample
        claims.warn_if_off_centre(file, row, grid.rows, column, grid.columns, peak.step)
    slices = slices_of(file, imaging, references, factor, encoding, grid)
    frames = selection.frames_of(file, imaging, layout)
    shape = (int(frames.max()) + 1, len(slices.groups), grid.rows)
    places = (frames, slices.excitation_of[table["slice"][imaging]], rows)
    numbers = selection.line_table(file, shape, places, imaging)
    if has_frames:
        _compare_with_header(file, encoding, numbers, slices.count)

    dwell_time = positive(float(table["dwell_us"][imaging[0]]))
    noise = file.noise_samples(coils, dwell_time)
    if noise is None and file.having(NOISE).any():
        file.warnings.append("The noise scan has other channels than the data, and was not used.")
    scan = Scan(
        name, file.format, grid, coils, slices.count, (Pattern((0, 1)),),
        loader(file, numbers, coils, slice(0, grid.samples)),
        noise_samples=noise, dwell_time_us=dwell_time, geometry=slices.geometry,
        multiband=Multiband(slices.groups) if factor > 1 else None,
    )  # fmt: skip
    held, is_reversed = numbers >= 0, table["role"][numbers] & REVERSED > 0
    is_reversed &= held
    scan = with_frames(scan, held, is_reversed if is_reversed.any() else None, len(references) > 0)
    numbers = numbers[: scan.frames]

    ramp = layout.ramp_from({}) or encoding.ramp
    own_navigators, reference_navigators = _navigators(file, references)
    if ramp or 0 < len(scan.patterns[0].reversed_lines) < len(scan.patterns[0].lines):
        spacing = layout.echo_spacing or header.echo_spacing
        scan = scan.changed(echo_train=echo_train(file, numbers, own_navigators, ramp, spacing))
    else:
        layout.refuse(["echo_spacing"], f"{name} is not EPI, unless `reversed_lines` says so.")
    reference = reference_scan(
        scan, file, encoding, references, slices.slice_of, numbers[0], reference_navigators, ramp
    )
    if header.is_siemens and ramp:
        offset = file.readout_offset(int(imaging[0]))
        scan = with_ramp_phase(scan, offset)
        reference = reference and with_ramp_phase(reference, offset)
    scan = with_reference(scan, reference)
    if scan.multiband:
        shift = stated_shift(scan, header.bands, layout)
        scan = scan.changed(multiband=replace(scan.multiband, shift=shift))
        is_exact = layout.shift is not None or header.bands.shift is not None
        scan = with_checked_shift(scan, reference, is_exact)
    else:
        layout.refuse(["caipi_shift"], f"{name} is not multiband, unless `multiband` says so.")
    echo_times = header.echo_times[int(table["echo"][imaging[0]]) :]
    return scan.changed(
        repetition_time=timing.repetition_time(file, numbers),
        timing=Timing(
            layout.echo_time or (positive(round(echo_times[0], 7)) if echo_times else None),
            timing.slice_times(file, numbers, scan.multiband),
            timing.phase_sign(scan.echo_train, header.is_siemens),
        ),
        assumptions=tuple(dict.fromkeys((*file.assumptions, *scan.assumptions))),
        warnings=tuple(dict.fromkeys((*scan.warnings, *file.warnings))),
    )


def _check_filling(name: str, grid: Grid, span: int) -> None:
    if grid.columns > _MOST_ZERO_FILLING * grid.samples or grid.rows > _MOST_ZERO_FILLING * span:
        raise InputError(
            f"The header of {name} claims a matrix of {grid.columns} × {grid.rows}, but the data "
            f"span only {grid.samples} × {span}. Copy or export the file again."
        )


def _compare_with_header(file: LineFile, encoding: Encoding, numbers: Array, slices: int) -> None:
    declared, found = encoding.declared, {"repetition": len(numbers), "slice": slices}
    notes = {
        each: f"The header announces {declared[each]} {each}s, but the file holds {count}."
        for each, count in found.items()
        if declared.get(each, 0) > count
    }
    if "slice" in notes and declared["slice"] % slices == 0:
        notes["slice"] += " If it is multiband, give `multiband`."
    # With one frame there is no other to compare with. Partial Fourier omits the early lines.
    counters = file.table["line"][np.sort(numbers[0, 0][numbers[0, 0] >= 0])].astype(int)
    if len(numbers) == 1 and len(counters) > 1 and (step := int(np.diff(counters).max())) > 0:
        last, announced = counters.max(), declared.get("line", 0) - 1
        if last + step <= announced:
            notes["line"] = f"The header announces lines up to {announced}, but they end at {last}."
    if file.is_cut_short and len(numbers) == 1 and set(notes) - {"repetition"}:
        raise InputError(
            f"{file.path.name} ends before its first frame is whole. Copy or export it again."
        )
    if file.is_cut_short:
        file.warnings.append("The file ends early: the run was aborted, or the copy is truncated.")
    file.warnings += notes.values()


def _navigators(file: LineFile, references: Array) -> tuple[Array, Array]:
    """Those of the frames, and those of the reference scan."""
    role, kinds = file.table["role"], CALIBRATION | SINGLE_BAND
    navigators = np.flatnonzero(file.having(NAVIGATOR))
    plain = navigators[role[navigators] & kinds == 0]
    if not len(own := references[role[references] & IMAGE == 0]):
        return plain, plain[:0]
    marked = navigators[role[navigators] & kinds == role[own[0]] & kinds]
    if len(marked) or not (role[own] & REVERSED).any():
        return plain, marked
    # Unmarked ones belong to the scan whose line comes next.
    lines = np.flatnonzero(file.having(IMAGE | kinds) & ~file.having(NAVIGATOR))
    following = lines[np.searchsorted(lines, plain).clip(max=len(lines) - 1)]
    theirs = role[following] & IMAGE == 0
    return plain if theirs.all() else plain[~theirs], plain[theirs]
