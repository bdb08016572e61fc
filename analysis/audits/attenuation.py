"""The correlation of two regions' signals, which their thermal noise shrinks.

With s the observed covariance and c the thermal one, it is
(s_ab − c_ab) / √((s_aa − c_aa)(s_bb − c_bb)).
"""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.audits.regional_covariances import RegionalCovariances, over_pairs

# The normal quantile of a 95% interval.
_Z = 1.959964
# Below this share of signal in its variance, a region is nearly all noise.
LEAST_SIGNAL = 0.1
_NEARLY_ONE = 0.9999


@dataclass(frozen=True, eq=False)
class PairwiseCorrelations:
    """`value` is NaN where a region's variance alone does not show its signal. The 95% interval
    from `low` to `high` is always there."""

    value: Array
    low: Array
    high: Array


def pair_by_pair(covariances: RegionalCovariances, fitted_signal: Array) -> PairwiseCorrelations:
    """The intervals rest on `fitted_signal`, a positive share, where `value` is NaN."""
    spare = 1 - covariances.thermal_share
    is_known = spare > np.maximum(LEAST_SIGNAL, 2 * covariances.share_error)
    signal = np.where(is_known, spare, fitted_signal)

    def compute(first: Array, second: Array) -> dict[str, Array]:
        corrected = covariances.observed[first, second] - covariances.thermal[first, second]
        value = (corrected / np.sqrt(signal[first] * signal[second])).clip(-1, 1)
        low, high = _interval(covariances, signal, (first, second), value)
        known = np.where(is_known[first] & is_known[second], value, np.nan)
        return {"value": known, "low": low, "high": high}

    return PairwiseCorrelations(**over_pairs(len(signal), compute))


def _interval(
    covariances: RegionalCovariances, signal: Array, pairs: tuple[Array, Array], value: Array
) -> tuple[Array, Array]:
    """The signals' own scatter acts on Fisher's scale. The noise adds to it, to first order."""
    first, second = pairs
    degrees = np.minimum(covariances.degrees[first], covariances.degrees[second])
    both = np.sqrt(signal[first] * signal[second])
    # From here on, all is in units of the signals' variances.
    noise = covariances.thermal_share / signal
    one = noise[first]
    other = noise[second]
    shared = covariances.thermal[pairs] / both

    signal_by_noise = (1 - value**2) * (one + other - 2 * value * shared)
    noise_by_noise = (
        one * other
        + shared**2 * (1 + value**2)
        + value**2 * (one**2 + other**2) / 2
        - 2 * value * shared * (one + other)
    )
    doubt = np.sqrt(np.diag(covariances.thermal_error).clip(0)) / signal
    of_estimate = covariances.thermal_error[pairs] / both**2
    of_estimate += (value * (doubt[first] + doubt[second]) / 2) ** 2
    of_noise = ((signal_by_noise + noise_by_noise) / degrees + of_estimate).clip(0)
    of_signals = (covariances.overlap[pairs] - (1 - both**2) / degrees) / both**2

    fisher = np.arctanh(value.clip(-_NEARLY_ONE, _NEARLY_ONE))
    reach = _Z * np.sqrt(np.maximum(of_signals, 1 / degrees))
    below = np.sqrt((value - np.tanh(fisher - reach)) ** 2 + _Z**2 * of_noise)
    above = np.sqrt((np.tanh(fisher + reach) - value) ** 2 + _Z**2 * of_noise)
    return (value - below).clip(-1), (value + above).clip(max=1)


def disattenuated(
    observed: Array, noise: Array, error: Array, overlap: Array, degrees: float
) -> dict[str, Array]:
    """The value and its 95% interval, from covariance matrices.

    `error` is the variance of `noise`. `overlap` is that of a correlation of independent series
    with these regions' spectra, and `degrees` those of white noise.
    """
    scale = divide_or_zero(1.0, np.sqrt(np.outer(*[np.diag(observed)] * 2)))
    observed, noise, error = observed * scale, noise * scale, error * scale**2
    share, own_error = np.diag(noise), np.diag(error).clip(0)
    is_known = 1 - share > np.maximum(LEAST_SIGNAL, 2 * np.sqrt(2 * share**2 / degrees + own_error))
    signal = np.where(is_known, 1 - share, np.nan)
    both = np.sqrt(np.outer(signal, signal))
    value = ((observed - noise) / both).clip(-1, 1)
    # The rest is in units of the signals' variances, and follows from the first-order change.
    one, other, shared = (share / signal)[:, None], (share / signal)[None], noise / both
    free = 1 - value**2
    crossed = free * ((one + other) - 2 * value * shared) / degrees
    of_noise = (
        one * other
        + shared**2 * (1 + value**2)
        + value**2 * (one**2 + other**2) / 2
        - 2 * value * shared * (one + other)
    ) / degrees
    doubt = np.sqrt(own_error) / signal
    of_estimate = error / both**2 + (value / 2 * np.add.outer(doubt, doubt)) ** 2
    rest = (crossed + of_noise + of_estimate).clip(0)
    of_signals = ((overlap - (1 - both**2) / degrees) / both**2).clip(1 / degrees)
    fisher, reach = np.arctanh(value.clip(-0.9999, 0.9999)), _Z * np.sqrt(of_signals)
    low, high = (
        np.hypot(np.tanh(fisher + side * reach) - value, _Z * np.sqrt(rest)) for side in (-1, 1)
    )
    return {
        "disattenuated": value,
        "disattenuated_low": (value - low).clip(-1),
        "disattenuated_high": (value + high).clip(max=1),
    }
