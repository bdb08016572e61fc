"""Prewhitened least squares for many time series at once, each with its own noise.

The effects are those of AR(1) prewhitening, as in nilearn. AR(1) understates slow physiology amid
thermal noise, so their variance comes from a wider family of spectra. Whitening by that family
would gain little, and would lean on the edges of the response, which are least certain.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import special
from analysis.task.autocorrelation import (
    Candidates,
    first_order_candidates,
    mixed_candidates,
    posterior_of,
    prior_of,
)
from analysis.task.linear_model import LinearModel

# Below this share of its size, what the model leaves of a time series is rounding.
_ROUNDING = 1e-12
# Smaller p-values underflow. This one is z = 37.
_SMALLEST_P = 1e-300


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each is (series, contrast) in the units of the series, but `mean` and `spectrum`, the number
    of the one that whitened it, are (series,). `variance` is that of the effect."""

    effect: Array
    variance: Array
    degrees: Array
    mean: Array
    spectrum: Array

    def of_contrast(self, place: int) -> "Estimates":
        effect, variance, degrees = (
            each[:, [place]] for each in (self.effect, self.variance, self.degrees)
        )
        return Estimates(effect, variance, degrees, self.mean, self.spectrum)

    @property
    def t(self) -> Array:
        return divide_or_zero(self.effect, np.sqrt(self.variance))

    @property
    def p(self) -> Array:
        """Two-sided."""
        return 2 * special.stdtr(self.degrees, -np.abs(self.t))

    @property
    def to_percent(self) -> Array:
        """The factor from the series' units to percent of its mean, as (series, 1)."""
        return divide_or_zero(100.0, np.abs(self.mean))[:, None]


def z_of(p: Array, effect: Array) -> Array:
    return -np.sign(effect) * special.ndtri(p.clip(_SMALLEST_P) / 2)


def q_of(p: Array) -> Array:
    """Benjamini and Hochberg's, for one family."""
    # Imported here because it takes a second.
    from statsmodels.stats.multitest import fdrcorrection

    return fdrcorrection(p)[1]


def joined(parts: Sequence[Estimates]) -> Estimates:
    names = [each.name for each in fields(Estimates)]
    return Estimates(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


@dataclass(frozen=True, eq=False)
class Prewhitening:
    """The solution of the model under each first-order spectrum of `whitening`.

    `weights` is (whitening, contrast, frame), and makes the effects of a time series. `variances`
    is (whitening, contrast, noise): what they pass of each candidate for the `noise`.
    """

    model: LinearModel
    whitening: Candidates
    noise: Candidates
    weights: Array
    variances: Array

    def _residuals(self, time_series: Array) -> tuple[Array, Array]:
        """Those of ordinary least squares, and whether they are more than rounding."""
        cosines = self.model.cosines(time_series)
        residuals = cosines - cosines @ self.model.basis @ self.model.basis.T
        sizes = np.linalg.norm(time_series, axis=1)
        return residuals, np.linalg.norm(residuals, axis=1) > _ROUNDING * sizes

    def prior(self, time_series: Array) -> Array:
        """Over the candidates for the noise, from a sample of the run's (series, frame)."""
        residuals, varies = self._residuals(time_series)
        return prior_of(self.noise.likelihoods(self.noise.scales(residuals[varies])))

    def fit(self, time_series: Array, prior: Array) -> Estimates:
        time_series = np.asarray(time_series, float)
        residuals, varies = self._residuals(time_series)
        spectrum = self.whitening.likelihoods(self.whitening.scales(residuals)).argmax(axis=1)
        effect = np.zeros((len(time_series), len(self.model.contrasts)))
        for candidate in np.unique(spectrum[varies]):
            chosen = (spectrum == candidate) & varies
            effect[chosen] = time_series[chosen] @ self.weights[candidate].T

        scales = self.noise.scales(residuals)
        posterior = posterior_of(self.noise.likelihoods(scales), prior)
        log_scales = np.log(scales)
        variance = np.zeros(effect.shape)
        degrees = np.zeros(effect.shape)
        for contrast in range(effect.shape[1]):
            logarithms = log_scales + np.log(self.variances[:, contrast])[spectrum]
            centre = np.vecdot(posterior, logarithms)
            doubt = np.vecdot(posterior, (logarithms - centre[:, None]) ** 2)
            variance[:, contrast] = np.where(varies, np.exp(centre), 0)
            # Satterthwaite's rule: the logarithm of a variance with ν degrees scatters by 2 / ν.
            degrees[:, contrast] = 2 / (2 / self.model.degrees + doubt)
        mean = time_series[:, self.model.used].mean(axis=1)
        return Estimates(effect, variance, degrees, mean, spectrum)

    def thermal_share(self, estimates: Estimates, thermal_variance: Array) -> Array:
        """Of each effect's variance, for thermal noise that is white in time."""
        gains = (self.weights**2).sum(axis=2)[estimates.spectrum]
        return divide_or_zero(gains * thermal_variance[:, None], estimates.variance).clip(0, 1)


def prewhitening_of(model: LinearModel) -> Prewhitening:
    whitening = first_order_candidates(model)
    noise = mixed_candidates(model)
    solutions = []
    for spectrum in whitening.spectra:
        weighted = model.basis.T / spectrum
        solutions.append(model.contrasts @ np.linalg.solve(weighted @ model.basis, weighted))
    weights = np.array(solutions)
    return Prewhitening(
        model, whitening, noise, model.in_time(weights), weights**2 @ noise.spectra.T
    )
