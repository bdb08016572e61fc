"""Ways to estimate the coil noise from a scan. Each gives None where it cannot."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ammust import CoilCovariance
from ammust.arrays import Array, hermitian, multiply_axis
from ammust.operators.fourier import centred_fft
from ammust.operators.sampling import central_indices
from recon.data.sampling import Pattern
from recon.data.scan import Scan

# The most complex samples that an estimate from the data reads.
_WORKING_SAMPLES = 8_000_000
_FEWEST_SAMPLES_PER_COIL = 10
# Weights from n samples of N coils make the predicted variance too low by about 2N/n.
AMPLE_SAMPLES_PER_COIL = 100
_FEWEST_FRAMES_FOR_NOISE = 4


@dataclass(frozen=True)
class NoiseEstimate:
    """The true noise of the k-space samples, where it came from, and from how many samples.

    An estimate that `is_rough` predicts noise well enough, but should not weight a fit.
    `covariance` is that of the raw samples, and `mixing` what a scan's corrections do to it.
    """

    covariance: CoilCovariance
    source: str
    samples: int | None = None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_rough: bool = False
    mixing: Array | None = field(default=None, compare=False)

    @cached_property
    def prepared(self) -> CoilCovariance:
        """The noise of the samples that a method sees, averaged over them and the slices."""
        true, mixing = self.covariance, self.mixing
        if mixing is None:
            return true
        pseudo = None if true.pseudo is None else (mixing @ true.pseudo @ mixing.mT).mean(axis=0)
        matrix = (mixing @ true.matrix @ hermitian(mixing)).mean(axis=0)
        return CoilCovariance(matrix, true.domain, pseudo)

    @property
    def white(self) -> CoilCovariance:
        """Equal, independent noise of the same mean variance in the channels that are alive."""
        variances = np.diag(self.prepared.matrix).real
        return CoilCovariance(np.diag(variances > 0) * variances[variances > 0].mean())

    @property
    def weighting(self) -> CoilCovariance:
        """The covariance that a fit assumes by default."""
        return self.white if self.is_rough else self.prepared.circular()


def from_samples(samples: Array, source: str, fewest_per_coil: int = 2) -> NoiseEstimate | None:
    coils, count = samples.shape
    if count < fewest_per_coil * coils:
        return None
    centred = samples - samples.mean(axis=1, keepdims=True, dtype=complex)
    return NoiseEstimate(CoilCovariance(centred @ hermitian(centred) / (count - 1)), source, count)


def _by_coil(data: Array) -> Array:
    return np.moveaxis(data, -3, 0).reshape(data.shape[-3], -1)


def _commonest(scan: Scan) -> tuple[Pattern, list[int]]:
    pattern = Counter(scan.patterns).most_common(1)[0][0]
    return pattern, [frame for frame in scan.signal_frames if scan.patterns[frame] == pattern]


def _some_frames(scan: Scan, most: int) -> tuple[Array, Array]:
    """Frames of the commonest pattern as (time, slice, coil, ky, kx), and their lines.

    Large scans give up slices before frames.
    """
    pattern, frames = _commonest(scan)
    frames = frames[:most]
    size = scan.frame_space(pattern).size * len(frames)
    stride = min(-(-size // _WORKING_SAMPLES), scan.excitations)
    blocks = [block[:, stride // 2 :: stride].copy() for _, block in scan.blocks(frames)]
    return _forwards(np.concatenate(blocks), pattern), pattern.indices


def _forwards(data: Array, pattern: Pattern) -> Array:
    """Reversed lines are turned round in place, so that all show the object on the same side."""
    is_reversed = np.isin(pattern.lines, pattern.reversed_lines)
    data[..., is_reversed, :] = data[..., is_reversed, ::-1]
    return data


def _from_noise_scan(scan: Scan) -> NoiseEstimate | None:
    return None if scan.noise_samples is None else from_samples(scan.noise_samples, "noise scan")


def _from_empty_frames(scan: Scan) -> NoiseEstimate | None:
    """Their outer lines, since a remnant of signal would be in the central ones."""
    frames = scan.references.empty_frames
    if not frames or scan.patterns[0].mask is not None:
        return None
    parts = []
    for frame in frames[: 1 + _WORKING_SAMPLES // scan.frame_space(scan.patterns[0]).size]:
        distances = np.abs(scan.patterns[frame].indices - scan.grid.rows // 2)
        profiles = centred_fft(scan.frame(frame), [-1], inverse=True)
        # The receiver's filter lowers the noise at the ends of an oversampled readout.
        inside = central_indices(
            scan.grid.samples * scan.grid.image_columns // scan.grid.columns, scan.grid.samples
        )
        power = (np.abs(profiles).astype(float) ** 2).sum(axis=(0, 1, 3))
        if 0 < power[distances.argmin()] < 3 * np.median(power):
            parts.append(_by_coil(profiles[:, :, distances > distances.max() / 8][..., inside]))
    return from_samples(np.concatenate(parts, axis=1), "frames without signal") if parts else None


def _from_background(scan: Scan) -> NoiseEstimate | None:
    """The outer lines, at readout positions beside the object. Aliasing never reaches those.

    The positions are chosen by the central lines, so that the choice does not favour low noise.
    A series loses its mean first, and with it the object's ringing.
    """
    if scan.patterns[0].mask is not None:
        return None
    data, lines = _some_frames(scan, 8)
    profiles = centred_fft(data, [-1], inverse=True)
    by_distance = np.argsort(np.abs(lines - scan.grid.rows // 2))
    inner, outer = by_distance[: max(1, len(lines) // 8)], by_distance[len(lines) // 2 :]
    central, floor = _power(profiles, inner), _power(profiles, outer)
    free = central < np.maximum(3 * np.quantile(floor, 0.1), 1e-3 * np.quantile(central, 0.9))
    if len(data) >= _FEWEST_FRAMES_FOR_NOISE and (data != data[0]).any():
        profiles = _about_mean(profiles)
        central, floor = _power(profiles, inner), _power(profiles, outer)
    # The receiver's filter lowers the noise at the ends of the readout.
    offsets = np.abs(np.arange(scan.grid.samples) / scan.grid.samples - 0.5)
    if scan.grid.columns >= 1.5 * scan.grid.image_columns:
        free &= offsets < 0.35
    elif free.any():
        least = min(0.85, 1 - 4 / np.sqrt(len(profiles) * scan.coils * len(outer)))
        free &= (offsets < 0.44) | (floor >= least * np.median(floor[free]))
    samples = np.moveaxis(profiles[..., outer, :], (2, 1, 4), (0, 1, 2))[:, free]
    samples = samples.reshape(scan.coils, -1)
    estimate = from_samples(samples, "signal-free samples", _FEWEST_SAMPLES_PER_COIL)
    if estimate is None:
        return None
    # Without noise, these samples would hold only the object's ringing, which is far from flat.
    is_flat = np.median(central[free]) < 3 * np.median(floor[free])
    is_ample = samples.shape[1] >= AMPLE_SAMPLES_PER_COIL * scan.coils
    return replace(estimate, is_rough=not (is_flat and is_ample))


def _power(profiles: Array, lines: Array) -> Array:
    """The mean over frames and some lines, summed over the coils: (slice, x)."""
    return (np.abs(profiles[..., lines, :]).astype(float) ** 2).sum(axis=2).mean(axis=(0, 2))


def _about_mean(frames: Array) -> Array:
    """Helmert's contrasts: one frame fewer, with the noise of a frame, and still independent."""
    return multiply_axis(linalg.helmert(len(frames)).astype(np.float32), frames, 0)


