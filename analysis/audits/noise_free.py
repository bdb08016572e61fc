"""The correlation matrix of the regions' signals, without their thermal noise.

Pair by pair, the values make no correlation matrix. So the matrix starts from the components that
the regions share. A pair that differs from them by more than chance keeps that difference.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ammust.arrays import Array
from ammust.lazy import xr
from analysis.audits.attenuation import LEAST_SIGNAL, pair_by_pair
from analysis.audits.regional_covariances import PAIR, RegionalCovariances, over_pairs
from analysis.audits.shared_components import SharedComponents, shared_components
from analysis.audits.significance import LEVEL

# In standard errors: the differences that chance gives to 5% of pairs, and to hardly any.
_WITHIN_CHANCE = 2
_CERTAIN = 4
_LEAST_ERROR = 1e-9
# Where a signal is as likely as not, a quarter of its correlations is left: they are near zero.
_DOUBT_POWER = 2
# Far above the rounding of a written table, and small enough to allow correlations of 0.99.
_LEAST_EIGENVALUE = 0.005


def noise_free_connectome(covariances: RegionalCovariances) -> xr.Dataset:
    """`disattenuated` with its interval and its pairwise twin, `partial`, the
    `noise_free_covariance`, and which regions are `mostly_noise`."""
    components = shared_components(covariances)
    matrix = _positive_definite(_with_single_pairs(covariances, components))
    is_undetected = components.has_signal < 1 - LEVEL
    signal = components.signal * components.has_signal
    pairs = pair_by_pair(covariances, components.signal)

    low = np.minimum(pairs.low, matrix, out=pairs.low)
    high = np.maximum(pairs.high, matrix, out=pairs.high)
    is_open = np.logical_or.outer(is_undetected, is_undetected) | np.isnan(covariances.observed)
    low[is_open] = -1
    high[is_open] = 1
    np.fill_diagonal(low, 1)
    # A variance of zero would make the covariance singular.
    deviations = np.sqrt(signal.clip(_LEAST_EIGENVALUE) * covariances.variance)
    matrices = {
        "disattenuated": matrix,
        "disattenuated_low": low,
        "disattenuated_high": high,
        "disattenuated_pairwise": pairs.value,
        "partial": partial_correlation(matrix),
        "noise_free_covariance": matrix * np.outer(deviations, deviations),
    }
    variables = {name: (PAIR, each) for name, each in matrices.items()}
    result = xr.Dataset(variables, dict.fromkeys(PAIR, np.array(covariances.names)))
    result["mostly_noise"] = PAIR[0], is_undetected | (signal < LEAST_SIGNAL)
    return result


def _with_single_pairs(covariances: RegionalCovariances, components: SharedComponents) -> Array:
    signal = components.signal
    modelled = components.loadings @ components.loadings.T
    weight = components.has_signal**_DOUBT_POWER

    def compute(first: Array, second: Array) -> dict[str, Array]:
        observed = covariances.observed[first, second]
        both = np.sqrt(signal[first] * signal[second])
        alone = ((observed - covariances.thermal[first, second]) / both).clip(-1, 1)
        difference = np.nan_to_num(alone - modelled[first, second])
        error = np.sqrt(covariances.overlap[first, second]) * (1 - observed**2) / both
        value = modelled[first, second] + difference * _kept_share(np.abs(difference), error)
        return {"value": value * weight[first] * weight[second]}

    matrix = over_pairs(len(signal), compute)["value"]
    np.fill_diagonal(matrix, 1)
    return matrix


def _kept_share(difference: Array, error: Array) -> Array:
    """It rises evenly from none within chance to all."""
    error = np.maximum(error, _LEAST_ERROR)
    return np.nan_to_num((difference / error - _WITHIN_CHANCE) / (_CERTAIN - _WITHIN_CHANCE)).clip(
        0, 1
    )


def _positive_definite(matrix: Array) -> Array:
    """Eigenvalues that are too small are raised, and the diagonal is scaled back to 1."""
    sizes, vectors = linalg.eigh(
        matrix, check_finite=False, subset_by_value=(-np.inf, _LEAST_EIGENVALUE)
    )
    raising = vectors * np.sqrt((_LEAST_EIGENVALUE - sizes).clip(0))
    return _with_unit_diagonal(matrix + raising @ raising.T)


def partial_correlation(matrix: Array) -> Array:
    """Of each pair given all other regions. The diagonal is 1, as in nilearn."""
    precision = linalg.inv(matrix, check_finite=False)
    partial = -_with_unit_diagonal(precision + precision.T)
    np.fill_diagonal(partial, 1)
    return partial


def _with_unit_diagonal(matrix: Array) -> Array:
    deviations = np.sqrt(np.diag(matrix))
    matrix /= np.outer(deviations, deviations)
    np.fill_diagonal(matrix, 1)
    return matrix
