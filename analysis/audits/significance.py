"""Whether a covariance differs from the one that the reconstruction induces."""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import special
from ammust.threads import parallel_map
from analysis.timeseries.spectra import Spectra, SpectralShapes

LEVEL = 0.05
# Leakage is blamed only where it would make up at least this share of a connection.
_LEAST_LEAKED_SHARE = 0.25
SLICE_SIGNAL_ERROR = 0.2
_CACHED_VALUES = 16_000
_NEARLY_ONE = 1 - 1e-12
_SMALL_EXPECTED = 0.1
_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Covariances:
    """Between two lists of time series. `induced_error` is a variance, that of `induced`.

    `slice_signal` is square, and its diagonal holds its part of the variances.
    """

    observed: Array
    induced: Array
    induced_error: Array
    leaked: Array | None
    slice_signal: Array | None = None
    removes_slice_signal: bool = False


def judge(
    spectra: Spectra,
    first: SpectralShapes,
    second: SpectralShapes,
    covariances: Covariances,
    family: Array,
) -> dict[str, Array]:
    """The columns of the connectivity table, as matrices. `family` marks the tests that count
    towards q; outside it, p and q are NaN."""
    scale = divide_or_zero(1.0, np.sqrt(np.outer(first.variance, second.variance)))
    observed = (covariances.observed * scale).clip(-1, 1)
    induced = covariances.induced * scale

    def scatter_around(expected: Array) -> Array:
        return spectra.scatter(first, second, expected) + covariances.induced_error * scale**2

    def tested(expected: Array, variance: Array, chosen: Array = family) -> Array:
        p = np.full(observed.shape, np.nan)
        p[chosen] = p_values(observed[chosen], expected[chosen], variance[chosen])
        return p

    expected = induced
    corrected = observed - induced
    scatter = scatter_around(induced)
    p = tested(induced, scatter)
    q = false_discovery(p, family)
    of_slices = {}
    if covariances.slice_signal is not None:
        shared = covariances.slice_signal * scale
        wider = scatter_around(induced + shared) + (SLICE_SIGNAL_ERROR * shared) ** 2
        p_without = tested(induced + shared, wider)
        is_gone = (q < LEVEL) & (p_without >= LEVEL)
        is_gone &= divide_or_zero(shared, corrected) >= _LEAST_LEAKED_SHARE
        of_slices = {"slice_signal": shared, "slice_signal_could_explain": is_gone}
        if covariances.removes_slice_signal:
            left = 1 - np.diag(shared)
            expected = induced + shared
            corrected = (observed - expected) / np.sqrt(np.outer(left, left))
            scatter = wider
            p = p_without
            q = false_discovery(p, family)

    zero = np.broadcast_to(0.0, observed.shape)
    plain = tested(zero, spectra.scatter(first, second, zero))
    plain_q = false_discovery(plain, family)
    leakage = np.full(observed.shape, np.nan)
    is_suspect = np.zeros(observed.shape, bool)
    if covariances.leaked is not None:
        leakage = covariances.leaked * scale
        share = divide_or_zero(leakage, observed - expected).clip(0, 1)
        is_suspect = (q < LEVEL) & (share >= _LEAST_LEAKED_SHARE)
        is_suspect &= tested(expected + share * (observed - expected), scatter, is_suspect) >= LEVEL
    return {
        "observed": observed,
        "induced": induced,
        "corrected": corrected,
        "p": p,
        "q": q,
        "p_uncorrected": plain,
        "q_uncorrected": plain_q,
        "leakage": leakage,
        "only_uncorrected": (plain_q < LEVEL) & (q >= LEVEL),
        "leakage_could_explain": is_suspect,
        **of_slices,
    }


def p_values(observed: Array, expected: Array, variance: Array) -> Array:
    """Two-sided, by the likelihood ratio for a given covariance with both variances free.

    All three are scaled by the observed variances. For many frames this is the test of
    z = (observed − expected) / √variance; for few it keeps its level where z does not.
    """
    given = np.broadcast_arrays(observed, expected, variance)
    flat = np.reshape(given, (3, -1))
    parts = np.array_split(flat, 1 + flat.shape[1] // _CACHED_VALUES, axis=1)
    return np.concatenate(parallel_map(lambda each: _p_values(*each), parts)).reshape(
        given[0].shape
    )


def _p_values(observed: Array, expected: Array, variance: Array) -> Array:
    degrees = ((1 + expected.clip(-1, 1) ** 2) / variance).clip(2)
    observed = observed.clip(-_NEARLY_ONE, _NEARLY_ONE)
    fitted = _fitted_variance(observed, expected)
    ratios = np.stack([(1 + observed) / (fitted + expected), (1 - observed) / (fitted - expected)])
    deviance = (ratios - 1 - np.log(ratios)).sum(axis=0).clip(0)
    # Bartlett's correction: 3/2 for independent time series, 1/3 for equal ones.
    bartlett = 1.5 - 7 / 6 * (expected / fitted) ** 2
    return special.erfc(np.sqrt((degrees - bartlett) * deviance / 2))


def _fitted_variance(observed: Array, expected: Array) -> Array:
    """The likeliest common variance k: the root above |c| of k³ − k² + (2rc − c²)k − c².

    For a small c, as nearly all are, it lies near 1 and Newton's method finds it in a few steps.
    """
    is_large = np.abs(expected) > _SMALL_EXPECTED
    small = np.where(is_large, 0, expected)
    linear = (2 * observed - small) * small
    constant = small**2
    root = 1 - linear
    for _ in range(_NEWTON_STEPS):
        root -= (((root - 1) * root + linear) * root - constant) / ((3 * root - 2) * root + linear)
    if is_large.any():
        root[is_large] = _bisected_variance(observed[is_large], expected[is_large])
    return root


def _bisected_variance(observed: Array, expected: Array) -> Array:
    low = np.abs(expected).astype(float)
    linear = (2 * observed - expected) * expected
    constant = expected**2
    for width in 2.0 ** -np.arange(52):
        middle = low + width
        low += width * (((middle - 1) * middle + linear) * middle <= constant)
    return low + width


def benjamini_hochberg(p: Array) -> Array:
    """The q-values of one family. SciPy's and statsmodels' take most of a second to import."""
    order = np.argsort(p)[::-1]
    q = np.empty(len(p))
    q[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return q


def false_discovery(p: Array, family: Array | None = None) -> Array:
    """NaN outside the `family`, which by default is every finite p."""
    if family is None:
        family = np.isfinite(p)
    q = np.full(p.shape, np.nan)
    q[family] = benjamini_hochberg(p[family])
    return q
