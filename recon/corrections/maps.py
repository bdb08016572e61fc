"""Sensitivities for a corrected scan: in its virtual coils, and distorted like its images."""

import numpy as np

from ammust import CoilCovariance
from ammust.arrays import Array
from recon.calibration.sensitivities import ESTIMATORS, SensitivitySource, find_sensitivities
from recon.corrections.fitted import FittedCorrections
from recon.corrections.lines import is_epi
from recon.data.scan import Scan

_WARP_STEPS = 8


def prepared_sensitivities(
    scan: Scan, source: SensitivitySource, noise: CoilCovariance, axes: str | None
) -> tuple[Array, list[str]]:
    """`find_sensitivities`, with the user's maps taken as undistorted and of the physical coils.

    The maps of another model of the same scan are taken as they are.
    """
    preparation = scan.preparation
    if (
        not isinstance(preparation, FittedCorrections)
        or preparation.made_maps.get(id(source)) is source
    ):
        return find_sensitivities(scan, source, noise, axes)
    raw, is_given = preparation.raw, not isinstance(source, str) or source not in ESTIMATORS
    if is_given and preparation.compression:
        # With no calibration lines they are only read here, and judged after compression.
        physical = raw.changed(calibration_lines=(), load_calibration=lambda: scan.calibration)
        given, _ = find_sensitivities(physical, source, noise, axes)
        source, axes = preparation.compressed(given), "slice,coil,y,x"
    maps, warnings = find_sensitivities(scan, source, noise, axes)
    by_gradient_echo = not is_epi(raw.reference) if raw.reference else bool(raw.load_calibration)
    if (shifts := preparation.finishing.shifts) is not None and (is_given or by_gradient_echo):
        maps = np.stack([_displaced(*each) for each in zip(maps, shifts, strict=True)])
    preparation.made_maps[id(maps)] = maps
    return maps, warnings


def _displaced(maps: Array, shifts: Array) -> Array:
    """One slice's (coil, grid row, x), with each voxel moved along y by its shift in rows."""
    rows = maps.shape[1]
    before = rows // 2 - len(shifts) // 2
    shifts = np.pad(shifts, [(before, rows - len(shifts) - before), (0, 0)], "edge")
    targets = origins = np.indices(shifts.shape)[0].astype(float)
    for _ in range(_WARP_STEPS):
        # Half steps converge wherever the distortion does not fold the image over.
        origins = (origins + targets - _interpolated(shifts[np.newaxis], origins)[0]) / 2
    return _interpolated(maps, origins).astype(maps.dtype)


def _interpolated(values: Array, rows: Array) -> Array:
    rows = rows.clip(0, values.shape[1] - 1)[np.newaxis]
    below = np.minimum(rows.astype(int), values.shape[1] - 2)
    low, high = (np.take_along_axis(values, below + step, axis=1) for step in (0, 1))
    return low + (high - low) * (rows - below)
