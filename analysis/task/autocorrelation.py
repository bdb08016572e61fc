"""Which spectrum the noise of a time series has, and how well that is known.

The candidates are white noise plus a first-order autoregressive process: thermal noise plus
physiology. One time series says little about its own, so all those of a run give the prior.
"""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from analysis.task.linear_model import LinearModel

_WHITENED_CORRELATIONS = np.arange(-8, 20) / 20
# From frame to frame. Breathing that aliases to the highest frequencies makes it negative.
_CORRELATIONS = (-0.4, 0.25, 0.45, 0.62, 0.76, 0.86, 0.93, 0.975)
_CORRELATED_SHARES = (0.04, 0.1, 0.2, 0.35, 0.55, 0.75, 0.9, 1.0)
_PRIOR_STEPS = 30
# Each candidate counts as if it had been seen in this many time series, so none is ruled out.
_PSEUDO_COUNT = 0.1
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Candidates:
    """`spectra` is (candidate, cosine). The other two give the likelihood of a residual."""

    spectra: Array
    _weights: Array
    _penalties: Array
    _degrees: int

    def scales(self, residuals: Array) -> Array:
        """Each candidate's estimate of the noise's variance, as (series, candidate)."""
        return (residuals**2 @ self._weights.T / self._degrees).clip(_TINY)

    def likelihoods(self, scales: Array) -> Array:
        """Whittle's, relative to each series' best candidate."""
        logarithms = -(self._penalties + self._degrees * np.log(scales)) / 2
        return np.exp(logarithms - logarithms.max(axis=1, keepdims=True))


def first_order_candidates(model: LinearModel) -> Candidates:
    """What prewhitening chooses from."""
    return _candidates(model, [_first_order(model, each) for each in _WHITENED_CORRELATIONS])


def mixed_candidates(model: LinearModel) -> Candidates:
    """What the noise may really be. The first is white."""
    spectra = [_first_order(model, 0)]
    for correlation in _CORRELATIONS:
        correlated = _first_order(model, correlation)
        spectra += [1 - share + share * correlated for share in _CORRELATED_SHARES]
    return _candidates(model, spectra)


def _first_order(model: LinearModel, correlation: float) -> Array:
    """The spectrum of an AR(1) process of variance 1, at the model's cosines."""
    cosine = np.cos(np.pi * np.arange(model.frames) / model.frames)[model.band]
    return (1 - correlation**2) / (1 - 2 * correlation * cosine + correlation**2)


def _candidates(model: LinearModel, spectra: list[Array]) -> Candidates:
    """The fit takes power out of the residuals, and most at the task's frequencies. So they are
    compared with what the fit would leave of each spectrum."""
    basis = model.basis
    leverage = (basis**2).sum(axis=1)
    expected = np.zeros((len(spectra), len(basis)))
    for index, spectrum in enumerate(spectra):
        fitted = (basis @ (basis.T * spectrum @ basis) * basis).sum(axis=1)
        expected[index] = spectrum * (1 - 2 * leverage) + fitted
    # A cosine that is itself a regressor leaves nothing but rounding.
    freedom = np.where(leverage < 1 - 1e-6, 1 - leverage, 0)
    expected[:, freedom == 0] = 1
    return Candidates(
        np.array(spectra), freedom / expected, np.log(expected) @ freedom, model.degrees
    )


def posterior_of(likelihoods: Array, prior: Array) -> Array:
    joint = likelihoods * prior
    return joint / joint.sum(axis=1, keepdims=True)


def prior_of(likelihoods: Array) -> Array:
    """How common each candidate is among these series, by expectation-maximisation."""
    prior = np.ones(likelihoods.shape[1])
    for _ in range(_PRIOR_STEPS):
        prior = posterior_of(likelihoods, prior).sum(axis=0) + _PSEUDO_COUNT
    return prior / prior.sum()