def _from_series(scan: Scan) -> NoiseEstimate | None:
    """Residuals without the temporal components that stand above the noise."""
    data, _ = _some_frames(scan, 64)
    if len(data) < _FEWEST_FRAMES_FOR_NOISE:
        return None
    residuals = (data - data.mean(axis=0)).reshape(len(data), -1).astype(complex)
    values, vectors = (part[..., 1:] for part in np.linalg.eigh(residuals @ hermitian(residuals)))
    per_coil = residuals.shape[1] / scan.coils
    # The upper edge of the Marchenko-Pastur law, had the coils only one channel between them.
    margin, edge = (1 + np.sqrt(len(data) / per_coil)) ** 2, np.inf
    # In a short run the strong components lift the median, so it is taken again without them.
    while (lower := margin * np.median(values[values <= edge])) < edge and lower > values[0]:
        edge = lower
    kept = (hermitian(vectors[:, values <= edge]) @ residuals).reshape(-1, *data.shape[1:])
    samples = _by_coil(kept)
    estimate = from_samples(
        samples[:, samples.any(axis=0)], "series residuals", _FEWEST_SAMPLES_PER_COIL
    )
    note = (
        f"The noise is the series less its mean and {len(values) - len(kept)} temporal components."
    )
    return estimate and replace(estimate, assumptions=(note,))


