"""A multiband run set against its single-band reference: the shift, and the blips' phase.

Each line of the run should be a weighted sum of the reference's slices. This needs ghost-free
lines, so it follows the other corrections, and gives a raw scan to be corrected again.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ammust import InputError
from ammust.arrays import Array, divide_or_zero
from ammust.operators.fourier import centred_fft
from recon.data.acquisition import Multiband
from recon.data.scan import Calibration, Scan, without_oversampling
from recon.readers.assembly.caipi import shift_text
from recon.readers.layout import Layout

_CENTRAL_LINES, _MOST_GROUPS, _BLOCKS, _LONGEST_CYCLE, _PHASE_STEPS = 24, 6, 4, 8, 360
# A reading that leaves this share of what another leaves unexplained is clearly the better one.
_CLEARLY_LESS = 0.5


class _Comparison:
    """Sums for each line, from which the misfit of any phases follows without the samples."""

    def __init__(self, scan: Scan, rows: Array) -> None:
        assert scan.multiband is not None
        self.bands, self.rows, self.size, calibration = (
            scan.multiband,
            rows,
            scan.grid.rows,
            scan.calibration,
        )
        summed = without_oversampling(scan.load([scan.typical_frame], rows)[0], scan.grid)
        self.groups = np.sort(np.argsort(-np.abs(summed).sum(axis=(1, 2, 3)))[:_MOST_GROUPS])
        slices = np.array(self.bands.groups)[self.groups]
        single = calibration.kspace[:, :, np.searchsorted(calibration.lines, rows)][slices]
        both = np.concatenate([single, summed[self.groups, None]], axis=1).astype(complex)
        # Lines weigh more alike, or the central one alone would decide.
        both *= divide_or_zero(1.0, np.sqrt(np.linalg.norm(both[:, -1], axis=(1, 3))))[
            :, None, None, :, None
        ]
        blocks = np.array_split(centred_fft(both, [-1], inverse=True), _BLOCKS, axis=-1)
        vectors = (
            each.transpose(0, 3, 1, 2, 4).reshape(len(both), len(rows), both.shape[1], -1)
            for each in blocks
        )
        self._grams = np.stack([each.conj() @ each.mT for each in vectors], axis=1)
        self._energy = float(self._grams[..., -1, -1].real.sum())

    def misfit(self, shift: float, turns: Array | None = None) -> Array:
        """The unexplained share, if the run's (..., group, line) have the phases `turns`."""
        phases = Multiband(self.bands.groups, shift).phases(self.size)[:, self.rows].T
        normal = (self._grams[..., :-1, :-1] * phases.conj()[:, :, None] * phases[:, None]).sum(2)
        turns = np.ones((len(self.groups), len(self.rows))) if turns is None else turns
        right = np.einsum(
            "...gl,gxlb->...gxb", turns.conj(), self._grams[..., :-1, -1] * phases.conj()
        )
        explained = np.einsum(
            "...gxa,gxab,...gxb->...", right.conj(), np.linalg.pinv(normal, 1e-9), right
        )
        return 1.001 - divide_or_zero(explained.real, self._energy)


