"""Generalised least squares for many time series at once, each with its own spectrum of noise."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from ammust.arrays import Array, divide_or_zero
from analysis.task.autocorrelation import Candidates, candidates_for, posterior_of, prior_of
from analysis.task.linear_model import LinearModel

# Below this share of its size, what the model leaves of a time series is rounding.
_ROUNDING = 1e-12
# Smaller p-values underflow. This one is z = 37.
_SMALLEST_P = 1e-300


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each is (series, contrast) in the units of the series, but `mean` and `spectrum`, the number
    of its candidate, are (series,). `variance` is that of the effect."""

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
    """The solution of the model under each candidate spectrum.

    `weights` is (candidate, contrast, frame), and makes the effects of a time series.
    `variances` is (candidate, contrast), for noise of variance 1.
    """

    model: LinearModel
    candidates: Candidates
    weights: Array
    variances: Array
    _inverses: Array

    def _residuals(self, time_series: Array) -> tuple[Array, Array]:
        """Those of ordinary least squares, and whether they are more than rounding."""
        cosines = self.model.cosines(time_series)
        residuals = cosines - cosines @ self.model.basis @ self.model.basis.T
        sizes = np.linalg.norm(time_series, axis=1)
        return residuals, np.linalg.norm(residuals, axis=1) > _ROUNDING * sizes

    def prior(self, time_series: Array) -> Array:
        """From a sample of the run's time series, as (series, frame)."""
        residuals, varies = self._residuals(time_series)
        return prior_of(self.candidates.likelihoods(self.candidates.scales(residuals[varies])))

    def fit(self, time_series: Array, prior: Array) -> Estimates:
        time_series = np.asarray(time_series, float)
        residuals, varies = self._residuals(time_series)
        scales = self.candidates.scales(residuals)
        posterior = posterior_of(self.candidates.likelihoods(scales), prior)
        spectrum = self.candidates.nearest(posterior)

        effect = np.zeros((len(time_series), len(self.model.contrasts)))
        squares = np.zeros(len(time_series))
        for candidate in np.unique(spectrum[varies]):
            chosen = (spectrum == candidate) & varies
            effect[chosen] = time_series[chosen] @ self.weights[candidate].T
            squares[chosen] = self._whitened_squares(residuals[chosen], candidate)
        variance = self.variances[spectrum] * squares[:, None] / self.model.degrees
        mean = time_series[:, self.model.used].mean(axis=1)
        return Estimates(effect, variance, self._degrees(posterior, scales), mean, spectrum)

    def _whitened_squares(self, residuals: Array, candidate: int) -> Array:
        weighted = residuals / self.candidates.spectra[candidate]
        fitted = weighted @ self.model.basis
        explained = np.vecdot(fitted @ self._inverses[candidate], fitted)
        return (np.vecdot(weighted, residuals) - explained).clip(0)

    def _degrees(self, posterior: Array, scales: Array) -> Array:
        """Satterthwaite's: the logarithm of a variance with ν degrees scatters by 2 / ν. Doubt
        about the spectrum adds to that."""
        log_scales = np.log(scales)
        spreads = []
        for variances in self.variances.T:
            logarithms = log_scales + np.log(variances)
            deviations = logarithms - np.vecdot(posterior, logarithms)[:, None]
            spreads.append(np.vecdot(posterior, deviations**2))
        return 2 / (2 / self.model.degrees + np.transpose(spreads))

    def thermal_share(self, estimates: Estimates, thermal_variance: Array) -> Array:
        """Of each effect's variance, for thermal noise that is white in time."""
        gains = (self.weights**2).sum(axis=2)[estimates.spectrum]
        return divide_or_zero(gains * thermal_variance[:, None], estimates.variance).clip(0, 1)


def prewhitening_of(model: LinearModel) -> Prewhitening:
    candidates = candidates_for(model)
    basis = model.basis
    inverses = np.array([np.linalg.inv(basis.T / each @ basis) for each in candidates.spectra])
    readouts = model.contrasts @ inverses
    weights = model.in_time(readouts @ basis.T / candidates.spectra[:, None])
    return Prewhitening(model, candidates, weights, np.vecdot(readouts, model.contrasts), inverses)
