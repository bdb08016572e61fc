"""The CAIPI shift of a multiband scan: as stated, and as its data bear out."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.acquisition import Multiband
from recon.data.scan import Scan
from recon.readers.assembly.header import Bands
from recon.readers.layout import Layout

_CENTRAL_LINES, _CENTRAL_SAMPLES, _MOST_GROUPS = 24, 32, 4


def stated_shift(scan: Scan, bands: Bands, layout: Layout) -> float:
    per_line = bands.shift_per_line
    derived = None if per_line is None else per_line / scan.acceleration
    for shift in (layout.shift, bands.shift, derived):
        if shift is not None:
            return shift
    raise InputError(
        f"{scan.name} is multiband, but does not give its CAIPI shift. Give it as a share of the "
        "field of view from band to band, such as `caipi_shift=1/3`, or 0 for none."
    )


def with_checked_shift(scan: Scan, reference: Scan | None, is_exact: bool) -> Scan:
    """Headers do not give the shift's sign, so the reference decides it unless `is_exact`."""
    if scan.multiband is None or reference is None:
        return scan
    rows = np.intersect1d(scan.patterns[0].lines, reference.patterns[0].lines)
    rows = np.sort(rows[np.argsort(np.abs(rows - scan.grid.rows // 2))[:_CENTRAL_LINES]])
    if len(rows) < 4 or scan.grid.columns != reference.grid.columns:
        return scan
    columns = np.intersect1d(scan.grid.sample_indices, reference.grid.sample_indices)
    columns = columns[np.abs(columns - scan.grid.columns // 2) <= _CENTRAL_SAMPLES // 2]
    summed, single = (_centre(each, rows, columns) for each in (scan, reference))
    if not summed.any():
        return scan
    multiband = scan.multiband
    groups = np.argsort(-np.abs(summed).sum(axis=(1, 2, 3)))[:_MOST_GROUPS]
    summed, single = summed[groups], single[np.array(multiband.groups)[groups]]
    polarities = np.isin(rows, scan.patterns[0].reversed_lines)

    def misfit(shift: float) -> float:
        phases = Multiband(multiband.groups, shift).phases(scan.grid.rows)[:, rows]
        bands = single * phases[:, None, :, None]
        return sum(
            _unexplained(summed[group][:, part], bands[group][:, :, part])
            for group in range(len(groups))
            for part in (polarities, ~polarities)
            if part.any()
        )

    shift, notes = multiband.shift, []
    if not is_exact and misfit(-shift) < 0.99 * misfit(shift):
        shift = -shift
    if not is_exact:
        notes.append(
            f"The CAIPI shift is {shift_text(shift)}, with the sign that fits the reference."
        )
    return scan.changed(
        multiband=replace(multiband, shift=shift), assumptions=(*scan.assumptions, *notes)
    )


def _centre(scan: Scan, rows: Array, columns: Array) -> Array:
    """Of the first frame's k-space, with every line running forwards."""
    values = scan.load([0], rows)[0]
    backwards = np.isin(rows, scan.patterns[0].reversed_lines)[:, None]
    kept = np.where(backwards, values[..., ::-1], values)[..., columns - scan.grid.first_sample]
    return kept.astype(complex)


def _unexplained(summed: Array, bands: Array) -> float:
    """The energy left when each band enters the sum with a free weight."""
    design = bands.reshape(len(bands), -1).T
    weights = np.linalg.lstsq(design, summed.ravel())[0]
    return float(np.sum(np.abs(summed.ravel() - design @ weights) ** 2))


def shift_text(shift: float) -> str:
    return str(Fraction(shift).limit_denominator(64))
