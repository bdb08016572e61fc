"""The coil noise covariance, from the best source that a scan has."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ammust import CoilCovariance, InputError
from ammust.arrays import Array, require_finite
from ammust.covariances.coil import as_coil_covariance
from recon.calibration.noise_estimators import (
    AMPLE_SAMPLES_PER_COIL,
    ESTIMATORS,
    NoiseEstimate,
    from_samples,
)
from recon.data.scan import Scan
from recon.files.array_files import open_auxiliary
from recon.files.detection import detect_format, reading
from recon.readers.mrd.opening import open_mrd

NoiseSource = str | Path | CoilCovariance | ArrayLike
# A channel this far below the others, in power, carries nothing.
_DEAD = 1e-9


def estimate_noise(scan: Scan, source: NoiseSource = "auto") -> NoiseEstimate:
    """The noise of the raw samples in the physical coils, whatever corrections follow.

    Parameters
    ----------
    scan : Scan
        The raw data, from `recon.read`.
    source : str, Path, array_like or CoilCovariance
        "auto", an estimator ("scan", "empty-frames", "background", "series", "corners", "white" or
        "eq23"), a file, samples with one coil axis, or a (coil, coil) covariance.

    Returns
    -------
    NoiseEstimate
        With the `covariance`, its `source`, and the number of `samples` behind it.
    """
    return _prepared(scan, _estimate(scan.raw, source))


def _prepared(scan: Scan, estimate: NoiseEstimate) -> NoiseEstimate:
    return replace(estimate, mixing=scan.preparation.noise_mixing) if scan.preparation else estimate


def _estimate(scan: Scan, source: NoiseSource) -> NoiseEstimate:
    if not isinstance(source, str) or source not in ("auto", *ESTIMATORS):
        return _checked(scan, _given(scan, source, ("auto", *ESTIMATORS)))
    estimate = _best(scan) if source == "auto" else _usable(scan, source)
    if estimate is not None:
        return _checked(scan, estimate)
    raise InputError(
        f"The noise cannot be taken from {source!r}, which needs {ESTIMATORS[source][1]}. "
        "Use `noise=auto`, or give a file."
    )


def _usable(scan: Scan, name: str) -> NoiseEstimate | None:
    estimate = ESTIMATORS[name][0](scan)
    return estimate if estimate is not None and estimate.covariance.rank else None


def _best(scan: Scan) -> NoiseEstimate | None:
    """The purest source, unless it is short or rough and a later one finds no more noise in more
    samples. More noise than the purest source has would be signal."""

    def level(estimate: NoiseEstimate) -> float:
        return float(np.trace(estimate.covariance.matrix).real)

    def worth(estimate: NoiseEstimate) -> tuple[bool, float]:
        return not estimate.is_rough, min(
            (estimate.samples or 0) / scan.coils, AMPLE_SAMPLES_PER_COIL
        )

    best, ceiling = None, np.inf
    for name in ("scan", "empty-frames", "background", "series"):
        if (found := _usable(scan, name)) is None or level(found) > ceiling:
            continue
        if best is None:
            ceiling = level(found) * (1.1 + 3 / np.sqrt((found.samples or 1) * scan.coils))
        if best is None or worth(found) > worth(best):
            best = found
        if worth(best) == (True, AMPLE_SAMPLES_PER_COIL):
            break
    return best or _usable(scan, "corners") or _usable(scan, "white")


def given_noise(scan: Scan, source: NoiseSource, names: tuple[str, ...]) -> NoiseEstimate:
    """Noise to assume in a fit: given for the physical coils, and returned for the scan's."""
    estimate = _given(scan.raw, source, names)
    return replace(estimate, covariance=_prepared(scan, estimate).prepared)


def _given(scan: Scan, source: NoiseSource, names: tuple[str, ...]) -> NoiseEstimate:
    """Noise samples or a covariance, from a file or an array. `names` are the alternatives."""
    if isinstance(source, CoilCovariance):
        return NoiseEstimate(as_coil_covariance(source, scan.coils), "given covariance")
    if isinstance(source, str | Path):
        values, origin = _read_file(scan, Path(source), names), "user's file:"
    else:
        values, origin = np.asarray(source), "given"
    array = require_finite(values, "Noise samples and covariances").squeeze()
    coils = scan.coils
    if array.size == coils == 1 or array.shape in ((coils, coils), (2 * coils, 2 * coils)):
        matrix = np.atleast_2d(array if np.any(array.imag) else array.real)
        return NoiseEstimate(as_coil_covariance(matrix, coils), f"{origin} covariance")
    if coils > 1 and array.shape.count(coils) != 1:
        raise InputError(
            f"The noise has shape {array.shape}, which does not fit {coils} coils. Give samples "
            f"with one axis of {coils}, or a covariance of {coils} × {coils} or {2 * coils} × "
            f"{2 * coils}."
        )
    by_coil = np.moveaxis(array, array.shape.index(coils), 0) if coils > 1 else array
    estimate = from_samples(by_coil.reshape(coils, -1), f"{origin} samples")
    if estimate is None or not np.iscomplexobj(array):
        raise InputError(
            f"The noise samples must be complex, and at least {2 * coils} per coil; these are "
            f"{array.dtype} {array.shape}. Give more samples, or a covariance."
        )
    return estimate


def _read_file(scan: Scan, path: Path, names: tuple[str, ...]) -> Array:
    with reading(path):
        if path.is_file() and detect_format(path).startswith("ISMRMRD"):
            samples = open_mrd(path).noise_samples(scan.coils, scan.dwell_time_us)
            if samples is None:
                raise InputError(f"{path.name} has no noise scan of {scan.coils} coils. Check it.")
            return samples
    return open_auxiliary(path, "noise_covariance", names).whole(path.name)


def _checked(scan: Scan, estimate: NoiseEstimate) -> NoiseEstimate:
    """Take dead channels out of the covariance, and warn of what weakens the estimate."""
    covariance, warnings = estimate.covariance, list(estimate.warnings)
    power = np.square(np.abs(scan.frame(scan.typical_frame)), dtype=float).sum(axis=(0, 2, 3))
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
    if (count := estimate.samples) and count < AMPLE_SAMPLES_PER_COIL * scan.coils:
        bias = "" if estimate.is_rough else f" and up to {2 * scan.coils / count:.0%} too low"
        warnings.append(
            f"The noise covariance rests on {count} samples for {scan.coils} coils, so predicted "
            f"variances are uncertain by {count**-0.5:.0%}{bias}. A long noise scan would help."
        )
    return replace(estimate, covariance=covariance, warnings=tuple(warnings))


def _listed(chosen: Array) -> str:
    return ", ".join(map(str, np.flatnonzero(chosen)))
