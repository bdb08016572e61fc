"""The coil noise covariance, from the best source that a scan has."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ammust import CoilCovariance, InputError
from ammust.arrays import Array, hermitian, require_finite
from ammust.covariance import as_coil_covariance
from ammust.operators.fourier import centred_fft
from recon.limits import check_loadable
from recon.readers.array_files import open_auxiliary
from recon.readers.detection import detect_format, reading
from recon.readers.ismrmrd_file import AcquisitionFile
from recon.scan import Scan

NoiseSource = str | Path | CoilCovariance | ArrayLike
# The most complex samples that an estimate from the data reads.
_WORKING_SAMPLES = 8_000_000
_FEWEST_SAMPLES_PER_COIL = 10
# Weights from n samples of N coils make the predicted variance too low by about 2N/n.
_AMPLE_SAMPLES_PER_COIL = 100
_FEWEST_FRAMES = 4
# A channel this far below the others, in power, carries nothing.
_DEAD = 1e-9


@dataclass(frozen=True)
class NoiseEstimate:
    """The true noise of the k-space samples, where it came from, and from how many samples.

    An estimate that `is_rough` predicts noise well enough, but should not weight a fit.
    """

    covariance: CoilCovariance
    source: str
    samples: int | None = None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_rough: bool = False

    @property
    def white(self) -> CoilCovariance:
        """Equal, independent noise of the same mean variance in the channels that are alive."""
        variances = np.diag(self.covariance.matrix).real
        return CoilCovariance(np.diag(variances > 0) * variances[variances > 0].mean())

    @property
    def weighting(self) -> CoilCovariance:
        """The covariance that a fit assumes by default."""
        return self.white if self.is_rough else self.covariance.circular()


def estimate_noise(scan: Scan, source: NoiseSource = "auto") -> NoiseEstimate:
    """`source` is "auto", the name of an estimator, a file, samples or a covariance."""
    if not isinstance(source, str) or source not in ("auto", *_ESTIMATORS):
        return _checked(scan, given_noise(scan, source))
    names = ("scan", "background", "series", "corners", "white") if source == "auto" else (source,)
    for name in names:
        estimate = _ESTIMATORS[name][0](scan.undersampled_from or scan)
        if estimate is not None and estimate.covariance.rank:
            return _checked(scan, estimate)
    raise InputError(
        f"The noise cannot be taken from {source!r}, which needs {_ESTIMATORS[source][1]}. "
        "Use --noise auto, or give a file."
    )


def given_noise(scan: Scan, source: NoiseSource) -> NoiseEstimate:
    """Noise samples or a covariance, from a file or an array."""
    if isinstance(source, CoilCovariance):
        return NoiseEstimate(as_coil_covariance(source, scan.coils), "given covariance")
    values, origin = source, "given"
    if isinstance(source, str | Path):
        values, origin = _read_file(scan, Path(source)), "user's file:"
    array = require_finite(values, "Noise samples and covariances").squeeze()
    coils = scan.coils
    if array.size == coils == 1 or array.shape in ((coils, coils), (2 * coils, 2 * coils)):
        matrix = np.atleast_2d(array if np.any(array.imag) else array.real)
        return NoiseEstimate(as_coil_covariance(matrix, coils), f"{origin} covariance")
    if coils > 1 and array.shape.count(coils) != 1:
        raise InputError(
            f"The noise has shape {array.shape}, which does not fit {coils} coils. Give samples "
            f"with one axis of {coils}, or a covariance of {coils} × {coils} or {2 * coils} × {2 * coils}."
        )
    by_coil = np.moveaxis(array, array.shape.index(coils), 0) if coils > 1 else array
    estimate = _from_samples(by_coil.reshape(coils, -1), f"{origin} samples")
    if estimate is None or not np.iscomplexobj(array):
        raise InputError(
            f"The noise samples must be complex, and at least {2 * coils} per coil; these are "
            f"{array.dtype} {array.shape}. Give more samples, or a covariance."
        )
    return estimate


def _read_file(scan: Scan, path: Path) -> Array:
    with reading(path):
        if path.is_file() and detect_format(path) == "ISMRMRD":
            samples = AcquisitionFile(path).noise_samples(scan.coils, scan.dwell_time_us)
            if samples is None:
                raise InputError(f"{path.name} has no noise scan of {scan.coils} coils. Check it.")
            return samples
    stored = open_auxiliary(path, "noise_covariance")
    check_loadable(path.name, 16 * np.prod(stored.shape, dtype=float))
    return stored.get((slice(None),) * len(stored.shape))


def _from_samples(samples: Array, source: str, fewest_per_coil: int = 2) -> NoiseEstimate | None:
    coils, count = samples.shape
    if count < fewest_per_coil * coils:
        return None
    centred = samples - samples.mean(axis=1, keepdims=True, dtype=complex)
    return NoiseEstimate(CoilCovariance(centred @ hermitian(centred) / (count - 1)), source, count)


def _by_coil(data: Array) -> Array:
    return np.moveaxis(data, -3, 0).reshape(data.shape[-3], -1)


def _some_frames(scan: Scan, most: int) -> tuple[Array, Array]:
    """Frames of the commonest pattern as (time, slice, coil, ky, kx), and their lines.

    Large scans give up slices before frames.
    """
    pattern = Counter(scan.patterns).most_common(1)[0][0]
    frames = [frame for frame, each in enumerate(scan.patterns) if each == pattern][:most]
    size = scan.frame_space(pattern).size * len(frames)
    stride = min(-(-size // _WORKING_SAMPLES), scan.slices)
    blocks = [block[:, stride // 2 :: stride].copy() for _, block in scan.blocks(frames)]
    return np.concatenate(blocks), pattern.indices


def _from_noise_scan(scan: Scan) -> NoiseEstimate | None:
    return None if scan.noise_samples is None else _from_samples(scan.noise_samples, "noise scan")


def _from_background(scan: Scan) -> NoiseEstimate | None:
    """The outer lines, at readout positions beside the object. Aliasing never reaches those.

    The positions are chosen by the central lines, so that the choice does not favour low noise.
    """
    data, lines = _some_frames(scan, 8)
    profiles = centred_fft(data, [-1], inverse=True)
    power = (np.abs(profiles).astype(float) ** 2).sum(axis=2).mean(axis=0)
    by_distance = np.argsort(np.abs(lines - scan.grid.rows // 2))
    inner, outer = by_distance[: max(1, len(lines) // 8)], by_distance[len(lines) // 2 :]
    central, floor = power[:, inner].mean(axis=1), power[:, outer].mean(axis=1)
    free = central < np.maximum(3 * np.quantile(floor, 0.1), 1e-3 * np.quantile(central, 0.9))
    if scan.grid.columns >= 1.5 * scan.grid.image_columns:
        # The receiver's filter lowers the noise at the ends of an oversampled readout.
        free &= np.abs(np.arange(scan.grid.samples) / scan.grid.samples - 0.5) < 0.35
    samples = np.moveaxis(profiles[..., outer, :], (2, 1, 4), (0, 1, 2))[:, free]
    samples = samples.reshape(scan.coils, -1)
    estimate = _from_samples(samples, "signal-free samples", _FEWEST_SAMPLES_PER_COIL)
    if estimate is None:
        return None
    # Without noise, these samples would hold only the object's ringing, which is far from flat.
    is_flat = np.median(central[free]) < 3 * np.median(floor[free])
    is_ample = samples.shape[1] >= _AMPLE_SAMPLES_PER_COIL * scan.coils
    return replace(estimate, is_rough=not (is_flat and is_ample))


def _from_series(scan: Scan) -> NoiseEstimate | None:
    """Residuals without the temporal components that stand above the noise."""
    data, _ = _some_frames(scan, 64)
    if len(data) < _FEWEST_FRAMES:
        return None
    residuals = (data - data.mean(axis=0)).reshape(len(data), -1).astype(complex)
    values, vectors = (part[..., 1:] for part in np.linalg.eigh(residuals @ hermitian(residuals)))
    per_coil = residuals.shape[1] / scan.coils
    # The upper edge of the Marchenko-Pastur law, had the coils only one channel between them.
    edge = np.median(values) * (1 + np.sqrt(len(data) / per_coil)) ** 2
    kept = (hermitian(vectors[:, values <= edge]) @ residuals).reshape(-1, *data.shape[1:])
    estimate = _from_samples(_by_coil(kept), "series residuals", _FEWEST_SAMPLES_PER_COIL)
    note = f"The mean and {len(values) - len(kept)} temporal components were removed to find the noise."
    return estimate and replace(estimate, assumptions=(note,))


def _from_equation_23(scan: Scan) -> NoiseEstimate | None:
    """Bruce's Eq. 23: the full real covariance of the aliased coil images about their mean."""
    pattern = Counter(scan.patterns).most_common(1)[0][0]
    frames = [frame for frame, each in enumerate(scan.patterns) if each == pattern]
    if len(frames) < 2:
        return None
    mean = sum(block.sum(axis=0, dtype=complex) for _, block in scan.blocks(frames)) / len(frames)
    total = np.zeros((2 * scan.coils,) * 2)
    for _, block in scan.blocks(frames):
        images = _by_coil(centred_fft(block - mean, (-2, -1), inverse=True))
        parts = np.concatenate([images.real, images.imag])
        total += parts @ parts.T
    count = (len(frames) - 1) * scan.frame_space(pattern).size // scan.coils
    warning = "Eq. 23 removes only the mean, so drift and physiology count as thermal noise."
    covariance = CoilCovariance.from_real(total / count, "image")
    return NoiseEstimate(covariance, "series, by Eq. 23", count, warnings=(warning,))