def checked_bands(raw: Scan, corrected: Scan, layout: Layout) -> Scan:
    """`raw` itself, unless the reference shows that it must be read otherwise."""
    if raw.multiband is None or not corrected.available_calibration_lines:
        return raw
    rows = np.intersect1d(
        corrected.patterns[corrected.typical_frame].lines, corrected.calibration.lines
    )
    rows = np.sort(rows[np.argsort(np.abs(rows - raw.grid.rows // 2))[:_CENTRAL_LINES]])
    if len(rows) < 4:
        return raw
    comparison, stated, step = _Comparison(corrected, rows), raw.multiband.shift, raw.acceleration
    shifts = [0.0] + [sign / (n * step) for n in range(2, _LONGEST_CYCLE + 1) for sign in (1, -1)]
    best = min(shifts, key=lambda each: float(comparison.misfit(each)))
    as_stated, at_best = float(comparison.misfit(stated)), float(comparison.misfit(best))
    blipped = [_with_blips(raw, comparison, each) for each in {stated, -stated} if each]
    for misfit, scan in sorted(filter(None, blipped), key=lambda each: each[0])[:1]:
        if misfit < _CLEARLY_LESS * as_stated and misfit < 0.9 * at_best:
            return scan
    is_other = at_best < _CLEARLY_LESS * as_stated
    if layout.shifted_reference or not (best if is_other else stated):
        return _without_relative_shift(raw, corrected.calibration, shifts, layout)
    if not is_other:
        return raw
    found = (
        f"A CAIPI shift of {shift_text(best)} fits the reference scan far better than "
        f"{shift_text(stated)}."
    )
    if layout.shift is not None:
        return raw.changed(
            warnings=(*raw.warnings, f"{found} Give `caipi_shift={shift_text(best)}`.")
        )
    return _with_shift(raw, best, f"{found} It is used in place of the header's.")


def _with_shift(raw: Scan, shift: float, note: str) -> Scan:
    assert raw.multiband is not None
    return raw.changed(
        multiband=replace(raw.multiband, shift=shift), assumptions=(*raw.assumptions, note)
    )


def _with_blips(raw: Scan, comparison: _Comparison, shift: float) -> tuple[float, Scan] | None:
    """The blips step kz through a short cycle, which turns a slice by its distance from the
    isocentre. That distance grows by the same amount from each excitation to the next."""
    step, count = raw.acceleration, raw.excitations
    cycle = Fraction(shift * step).limit_denominator(_LONGEST_CYCLE).denominator
    if cycle < 2:
        return None
    echoes = (np.arange(raw.grid.rows) - int(comparison.rows[0])) // step
    firsts = np.arange(_PHASE_STEPS)[:, None, None] / _PHASE_STEPS

    def phases(first: Array, start: int, sign: int, groups: Array, rows: Array) -> Array:
        heights = first + sign * groups[:, None] / (count * cycle)
        return np.exp(2j * np.pi * heights * ((echoes[rows] + start) % cycle))

    tried = {
        (start, sign): comparison.misfit(
            shift, phases(firsts, start, sign, comparison.groups, comparison.rows)
        )
        for start in range(cycle)
        for sign in (1, -1)
    }
    key = min(tried, key=lambda each: tried[each].min())
    turns = phases(firsts[tried[key].argmin()], *key, np.arange(count), np.arange(raw.grid.rows))
    undo = turns.conj().astype(np.complex64)[:, None, :, None]

    def load(frames: Sequence[int], lines: Array) -> Array:
        return raw.load(frames, lines) * undo[:, :, lines]

    note = "The reference shows that the receiver left the CAIPI blips' phase in. It was removed."
    return float(tried[key].min()), _with_shift(raw, shift, note).changed(load=load)


def _without_relative_shift(
    raw: Scan, calibration: Calibration, shifts: list[float], layout: Layout
) -> Scan:
    """Either nothing is shifted, or the reference is too. Then the head jumps from band to band."""
    assert raw.multiband is not None
    bands, stated, groups = raw.multiband, raw.multiband.shift, np.array(raw.multiband.groups)

    def jump(shift: float) -> float:
        undo = replace(bands, shift=shift).phases(raw.grid.rows).conj()[:, calibration.lines, None]
        pairs = (
            calibration.kspace[groups[-1, :-1]] * undo[:-1, None],
            calibration.kspace[groups[0, 1:]] * undo[1:, None],
        )
        below, above = (
            np.linalg.norm(np.fft.ifft(each.astype(complex), axis=-2), axis=(1, 3))
            for each in pairs
        )
        return 1.001 - float(
            divide_or_zero((below * above).sum(), np.linalg.norm(below) * np.linalg.norm(above))
        )

    best = min([stated, -stated, *shifts], key=jump)
    # The header's size is exact, and the jump only tells whether there is one, and its sign.
    signed = min(stated, -stated, key=jump)
    best = (
        signed if stated and (layout.shifted_reference or jump(signed) < 2 * jump(best)) else best
    )
    is_shifted = layout.shifted_reference
    if is_shifted is None and jump(best) < _CLEARLY_LESS * jump(0.0):
        is_shifted = True
    elif is_shifted is None and stated and jump(0.0) > _CLEARLY_LESS * jump(signed):
        raise InputError(
            f"The run in {raw.name} is not shifted against its reference scan, although its CAIPI "
            f"shift is {shift_text(stated)}. If the reference is shifted already, as in the CMRR "
            "sequence, give `shifted_reference=True`; otherwise give `caipi_shift=0`."
        )
    if not is_shifted:
        note = f"The reference shows no CAIPI shift, so {shift_text(stated)} is not used."
        return _with_shift(raw, 0.0, note) if stated else raw
    note = f"The reference carries a CAIPI shift of {shift_text(best)}, which was taken out of it."
    return _unshifted(_with_shift(raw, best, note))


def _unshifted(raw: Scan) -> Scan:
    assert raw.multiband is not None
    band_of = np.argsort(np.ravel(raw.multiband.groups)) % raw.multiband.factor
    undo = raw.multiband.phases(raw.grid.rows).conj().astype(np.complex64)[band_of, None, :, None]
    reference, load = raw.reference, raw.load_calibration
    if reference:
        return raw.changed(
            reference=reference.changed(
                load=lambda f, lines: reference.load(f, lines) * undo[:, :, lines]
            )
        )
    assert load is not None
    return raw.changed(
        load_calibration=lambda: replace(c := load(), kspace=c.kspace * undo[:, :, c.lines])
    )
