"""The calibration lines of a raw file, embedded in its frames or from a scan of their own."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.acquisition import Ramp
from recon.data.limits import check_size
from recon.data.sampling import Grid, Pattern
from recon.data.scan import Scan
from recon.readers.assembly.echo_peak import echo_peak, is_far
from recon.readers.assembly.echo_trains import echo_train
from recon.readers.assembly.header import Encoding, Extent
from recon.readers.assembly.lines import (
    CALIBRATION,
    IMAGE,
    NAVIGATOR,
    REVERSED,
    SHAPE,
    SINGLE_BAND,
    LineFile,
    ranks,
)
from recon.readers.assembly.placement import encoding_of, kept_samples, rows_of

_MOST_REPEATS = 32


def loader(
    file: LineFile, numbers: Array, coils: int, samples: slice
) -> Callable[[Sequence[int], Array], Array]:
    """A `Scan.load` for a (frame, slice, row) table of lines."""

    def load(frames: Sequence[int], lines: Array) -> Array:
        wanted = numbers[list(frames)][:, :, lines]
        if wanted.max(initial=-1) < 0:
            shape = (*wanted.shape[:2], coils, len(lines), samples.stop - samples.start)
            return np.zeros(shape, np.complex64)
        return file.samples(wanted)[..., samples]

    return load


def reference_lines(file: LineFile) -> Array:
    """The lines that calibrate. A single-band reference skips the lines that the frames skip, so
    a fully sampled one comes first."""
    for role in (CALIBRATION, SINGLE_BAND):
        lines = file.having(role) & ~file.having(NAVIGATOR)
        if role == CALIBRATION and (lines & ~file.having(SINGLE_BAND)).any():
            lines &= ~file.having(SINGLE_BAND)
        if (lines & ~file.having(IMAGE)).any():
            return np.flatnonzero(lines)
    return np.zeros(0, int)


def reference_scan(
    scan: Scan,
    file: LineFile,
    imaging: Encoding,
    numbers: Array,
    slice_of: Array,
    first_frame: Array,
    navigators: Array,
    ramp: Ramp | None,
) -> Scan | None:
    """On the rows and image columns of `scan`, with a frame for each time that lines repeat."""
    table, grid = file.table, scan.grid
    numbers = numbers[slice_of[table["slice"][numbers]] >= 0]
    if not len(own := numbers[table["role"][numbers] & IMAGE == 0]):
        return None
    encoding, like = encoding_of(file, own), [*SHAPE, "encoding"]
    is_embedded = table[own[0]][like] == table[first_frame.max()][like] and not scan.multiband
    numbers = numbers if is_embedded else own
    is_epi = bool((table["role"][numbers] & REVERSED).any())
    own_grid, kept = _grid(scan, file, numbers, encoding, imaging, is_epi)
    rows = rows_of(file, numbers, encoding) - encoding.y.grid // 2 + grid.rows // 2
    slices = slice_of[table["slice"][numbers]].astype(int)
    peak = echo_peak(file, own)
    row = int(rows[0]) + peak.line - int(table["line"][numbers[0]]) if peak else grid.rows // 2
    if rows.min() <= grid.rows // 2 <= rows.max() and is_far(grid.rows // 2, row, grid.rows, 2):
        rows += grid.rows // 2 - row
        file.assumptions.append(
            "The calibration lines are centred on their echo, against the header."
        )
    elif not rows.min() <= grid.rows // 2 <= rows.max():
        # A separate scan may count its lines from zero under the images' own limits.
        rows += grid.rows // 2 - (rows.min() + rows.max() + 1) // 2
    elif is_embedded and is_epi == bool(scan.echo_train) and (np.diff(np.unique(rows)) > 1).any():
        # Some writers leave the imaging lines between the calibration lines unmarked.
        unmarked = (first_frame >= 0) & ~np.isin(first_frame, numbers)
        extra_slices, extra_rows = np.nonzero(unmarked)
        numbers = np.concatenate([numbers, first_frame[unmarked]])
        rows, slices = np.concatenate([rows, extra_rows]), np.concatenate([slices, extra_slices])
    repeats = ranks(slices * 2**20 + rows)
    used = (rows >= 0) & (rows < grid.rows) & (repeats < _MOST_REPEATS)
    lines = np.full((repeats[used].max(initial=0) + 1, scan.slices, grid.rows), -1, np.int32)
    lines[repeats[used], slices[used], rows[used]] = numbers[used]
    held = lines.min(axis=1) >= 0
    # Each pass of EPI is corrected by itself, so it must be whole.
    whole = (held.sum(axis=1) > 1) & ((held == held[0]).all(axis=1) | (not is_epi))
    if not whole.any():
        file.warnings.append("The calibration lines do not cover every slice, and were not used.")
        return None
    lines, held = np.where(held[:, None], lines, -1)[whole], held[whole]
    reverses = held & (table["role"][lines[:, 0]] & REVERSED > 0)
    patterns = tuple(
        Pattern(tuple(np.flatnonzero(every).tolist()), tuple(np.flatnonzero(some).tolist()))
        for every, some in zip(held, reverses, strict=True)
    )
    train = None
    if is_epi:
        ramp = ramp if encoding is imaging else encoding.ramp or ramp
        train = echo_train(file, lines, navigators, ramp, file.header.echo_spacing)
    return Scan(
        scan.name, scan.format, own_grid, scan.coils, scan.slices, patterns,
        loader(file, lines, scan.coils, kept), geometry=scan.geometry, echo_train=train,
    )  # fmt: skip


def _grid(
    scan: Scan, file: LineFile, numbers: Array, own: Encoding, imaging: Encoding, is_epi: bool
) -> tuple[Grid, slice]:
    """A grid with the images' resolution, and those of the reference's samples that lie on it."""
    grid, (samples, centre) = scan.grid, kept_samples(file, numbers)

    def widening(own: Extent, imaging: Extent) -> float:
        return own.encoded_fov / imaging.encoded_fov if own.has_fov and imaging.has_fov else 1.0

    columns = round(grid.columns * widening(own.x, imaging.x))
    same_view = columns >= 0.99 * grid.image_columns and abs(widening(own.y, imaging.y) - 1) < 0.01
    fits = samples > 0 and not (is_epi and samples > columns)
    if file.shared(numbers, "coils") != scan.coils or not same_view or not fits:
        raise InputError(
            f"The calibration scan of {scan.name} has other coils or another field of view than "
            "the images, which is not supported. Export the run without it, and give "
            "`sensitivities`."
        )
    columns = max(columns, grid.image_columns)
    check_size(scan.name, grid.rows, columns, scan.coils, scan.slices)
    first = columns // 2 - (samples // 2 if centre is None else centre)
    first = int(np.clip(first, min(0, columns - samples), max(0, columns - samples)))
    kept = slice(max(-first, 0), max(-first, 0) + min(samples, columns))
    return replace(
        grid, columns=columns, first_sample=max(first, 0), samples=min(samples, columns)
    ), kept


def with_reference(scan: Scan, reference: Scan | None) -> Scan:
    """Gradient-echo lines calibrate as they are, and EPI lines once they are corrected."""
    if reference is None:
        return scan
    scan = scan.changed(calibration_lines=reference.available_calibration_lines)
    if reference.echo_train:
        return scan.changed(reference=reference)
    return scan.changed(
        load_calibration=lambda: reference.calibration,
        reference=reference if scan.echo_train else None,
    )