def _from_corners(scan: Scan) -> NoiseEstimate | None:
    data, lines = _some_frames(scan, 8)
    rows = np.argsort(-np.abs(lines - scan.grid.rows // 2))[: max(1, len(lines) // 4)]
    distances = np.abs(scan.grid.sample_indices - scan.grid.columns // 2)
    columns = np.argsort(-distances)[: max(1, len(distances) // 4)]
    samples = _by_coil(data[..., rows[:, None], columns])
    estimate = _from_samples(
        samples[:, samples.any(axis=0)], "k-space corners", _FEWEST_SAMPLES_PER_COIL
    )
    warning = (
        "The noise comes from the corners of k-space, which still hold some signal, so the "
        "predicted noise is an upper bound. Give a noise scan with --noise."
    )
    return estimate and replace(estimate, warnings=(warning,), is_rough=True)


def _white(scan: Scan) -> NoiseEstimate:
    warning = (
        "The coil noise is taken as white with unit variance, so standard deviations and the "
        "SNR of magnitudes have an arbitrary scale. Give a noise scan with --noise."
    )
    return NoiseEstimate(CoilCovariance(np.eye(scan.coils)), "white", warnings=(warning,))


_ESTIMATORS: dict[str, tuple[Callable[[Scan], NoiseEstimate | None], str]] = {
    "scan": (_from_noise_scan, "a noise scan in the file"),
    "background": (_from_background, "noisy readout positions beside the object"),
    "series": (_from_series, f"at least {_FEWEST_FRAMES} noisy frames"),
    "eq23": (_from_equation_23, "at least 2 noisy frames"),
    "corners": (_from_corners, "more samples in the corners of k-space"),
    "white": (_white, "nothing"),
}


def _checked(scan: Scan, estimate: NoiseEstimate) -> NoiseEstimate:
    """Take dead channels out of the covariance, and warn of what weakens the estimate."""
    covariance, warnings = estimate.covariance, list(estimate.warnings)
    power = (np.abs(scan.kspace(0).values).astype(float) ** 2).sum(axis=(0, 2, 3))
    variances = np.diag(covariance.matrix).real
    alive = (power > _DEAD * np.median(power)) & (variances > _DEAD * np.median(variances))
    if not alive.any():
        raise InputError(f"The first frame of {scan.name}, or its noise, is all zeros. Check both.")
    if not alive.all():
        real = covariance.to_real() * np.outer(np.tile(alive, 2), np.tile(alive, 2))
        covariance = CoilCovariance.from_real(real, covariance.domain)
        warnings.append(f"Dead channels (counted from 0) were left out: {_listed(~alive)}.")
    if covariance.rank < alive.sum():
        warnings.append(
            f"The noise covariance is singular: only {covariance.rank} of {alive.sum()} channels "
            "are independent. The reconstruction uses those."
        )
    if (noisy := variances > 10 * np.median(variances[alive])).any():
        warnings.append(
            f"Channels with over ten times the median noise variance: {_listed(noisy)}."
        )
    if (count := estimate.samples) and count < _AMPLE_SAMPLES_PER_COIL * scan.coils:
        bias = "" if estimate.is_rough else f" and up to {2 * scan.coils / count:.0%} too low"
        warnings.append(
            f"The noise covariance rests on {count} samples for {scan.coils} coils, so predicted "
            f"variances are uncertain by {count**-0.5:.0%}{bias}. A long noise scan would help."
        )
    return replace(estimate, covariance=covariance, warnings=tuple(warnings))


def _listed(chosen: Array) -> str:
    return ", ".join(map(str, np.flatnonzero(chosen)))
