"""The data from which a run's coils are estimated: its mean frame, and its calibration lines."""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.operators.fourier import centred_fft
from recon.data.sampling import Grid, central_block
from recon.data.scan import Scan, without_oversampling

_AVERAGED_FRAMES = 32
# Noise has a flat spectrum, with its mean near its median. A change of contrast has a peak.
_FLAT = 1.5


@dataclass(frozen=True)
class Measurement:
    """Samples as (slice, coil, line, sample), or with image columns where `mask` is None.

    `noise_share` is their mean noise variance over that of one frame.
    """

    samples: Array
    grid: Grid
    lines: Array
    mask: Array | None = None
    noise_share: float = 1.0

    @property
    def central_lines(self) -> int:
        """How many adjacent lines hold the centre of k-space."""
        if self.mask is None:
            return len(central_block(self.lines, self.grid.rows))
        centre = self.grid.columns // 2 - self.grid.first_sample
        dense = self.mask[:, max(centre - 1, 0) : centre + 1].all(axis=1)
        return len(central_block(self.lines[dense], self.grid.rows))

    def outer_samples(self) -> Array:
        """The eighth of the samples furthest from the centre, as (slice, coil, sample)."""
        grid = self.grid
        if self.mask is None:
            kspace, across = centred_fft(self.samples, [-1]), np.arange(grid.image_columns)
            held, width = kspace.any(axis=(0, 1)), grid.image_columns
        else:
            kspace, across, held, width = self.samples, grid.sample_indices, self.mask, grid.columns
        radii = np.hypot.outer(self.lines / grid.rows - 0.5, across / width - 0.5)[held]
        return kspace[..., held][..., np.argsort(-radii)[: len(radii) // 8 + 1]]


def measurements(scan: Scan) -> list[Measurement]:
    """The mean of the first frames, with the calibration lines in it or after it."""
    mean = _mean_frame(scan)
    if scan.load_calibration is None or mean.central_lines >= len(scan.calibration_lines):
        return [mean]
    calibration = _calibration(scan)
    merged = _merged(mean, calibration)
    return [merged] if merged else [mean, calibration]


def _merged(mean: Measurement, calibration: Measurement) -> Measurement | None:
    """One set of lines, if those that both have differ by no more than a factor and noise."""
    shared, ours, theirs = np.intersect1d(mean.lines, calibration.lines, return_indices=True)
    if mean.mask is not None or calibration.mask is not None or not len(shared):
        return None
    first, second = mean.samples[:, :, ours], calibration.samples[:, :, theirs].astype(complex)
    factor = divide_or_zero(np.vdot(second, first), np.vdot(second, second))
    spectra = np.abs(centred_fft(np.stack([first - factor * second, first]), [-1])) ** 2
    difference, power = spectra.mean(axis=(1, 2, 3))
    if not factor or difference.mean() > _FLAT * np.median(difference) + 1e-8 * power.mean():
        return None
    lines, places = np.unique(np.append(mean.lines, calibration.lines), return_index=True)
    samples = np.concatenate([mean.samples, factor * calibration.samples], axis=2)[:, :, places]
    share = float(np.where(places < len(mean.lines), mean.noise_share, 1).mean())
    return Measurement(samples.astype(np.complex64), mean.grid, lines, None, share)


def _mean_frame(scan: Scan) -> Measurement:
    grid, frames = scan.grid, range(min(scan.frames, _AVERAGED_FRAMES))
    lines = scan.lines_of(frames)
    total = np.zeros((scan.slices, scan.coils, len(lines), grid.samples), np.complex64)
    counts = np.zeros(total.shape[2:], np.float32)
    for pattern, block in scan.blocks(frames):
        places = np.searchsorted(lines, pattern.lines)
        total[:, :, places] += block.sum(axis=0)
        counts[places] += len(block) * (1 if pattern.mask is None else pattern.mask)
    mean, held = total / counts.clip(1), counts > 0
    share = float(np.mean(1 / counts[held]))
    if not held.all():
        return Measurement(mean, grid, lines, held, share)
    profiles = centred_fft(without_oversampling(mean, grid), [-1], inverse=True)
    return Measurement(profiles, grid, lines, None, share)


def _calibration(scan: Scan) -> Measurement:
    kspace, lines = scan.calibration.kspace, scan.calibration.lines
    rows, columns = scan.grid.rows, scan.grid.image_columns
    grid = Grid(rows, columns, scan.grid.image_rows, columns, 0, columns)
    # A central block, or a scan of lower resolution, is padded with zeros that are not data.
    held = kspace.any(axis=(0, 1, 2))
    if scan.patterns[0].mask is not None and scan.grid.columns > columns:
        # Removing the oversampling has spread the square block over those zeros.
        held = np.abs(np.arange(columns) - columns // 2 + 0.5) < len(lines) / 2
    if held.all() or not held.any():
        return Measurement(centred_fft(kspace, [-1], inverse=True), grid, lines)
    return Measurement(kspace * held, grid, lines, np.tile(held, (len(lines), 1)))
