"""A multiband scan made of a single-band one, to try a protocol before acquiring it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ammust import InputError, Operator, Sampling, ZeroFill
from ammust.arrays import Array
from recon.corrections.fitted import FittedCorrections
from recon.data.acquisition import Multiband
from recon.data.sampling import Pattern
from recon.data.scan import AppliedCorrections, Scan

# Frames averaged for the part of the series that does not change.
_STATIC_FRAMES = 32


def collapsed(scan: Scan, factor: int, shift: float = 0.0) -> Scan:
    """Sum `factor` evenly spaced slices, band b moved by b × `shift` of the field of view.

    The noise per sample stays that of one acquisition. To that end the static image is summed,
    but changes over time are summed and divided by √factor, and so is any signal among them.
    """
    if scan.multiband:
        raise InputError(f"{scan.name} is multiband already. Give a single-band scan.")
    multiband = Multiband.evenly_spaced(scan.slices, factor, shift)
    if factor == 1:
        return scan
    if scan.preparation and scan.preparation.compression:
        raise InputError(
            "Virtual coils differ from slice to slice, so such slices cannot be summed. Leave out "
            "`virtual_coils`."
        )
    phases = multiband.phases(scan.grid.rows).astype(np.complex64)

    def summed(frames: Sequence[int], lines: Array) -> Array:
        data = scan.load(frames, lines)
        bands = zip(np.transpose(multiband.groups), phases[:, lines, None], strict=True)
        return np.asarray(sum(data[:, slices] * phase for slices, phase in bands))

    @cache
    def static() -> Array:
        shape = (len(multiband.groups), scan.coils, scan.grid.rows, scan.grid.samples)
        total, counts = np.zeros(shape, np.complex64), np.zeros((shape[2], 1), np.float32)
        for frame, pattern in enumerate(scan.patterns[:_STATIC_FRAMES]):
            total[:, :, pattern.indices] += summed([frame], pattern.indices)[0]
            counts[pattern.indices] += 1
        return total / counts.clip(1)

    def load(frames: Sequence[int], lines: Array) -> Array:
        held = np.array([np.isin(lines, scan.patterns[frame].lines) for frame in frames])
        mean = static()[:, :, lines] * held[:, None, None, :, None]
        return mean + (summed(frames, lines) - mean) / factor**0.5

    return scan.changed(
        load=load,
        multiband=multiband,
        preparation=scan.preparation and _OfLowestBand(scan.preparation, len(multiband.groups)),
        calibration_lines=scan.available_calibration_lines,
        load_calibration=lambda: scan.calibration,
        undersampled_from=scan.undersampled_from or scan,
        timing=replace(scan.timing, slice_times=None),
        assumptions=(*scan.assumptions, f"Single-band slices were summed {factor} at a time."),
    )


class _OfLowestBand(FittedCorrections):
    """Fitted corrections, of which each excitation takes those of its lowest slice."""

    def __init__(self, fitted: AppliedCorrections, excitations: int) -> None:
        vars(self).update(vars(fitted))
        self._lowest = np.arange(excitations)

    def operator(self, pattern: Pattern) -> Operator | None:
        if (whole := super().operator(pattern)) is None:
            return None
        shared = whole.input_space.resized("slice", len(self._lowest))
        spread = ZeroFill(shared, "slice", self.raw.slices, self._lowest)
        return Sampling(whole.output_space, "slice", self._lowest) @ whole @ spread