def _from_equation_23(scan: Scan) -> NoiseEstimate | None:
    """Bruce's Eq. 23: the full real covariance of the aliased coil images about their mean."""
    pattern, frames = _commonest(scan)
    if len(frames) < 2 or pattern.mask is not None:
        return None
    mean = sum(block.sum(axis=0, dtype=complex) for _, block in scan.blocks(frames)) / len(frames)
    total = np.zeros((2 * scan.coils,) * 2)
    for _, block in scan.blocks(frames):
        images = _by_coil(centred_fft(block - mean, (-2, -1), inverse=True))
        parts = np.concatenate([images.real, images.imag])
        total += parts @ parts.T
    count = (len(frames) - 1) * scan.frame_space(pattern).size // scan.coils
    warning = "This estimate removes only the mean, so drift and physiology count as thermal noise."
    covariance = CoilCovariance.from_real(total / count, "image")
    if pattern.reversed_lines:
        # Raw EPI lines make no image, so only the part that is the same in both domains holds.
        covariance = CoilCovariance(covariance.matrix)
    return NoiseEstimate(covariance, "series, by Eq. 23", count, warnings=(warning,))


def _from_corners(scan: Scan) -> NoiseEstimate | None:
    data, lines = _some_frames(scan, 8)
    rows = np.argsort(-np.abs(lines - scan.grid.rows // 2))[: max(1, len(lines) // 4)]
    distances = np.abs(scan.grid.sample_indices - scan.grid.columns // 2)
    columns = np.argsort(-distances)[: max(1, len(distances) // 4)]
    samples = _by_coil(data[..., rows[:, None], columns])
    estimate = from_samples(
        samples[:, samples.any(axis=0)], "k-space corners", _FEWEST_SAMPLES_PER_COIL
    )
    warning = (
        "The noise comes from the corners of k-space, which still hold some signal, so the "
        "predicted noise is an upper bound. Give a noise scan with `noise`."
    )
    return estimate and replace(estimate, warnings=(warning,), is_rough=True)


def _white(scan: Scan) -> NoiseEstimate:
    warning = (
        "The coil noise is taken as white with unit variance, so standard deviations and the "
        "SNR of magnitudes have an arbitrary scale. Give a noise scan with `noise`."
    )
    return NoiseEstimate(CoilCovariance(np.eye(scan.coils)), "white", warnings=(warning,))


ESTIMATORS: dict[str, tuple[Callable[[Scan], NoiseEstimate | None], str]] = {
    "scan": (_from_noise_scan, "a noise scan in the file"),
    "empty-frames": (_from_empty_frames, "frames acquired without excitation"),
    "background": (_from_background, "noisy readout positions beside the object"),
    "series": (_from_series, f"at least {_FEWEST_FRAMES_FOR_NOISE} noisy frames"),
    "eq23": (_from_equation_23, "at least 2 noisy frames"),
    "corners": (_from_corners, "more samples in the corners of k-space"),
    "white": (_white, "nothing"),
}
