"""Small multiband scans, made with NumPy alone."""

import numpy as np

from recon.data.acquisition import Multiband
from recon.data.sampling import Grid, Pattern
from recon.data.scan import Calibration, Scan
from tests.support import to_kspace


def scan_of(kspace, lines, multiband=None, calibration=None, **fields):
    """From full k-space as (time, excitation, coil, ky, kx)."""
    frames, excitations, coils, rows, columns = kspace.shape
    central = np.arange(rows) if calibration is not None else np.zeros(0, int)
    return Scan(
        name="bands",
        format="test",
        grid=Grid(rows, columns, rows, columns, 0, columns),
        coils=coils,
        slices=excitations * (multiband.factor if multiband else 1),
        patterns=(Pattern(tuple(lines)),) * frames,
        load=lambda chosen, rows: kspace[list(chosen)][:, :, :, rows].astype(np.complex64),
        calibration_lines=tuple(central.tolist()),
        load_calibration=lambda: Calibration(calibration, central),
        multiband=multiband,
        **fields,
    )


def summed_kspace(coil_images, multiband: Multiband):
    """Band b of (..., slice, coil, y, x) moves by b × shift of the field of view."""
    kspace, rows = to_kspace(coil_images), coil_images.shape[-2]
    ramp = np.exp(-2j * np.pi * multiband.shift * (np.arange(rows) - rows // 2))[:, None]
    bands = np.transpose(multiband.groups)
    return sum(kspace[..., slices, :, :, :] * ramp**band for band, slices in enumerate(bands))
