"""The noise of sensitivity maps, from how well they explain the calibration lines."""

import numpy as np

from ammust.arrays import Array, divide_or_zero, multiply_axis
from ammust.lazy import ndimage
from ammust.operators.filters import window_weights
from ammust.operators.fourier import centred_fft
from recon.calibration.espirit import REGION
from recon.calibration.sensitivities import SensitivitySource, is_estimated
from recon.data.scan import Scan
from recon.methods.ml_sense.alias_sets import power

# The share of a Hann window's width that passes noise.
_HANN_BANDWIDTH = 3 / 8


class MapNoise:
    """Variances of the whitened maps, as (slice, channel, y, x).

    A level is the root mean square error of a slice's maps over their root mean square value.
    """

    def __init__(self, scan: Scan, maps: Array, source: SensitivitySource, whitener: Array) -> None:
        self._scan, self._source, self._whitener = scan, source, whitener
        self._maps = multiply_axis(whitener, maps, 1)
        self._support = np.asarray(maps.any(axis=1))
        voxels = self._support.sum(axis=(1, 2)) * len(whitener)
        self._mean_power = divide_or_zero(power(self._maps).sum(axis=(1, 2, 3)), voxels)

    def variance(self, level: float | None, is_local: bool) -> tuple[Array, Array]:
        """The variances and each slice's level, which is estimated unless it is given."""
        variance = np.empty(self._maps.shape)
        levels = np.full(len(variance), level or 0.0)
        for index, mean_power in enumerate(self._mean_power):
            shape: Array | float = 1.0
            if level is None or is_local:
                overall, local = self._estimate(index)
                if level is None:
                    levels[index] = np.sqrt(divide_or_zero(overall, mean_power)).clip(max=1)
                if is_local and overall > 0:
                    shape = local / overall
            # In the dark the local estimate is unbounded, but no error exceeds the map itself.
            relative = np.minimum(levels[index] ** 2 * shape, max(1, levels[index] ** 2))
            variance[index] = relative * mean_power
        return variance, levels

    def _estimate(self, index: int) -> tuple[float, Array]:
        """A map error δs leaves δs·x in the coil images, so its variance is residual over |x|²."""
        maps, support = self._maps[index], self._support[index]
        calibration, rows = self._scan.calibration, self._scan.grid.rows
        offsets = calibration.lines - rows // 2
        window = window_weights("hann", offsets / (np.abs(offsets).max() + 1), 1)
        kspace = np.zeros(maps.shape, complex)
        white = multiply_axis(self._whitener, calibration.kspace[index], 0)
        kspace[:, calibration.lines] = white * window[:, None]
        images = centred_fft(kspace, (-2, -1), inverse=True)
        signal = power(_coefficient(images, maps))
        if not signal.any():
            return 0.0, np.zeros(maps.shape)
        residual = _residual_power(images, maps, support)
        passed = (window**2).sum() / rows
        floor = min(passed, _dark_level(signal, residual))
        own = floor / passed * self._inherited_share()
        excess = max(residual[:, support].mean() - floor, 0.0)
        local = (_local_mean(residual, support) - floor).clip(0) + own
        return (
            (excess + own) / signal[support].mean(),
            divide_or_zero(local, _local_mean(signal[None], support)),
        )

    def _inherited_share(self) -> float:
        """The share of a sample's noise that estimated maps take up, which no residual shows."""
        if not is_estimated(self._source):
            return 0.0
        lines = len(self._scan.calibration.lines)
        used = min(lines, REGION) if self._source == "espirit" else lines
        return (_HANN_BANDWIDTH * used / self._scan.grid.rows) ** 2


def _coefficient(images: Array, direction: Array) -> Array:
    return divide_or_zero((direction.conj() * images).sum(axis=0), power(direction).sum(axis=0))


def _residual_power(images: Array, maps: Array, support: Array) -> Array:
    """What the maps leave unexplained, scaled up for the degrees of freedom that the fit takes.

    So few lines blur along y, which mixes in the neighbours' sensitivities. To first order that
    lies along the maps' slope. Left in, it would count as an error of 2 to 3% in exact maps.
    """
    directions, channels = [maps], len(maps)
    if channels > 2:
        slope = np.gradient(_local_mean(maps, support), axis=1) * support
        directions.append(slope - maps * _coefficient(slope, maps))
    residual = images - sum(each * _coefficient(images, each) for each in directions)
    return power(residual) * np.where(support, channels / max(channels - len(directions), 1), 1)


def _dark_level(signal: Array, residual: Array) -> float:
    """The residual of the darkest voxels. It shows where averaging has lowered the noise."""
    brightness = _local_mean(signal[None], np.ones(signal.shape))[0]
    return float(residual[:, brightness <= np.quantile(brightness, 0.1)].mean())


def _local_mean(images: Array, support: Array) -> Array:
    """The paper's neighbourhood: weights that fall quadratically to zero at a radius of N/20."""
    radii = [max(size / 20, 2) for size in support.shape]
    y, x = (np.arange(-int(radius), int(radius) + 1) / radius for radius in radii)
    kernel = (1 - y[:, None] ** 2 - x**2).clip(0)
    total = ndimage.convolve(images * support, kernel[None], mode="constant")
    return divide_or_zero(total, ndimage.convolve(support.astype(float), kernel, mode="constant"))
