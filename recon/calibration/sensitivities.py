"""Coil sensitivities: estimated from the calibration lines, or the user's own."""

from itertools import permutations
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ammust import CoilCovariance, InputError
from ammust.arrays import Array, divide_or_zero, mix_along, multiply_axis, require_finite
from ammust.operators.filters import window_weights
from ammust.operators.fourier import centred_fft, fourier_matrix
from ammust.operators.sampling import central_indices
from ammust.threads import parallel_map
from recon.calibration.espirit import REGION, espirit
from recon.calibration.nlinv.estimation import estimate_jointly
from recon.data.scan import Calibration, Scan
from recon.files.array_files import StoredArray, open_auxiliary
from recon.readers.axes import NamedArray

SensitivitySource = str | Path | ArrayLike
ESTIMATORS = ("espirit", "rss", "average", "nlinv")
FEWEST_CALIBRATION_LINES = 8


def is_estimated(source: SensitivitySource) -> bool:
    """Whether the maps come from the calibration lines alone, and so need enough of them."""
    return isinstance(source, str) and source in ESTIMATORS and source != "nlinv"


def check_calibration_lines(scan: Scan) -> None:
    count = len(scan.available_calibration_lines)
    if count < min(FEWEST_CALIBRATION_LINES, scan.grid.rows):
        raise InputError(
            f"{scan.name} has {count} adjacent calibration lines, and at least "
            f"{FEWEST_CALIBRATION_LINES} are needed to estimate sensitivities. Acquire more, raise "
            "`calibration_lines` if you undersample, or give `sensitivities` (nlinv needs fewer)."
        )


def find_sensitivities(
    scan: Scan, source: SensitivitySource, noise: CoilCovariance, axes: str | None = None
) -> tuple[Array, list[str]]:
    """Maps as (slice, coil, grid row, image column), and any warnings about them."""
    warnings = []
    count = len(scan.available_calibration_lines)
    if is_estimated(source):
        check_calibration_lines(scan)
        maps = _estimate_all(scan, str(source), noise)
        if count < min(16, scan.grid.rows):
            warnings.append(f"The sensitivities rest on only {count} calibration lines.")
    elif isinstance(source, str) and source == "nlinv":
        joint = estimate_jointly(scan, noise)
        maps = joint.sensitivities
        warnings += joint.warnings
    else:
        maps = _given(scan, source, axes)
    if not maps.any():
        raise InputError(
            f"The sensitivities of {scan.name} are zero everywhere. Check `axes` and `domain`, "
            "or give other `sensitivities`."
        )
    if count >= FEWEST_CALIBRATION_LINES and (share := _unexplained(scan, maps, noise)) > 0.1:
        warnings.append(
            f"The sensitivities leave {share:.0%} of the calibration signal unexplained. Expect "
            "residual aliasing: check the maps, their axes and the field of view."
        )
    return maps, warnings


