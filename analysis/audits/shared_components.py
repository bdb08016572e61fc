"""The components that regions' signals share, fitted with the thermal covariance known.

The model is observed = shared components + each region's own variance + thermal. All is in units
of the observed variances. What one region's frames leave open, the other regions fill in: its
loadings and its own variance have priors that are fitted to all regions (empirical Bayes).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ammust.arrays import Array
from ammust.lazy import special
from analysis.audits.regional_covariances import RegionalCovariances

# More rounds change the real runs' errors by about 1%.
_ROUNDS = 3
_PRIOR_ROUNDS = 10
# No region is wholly explained by the others.
_LEAST_OWN_SHARE = 0.01
# A prior of the own variance with a tail so heavy that a region unlike the others overrules it.
_TAIL_POWER = 4
_QUANTILES = (np.arange(32) + 0.5) / 32
# The prior probability that a region holds no signal at all. Otherwise its share is uniform.
_LEAST_PRIOR_OF_NO_SIGNAL = 0.1
_MIXTURE_ROUNDS = 30
_AMPLITUDES = (np.arange(40) + 0.5) / 40
# Noise alone gives eigenvalues up to Marchenko and Pastur's edge, and a little beyond it by chance.
_EDGE_MARGIN = 1.1
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class SharedComponents:
    """`loadings` is (region, component), and its products are correlations of the signals.

    `signal` is each region's share of signal, which is always positive, and `has_signal` the
    probability that there is any.
    """

    loadings: Array
    signal: Array
    has_signal: Array


@dataclass(frozen=True, eq=False)
class _Measured:
    """Loadings as the frames give them, (region, component), with the variance of each.

    A component `is_clear` if it is stronger than any that noise alone would give.
    """

    loadings: Array
    errors: Array
    is_clear: Array
    signal: Array


def shared_components(covariances: RegionalCovariances) -> SharedComponents:
    measured = _measure(covariances)
    values = measured.loadings / np.sqrt(measured.signal)[:, None]
    errors = measured.errors / measured.signal[:, None]
    # Slow time series have fewer independent frames than white noise.
    slowness = (covariances.degrees * covariances.overlap.mean(axis=1)).clip(1)
    errors = errors * slowness[:, None]
    # A correlation near ±1 scatters less, since the region's variance errs with it.
    errors = errors * (1 - np.mean(values**2, axis=0)).clip(_LEAST_OWN_SHARE)
    mean, spread = _prior_of(values, errors)
    trust = spread / (spread + errors)
    loadings = mean + trust * (values - mean)

    # Posterior means are too short by their variance. Left so, noise would attenuate again.
    lengths = (loadings**2).sum(axis=1) + _TINY
    lost_to_noise = (trust * errors).sum(axis=1) * covariances.thermal_share.clip(max=1)
    restored = (lengths + lost_to_noise).clip(max=1 - _LEAST_OWN_SHARE)
    return SharedComponents(
        loadings=loadings * np.sqrt(restored / lengths)[:, None],
        signal=measured.signal,
        has_signal=_probability_of_signal(covariances, measured, mean, spread),
    )


def _measure(covariances: RegionalCovariances) -> _Measured:
    """Principal components in the metric of what is not shared, in turn with the own variances."""
    share, degrees = covariances.thermal_share, covariances.degrees
    without_induced = covariances.observed - covariances.thermal
    np.fill_diagonal(without_induced, 1)
    unseen = np.nonzero(np.isnan(without_induced))
    without_induced[unseen] = 0
    # Sampling raises the eigenvalue of a strong component by regions over degrees of freedom.
    excess = (1 / degrees).sum()
    share_error = covariances.share_error + _TINY
    own = _positive_quantiles(1 - share, share_error).mean(axis=1) / 2
    for _ in range(_ROUNDS):
        unshared = share.clip(max=1) + own
        scale = np.sqrt(unshared)
        sizes, vectors = _components_above(1 + excess, without_induced / np.outer(scale, scale))
        vectors *= scale[:, None]
        strengths = sizes - 1 - excess
        shared = vectors**2 @ strengths
        own = _own_variance(1 - share - shared, share_error, shared, own)
        if len(unseen[0]):
            without_induced[unseen] = ((vectors * strengths) @ vectors.T)[unseen]
    return _Measured(
        loadings=vectors * np.sqrt(sizes - 1),
        errors=np.outer(unshared / degrees, sizes / (sizes - 1)),
        is_clear=sizes > _EDGE_MARGIN * (1 + np.sqrt(covariances.largest_mode.sum())) ** 2,
        signal=shared + own,
    )


def _components_above(least: float, matrix: Array) -> tuple[Array, Array]:
    sizes, vectors = linalg.eigh(
        matrix.T, overwrite_a=True, check_finite=False, subset_by_value=(least, np.inf)
    )
    return sizes, vectors.copy()


def _own_variance(remainder: Array, error: Array, shared: Array, earlier: Array) -> Array:
    """The posterior mean, given the `remainder` of the variance, which may be negative."""
    # A remainder far below zero shows that the thermal share is less sure than it claims.
    candidates = _positive_quantiles(remainder, np.maximum(error, -remainder / 2))
    typical = shared * np.median(earlier / (shared + _TINY)) + _TINY
    weights = (1 + candidates / (_TAIL_POWER * typical[:, None])) ** -(_TAIL_POWER + 1)
    mean = (weights * candidates).sum(axis=1) / weights.sum(axis=1)
    return np.maximum(mean, _LEAST_OWN_SHARE * shared + _TINY)


def _positive_quantiles(mean: Array, deviation: Array) -> Array:
    """Of normal distributions that are cut off below zero, as (distribution, quantile)."""
    logarithms = special.log_ndtr(mean / deviation)[:, None] + np.log(_QUANTILES)
    return (mean[:, None] - deviation[:, None] * special.ndtri_exp(logarithms)).clip(_TINY)


def _prior_of(values: Array, errors: Array) -> tuple[Array, Array]:
    """The likeliest mean and variance over regions of each component's true loadings."""
    spread = values.var(axis=0)
    for _ in range(_PRIOR_ROUNDS):
        weights = 1 / (spread + errors)
        mean = np.average(values, axis=0, weights=weights)
        spread = np.average((values - mean) ** 2 - errors, axis=0, weights=weights**2).clip(0)
    return mean, spread


