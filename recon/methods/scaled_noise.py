"""The noise that weights a fit, at its true level, for methods that regularise by that level."""

import numpy as np

from ammust import CoilCovariance
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.data.scan import Scan

# Where nothing shows the level, the noise is taken as this share of the samples' mean power.
_NOMINAL_SHARE = 1e-4


def scaled_weighting(scan: Scan, noise: NoiseEstimate) -> CoilCovariance:
    """`noise.weighting`, except that "white", whose variance is arbitrary, gets the data's."""
    if noise.source != "white":
        return noise.weighting
    measured = estimate_noise(scan)
    if measured.source == "white":
        variance = _NOMINAL_SHARE * np.mean(np.abs(scan.first_frame()).astype(float) ** 2)
    else:
        variance = measured.white.matrix.real.max()
    return CoilCovariance(noise.weighting.matrix * variance)