def low_resolution(scan: Scan, index: int, extent: int, mixing: Array | None = None) -> Array:
    """Coil images of one slice from at most `extent` central lines, tapered alike along x.

    `mixing` is a matrix to apply to the coils, which costs least before the transform.
    """
    calibration, grid = scan.calibration, scan.grid
    kspace, offsets = calibration.kspace[index], calibration.lines - grid.rows // 2
    kspace = kspace if mixing is None else multiply_axis(mixing, kspace, 0)
    if extent >= grid.rows and len(offsets) == grid.rows:
        return centred_fft(kspace.astype(np.complex64), (-2, -1), inverse=True)
    half = min(extent // 2, max(-offsets[0], offsets[-1])) + 1
    columns = np.arange(grid.image_columns) - grid.image_columns // 2
    across = max(half * grid.image_columns / grid.rows, half)
    window = np.outer(*(window_weights("hann", at, 1) for at in (offsets / half, columns / across)))
    profiles = centred_fft((kspace * window).astype(np.complex64), [-1], inverse=True)
    waves = fourier_matrix(grid.rows, inverse=True)[:, calibration.lines]
    return waves.astype(np.complex64) @ profiles


def _estimate_all(scan: Scan, estimator: str, noise: CoilCovariance) -> Array:
    calibration, grid = scan.calibration, scan.grid
    maps = np.empty((scan.slices, scan.coils, grid.rows, grid.image_columns), np.complex64)

    def fill(index: int) -> None:
        maps[index] = _estimate(scan, calibration, estimator, noise, index)

    parallel_map(fill, range(scan.slices))
    return maps


def espirit_of_slice(scan: Scan, noise: CoilCovariance, index: int) -> Array:
    return _estimate(scan, scan.calibration, "espirit", noise, index)


def _estimate(
    scan: Scan, calibration: Calibration, estimator: str, noise: CoilCovariance, index: int
) -> Array:
    # At unit scale, squares stay within the range of single precision.
    unit = np.eye(scan.coils) / (float(np.abs(calibration.kspace[index]).max()) or 1)
    if estimator != "espirit":
        images = low_resolution(scan, index, scan.grid.rows, unit)
        reference = np.sqrt(_power(images)) if estimator == "rss" else images.mean(axis=0)
        return divide_or_zero(images, reference)
    images = low_resolution(scan, index, REGION, unit)
    nearest = np.sort(np.argsort(np.abs(calibration.lines - scan.grid.rows // 2 + 0.25))[:REGION])
    columns = central_indices(min(REGION, scan.grid.image_columns), scan.grid.image_columns)
    region = calibration.kspace[index][:, nearest][..., columns]
    if not region.any():
        return np.zeros(images.shape, np.complex64)
    # Masks in two directions calibrate on a box, which may be narrower than the region.
    energy = np.linalg.norm(region, axis=(0, 1))
    inside = np.flatnonzero(energy > 1e-6 * energy.max())
    region = region[..., inside[0] : inside[-1] + 1]
    whitener = _unit_whitener(noise)
    start = mix_along(images, 0, whitener, None)
    white = espirit(multiply_axis(whitener, region, 0), start, scan.slices)
    colouring = noise.matrix @ whitener.conj().T
    maps = mix_along(white, 0, colouring / np.abs(colouring).max(), None)
    # The maps take the object's smooth phase, so that smoothing complex images keeps their signal.
    phase = np.exp(1j * np.angle((maps.conj() * images).sum(axis=0)))
    return maps * divide_or_zero(phase, np.sqrt(_power(maps)))


def _unit_whitener(noise: CoilCovariance) -> Array:
    whitener, _ = noise.circular().whitener()
    return whitener / np.abs(whitener).max()


def _power(images: Array) -> Array:
    return np.square(np.abs(images)).sum(axis=0)


def _unexplained(scan: Scan, maps: Array, noise: CoilCovariance) -> float:
    """The share of the strong calibration signal that lies outside the span of the maps."""
    whitener, peak = _unit_whitener(noise), float(np.abs(scan.calibration.kspace).max()) or 1

    def of_slice(index: int) -> tuple[float, float]:
        images = low_resolution(scan, index, REGION, whitener / peak)
        white = mix_along(maps[index], 0, whitener / (float(np.abs(maps[index]).max()) or 1), None)
        power = _power(images)
        along = divide_or_zero(np.abs((white.conj() * images).sum(axis=0)) ** 2, _power(white))
        strong = power > 0.05 * np.quantile(power, 0.99)
        return power[strong].sum(dtype=float), along[strong].sum(dtype=float)

    total, explained = np.sum(parallel_map(of_slice, range(scan.slices)), axis=0)
    return 1 - explained / total if total else 0.0


def _given(scan: Scan, source: SensitivitySource, axes: str | None) -> Array:
    wanted = {
        "slice": scan.slices,
        "coil": scan.coils,
        "y": scan.grid.rows,
        "x": scan.grid.image_columns,
    }
    sizes = {name: size for name, size in wanted.items() if size > 1}
    if isinstance(source, str | Path):
        name, stored = Path(source).name, open_auxiliary(source, "sensitivities", ESTIMATORS)
        usual = tuple(each for each in scan.axes if each != "time")
    else:
        name, stored, usual = "the sensitivities", StoredArray.in_memory(source), tuple(sizes)
    shape = tuple(size for size in stored.shape if size > 1)
    fitting = [order for order in permutations(sizes) if tuple(map(sizes.get, order)) == shape]
    found = None
    if axes or stored.axes:
        found = NamedArray(name, stored, axes, "`sensitivity_axes`")
    elif fitting:
        order = usual if usual in fitting else fitting[0] if len(fitting) == 1 else None
        found = NamedArray(name, stored, order, "`sensitivity_axes`")
    if found is None or found.sizes != {"time": 1, **wanted}:
        described = ", ".join(f"{each} {size}" for each, size in sizes.items())
        raise InputError(
            f"The shape {stored.shape} of {name} does not fit the scan, which needs {described}. "
            "Give maps of that size, and name their axes with `sensitivity_axes`."
        )
    return require_finite(found.frames(0, 1)[0], "Sensitivities").astype(np.complex64)
