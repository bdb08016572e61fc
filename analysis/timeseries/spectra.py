"""How much a covariance of two cleaned time series scatters, given their spectra.

With Q = TᵀT / tr(TᵀT), the covariance s = xᵀ Q y of independent time series has the variance
tr(Q K_x Q K_y). Each time series' K is taken as Σ θ_m B_m, where the B_m are stationary covariances
with triangular spectra that sum to white noise, so that the variance is θ_xᵀ G θ_y.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ammust import InputError, Operator
from ammust.arrays import Array, divide_or_zero
from ammust.lazy import fft
from analysis.timeseries.cleaning import VANISHED, Cleaning, apply_to_real

FEWEST_DEGREES = 6
# Across shorter gaps a spline swings no more than the noise that it passes through.
_LONG_GAP = 3
_NOTABLE_LOSS = 0.15
_WORKING_VALUES = 200_000
_FIRST_BAND = 4
_BAND_GROWTH = 1.3
_SHARPENING_STEPS = 4
_POWER_STEPS = 12


@dataclass(frozen=True)
class SpectralShapes:
    """Of each cleaned time series: its variance, and the θ of its spectrum scaled to variance 1."""

    variance: Array
    spectrum: Array

    def __getitem__(self, chosen: Array | slice) -> "SpectralShapes":
        return SpectralShapes(self.variance[chosen], self.spectrum[chosen])


class Spectra:
    def __init__(self, cleaning: Cleaning) -> None:
        self.cleaning, self._frames = cleaning, cleaning.kept
        self._bands = _triangles(self._frames)
        whole, projection = cleaning.operator, cleaning.unfiltered
        self._white, self._white_pairs = self._traces(projection)
        if whole is projection:
            passed, pairs = self._white, self._white_pairs
        else:
            passed, pairs = self._traces(whole.T @ whole)
        # tr(T Tᵀ): the sum of squares that white noise of variance 1 leaves.
        self.gain = float(passed.sum())
        self.degrees = self.gain**2 / pairs.sum() if self.gain > VANISHED else 0.0
        if self.degrees < FEWEST_DEGREES:
            bridging = "Use `fill_gaps=linear`, or widen" if _has_long_spline(cleaning) else "Widen"
            raise InputError(
                f"The pipeline leaves {self.degrees:.1f} degrees of freedom of {self._frames} "
                f"frames, and a test needs {FEWEST_DEGREES}. {bridging} the band, use fewer "
                "confounds, or use a longer run."
            )
        self._passed, self._pairs = passed / self.gain, pairs / self.gain**2

    def _waves(self) -> Iterator[tuple[slice, Array]]:
        """The frequencies of twice the run's length, a few at a time, to keep memory flat."""
        frames = self._frames
        step = max(1, _WORKING_VALUES // frames)
        circle = np.exp(1j * np.pi * np.arange(2 * frames) / frames)
        for start in range(0, frames + 1, step):
            cycles = np.arange(start, min(start + step, frames + 1))
            yield (
                slice(start, start + step),
                circle[np.outer(cycles, np.arange(frames)) % len(circle)],
            )

    def _traces(self, symmetric: Operator) -> tuple[Array, Array]:
        """tr(A B_m) and tr(A B_m A B_n)."""
        bands, frames = self._bands, self._frames
        single, double = np.zeros(len(bands)), np.zeros((len(bands),) * 2)
        for chosen, waves in self._waves():
            images = symmetric.apply(waves)
            single += bands[:, chosen] @ (waves.conj() * images).real.sum(axis=1)
            power = np.abs(fft.fft(images, 2 * frames)) ** 2
            folded = (power[:, : frames + 1] + power[:, -np.arange(frames + 1)]) / 2
            double += bands[:, chosen] @ folded @ bands.T
        return single, double

    def describe(self, aligned: Array) -> tuple[Array, SpectralShapes]:
        """The cleaned time series, scaled so that their dot products are covariances."""
        cleaning = self.cleaning
        cleaned = cleaning.cleaned(aligned)
        # Before the filter, whose ends would smear the pass band over all frequencies.
        filters = cleaning.operator is not cleaning.unfiltered
        residuals = apply_to_real(cleaning.unfiltered, aligned) if filters else cleaned
        power = self._band_power(residuals)
        levels = divide_or_zero(power, self._white)
        # Regression moves power between bands. Richardson and Lucy's steps move it back.
        for _ in range(_SHARPENING_STEPS):
            misfit = divide_or_zero(power, levels @ self._white_pairs)
            levels *= divide_or_zero(misfit @ self._white_pairs, self._white)
        varies = np.linalg.norm(cleaned, axis=1) > VANISHED * np.linalg.norm(aligned, axis=1)
        cleaned = cleaned * (varies / np.sqrt(self.gain))[:, None]
        spectrum = divide_or_zero(levels, (levels @ self._passed)[:, None])
        return cleaned, SpectralShapes((cleaned**2).sum(axis=1), spectrum)

    def _band_power(self, time_series: Array) -> Array:
        return np.abs(fft.rfft(time_series, 2 * self._frames)) ** 2 @ self._bands.T

    def scatter(self, first: SpectralShapes, second: SpectralShapes, correlation: Array) -> Array:
        """The variance of s over s_xx s_yy, where white noise makes the series correlate so."""
        overlap = first.spectrum @ self._pairs @ second.spectrum.T
        shared = correlation.clip(-1, 1) ** 2
        scatter = overlap / (1 + shared * self._shared_error) + shared / self.degrees
        if not len(self._transients):
            return scatter
        (one, its_mean, rest), (other, other_mean, other_rest) = map(self._shares, (first, second))
        tamed = (overlap - one @ other.T) * np.outer(rest, other_rest) + its_mean @ other_mean.T
        return scatter * divide_or_zero(tamed, overlap)

    @cached_property
    def _transients(self) -> Array:
        """What each band puts into the two modes in which a filter rings at the run's ends.

        At 150 frames they can hold 40% of a cleaned time series' variance.
        """
        whole = self.cleaning.operator
        if whole is self.cleaning.unfiltered:
            return np.zeros((0, len(self._bands)))
        modes = np.zeros((2, self._frames))
        modes[0, 0] = modes[1, -1] = 1
        for _ in range(_POWER_STEPS):
            _, sizes, modes = np.linalg.svd(
                (whole.T @ whole).apply(modes).real, full_matrices=False
            )
        return self._band_power(modes) * sizes[:, None] / self.gain

    def _shares(self, shapes: SpectralShapes) -> tuple[Array, Array, Array]:
        """The transients' shares of the expected variance; their mean shares of the observed one,
        which are smaller since they enlarge it; and the factor by which the rest's share grows."""
        shares = (shapes.spectrum @ self._transients.T).clip(0, 0.49)
        own = (shapes.spectrum @ self._pairs * shapes.spectrum).sum(axis=1, keepdims=True)
        # The rest is taken as a gamma variable. E[a / (a + b)] is then an integral over t.
        spread, mean = ((own - shares**2) / (1 - shares)).clip(1e-9), np.zeros(shares.shape)
        for t, weight in zip(*np.polynomial.laguerre.laggauss(16), strict=True):
            exponent = t - (1 - shares) / (2 * spread) * np.log1p(2 * t * spread)
            mean += weight * np.exp(exponent) * shares / (1 + 2 * t * shares) ** 1.5
        return shares, mean, (1 - mean.sum(axis=1)) / (1 - shares.sum(axis=1))

    @cached_property
    def _shared_error(self) -> float:
        """Correlated series' spectra err alike, which raises their overlap by this share."""
        errors = divide_or_zero(2 * self._white_pairs, np.outer(self._white, self._white))
        raised = (self._pairs * errors).sum() / self._pairs.sum()
        return float(raised - self._passed @ errors @ self._passed)


@lru_cache(maxsize=2)
def spectra_of(cleaning: Cleaning) -> Spectra:
    """The early check of a pipeline and the run's two grids share one."""
    return Spectra(cleaning)


def gap_warnings(spectra: Spectra) -> list[str]:
    """A spline swings widely in a long gap, and a filter spreads that over the frames around it."""
    if not _has_long_spline(spectra.cleaning):
        return []
    try:
        linear = Spectra(replace(spectra.cleaning, fill_gaps="linear")).degrees
    except InputError:
        return []
    if spectra.degrees > (1 - _NOTABLE_LOSS) * linear:
        return []
    return [
        "The spline that bridges the censored frames amplifies noise, which spreads into the "
        f"frames that are kept. It leaves {spectra.degrees:.0f} degrees of freedom, and "
        f"`fill_gaps=linear` would leave {linear:.0f}."
    ]


def _has_long_spline(cleaning: Cleaning) -> bool:
    longest = np.diff(cleaning.used).max() - 1
    return bool(cleaning.fills_gaps and cleaning.fill_gaps == "spline" and longest >= _LONG_GAP)


def _triangles(frames: int) -> Array:
    """Each band's weight on the frequencies from 0 to Nyquist, such that B_m = Σ w f fᴴ.

    Bands widen with frequency, since physiology changes fastest at the low end.
    """
    knots, width = [0.0], float(_FIRST_BAND)
    while knots[-1] + 1.5 * width < frames:
        knots.append(knots[-1] + width)
        width = min(width * _BAND_GROWTH, max(frames / 16, 4 * _FIRST_BAND))
    knots.append(frames)
    bands = np.array([np.interp(np.arange(frames + 1), knots, each) for each in np.eye(len(knots))])
    bands[:, [0, -1]] /= 2
    return bands / frames
