"""The correlation of two regions' signals, which their thermal noise shrinks.

With s the observed covariance and c the thermal one, it is
(s_ab − c_ab) / √((s_aa − c_aa)(s_bb − c_bb)).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ammust.arrays import Array
from ammust.lazy import xr
from analysis.audits.regional_covariances import RegionalCovariances, over_pairs

# The normal quantile of a 95% interval.
_Z = 1.959964
# Below this share of signal in its variance, a region is nearly all noise.
LEAST_SIGNAL = 0.1
_NEARLY_ONE = 0.9999
# Where nine pairs in ten keep this much, a correlation of 0.5 loses at most 0.1. That is about the
# sampling error of a run of 5 to 10 minutes.
_HARMLESS_FACTOR = 0.8
# With this share of the regions flagged, nearly half of the pairs hold one.
_MANY_REGIONS = 0.25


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


def attenuation_figures(tests: xr.Dataset) -> dict[str, Any]:
    """How much thermal noise shrinks this run's correlations, and which matrix to use."""
    share = tests.thermal_share.values
    kept = np.sqrt(1 - share.clip(0, 1))
    apart = ~np.tri(len(share), dtype=bool)
    least, typical, most = np.percentile(np.outer(kept, kept)[apart], [10, 50, 90])
    change = (tests.disattenuated.values - tests.observed.values)[apart]
    mostly_noise = int(tests.mostly_noise.sum())
    if mostly_noise > _MANY_REGIONS * len(share):
        advice = "too_noisy"
    elif least < _HARMLESS_FACTOR:
        advice = "disattenuated"
    else:
        advice = "pearson"
    return {
        "regions": len(share),
        "mostly_noise": mostly_noise,
        "median_thermal_share": round(float(np.median(share)), 4),
        "largest_thermal_share": round(float(share.max()), 4),
        "typical_factor": round(float(typical), 4),
        "factor_range": [round(float(least), 4), round(float(most), 4)],
        "change_rms": round(float(np.sqrt(np.mean(change**2))), 4),
        "sampling_error": round(tests.attrs["sampling_error"], 4),
        "advice": advice,
    }