def _probability_of_signal(
    covariances: RegionalCovariances, measured: _Measured, mean: Array, spread: Array
) -> Array:
    """From the variance that a region has to spare, and from how it follows the components."""
    spare = 1 - covariances.thermal_share
    step = 1 / len(_AMPLITUDES)
    spare_error = covariances.share_error.clip(step)

    def log_likelihood(amplitude: float) -> Array:
        variance = amplitude**2 * spread + measured.errors
        misfit = (measured.loadings - amplitude * mean) ** 2 / variance + np.log(variance)
        return -(misfit @ measured.is_clear + ((spare - amplitude**2) / spare_error) ** 2) / 2

    widths = 2 * _AMPLITUDES[:, None] * step
    with_signal = special.logsumexp(list(map(log_likelihood, _AMPLITUDES)), axis=0, b=widths)
    evidence = with_signal - log_likelihood(0)
    # Where many regions hold no signal, as in a phantom, it takes more to believe in one.
    prior = 1 - _LEAST_PRIOR_OF_NO_SIGNAL
    for _ in range(_MIXTURE_ROUNDS):
        probability = special.expit(evidence + special.logit(prior))
        # One more region, which has a signal, keeps a small set from deciding too much.
        prior = min((probability.sum() + 1) / (len(evidence) + 1), 1 - _LEAST_PRIOR_OF_NO_SIGNAL)
    return probability
