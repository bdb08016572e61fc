"""Tests over subjects, for all pairs of regions at once.

statsmodels' t-tests need every subject's values in memory: 1.2 GB for one measure of 300 subjects
and 1,000 regions. These take running sums, and the tests set them against statsmodels.
"""

import numpy as np

from ammust.arrays import Array
from ammust.lazy import special

FEWEST_SUBJECTS = 3
# Copies of one run scatter by no more than rounding, and cannot be tested.
LEAST_ERROR = 1e-7


class RunningSums:
    """Of one value for each pair, over the subjects who have it."""

    def __init__(self, pairs: int) -> None:
        self.count = np.zeros(pairs, np.int32)
        self._total = np.zeros(pairs)
        self._squares = np.zeros(pairs)

    def add(self, values: Array) -> None:
        is_known = np.isfinite(values)
        known = np.where(is_known, values, np.float64(0))
        self.count += is_known
        self._total += known
        self._squares += known * known

    def mean(self) -> Array:
        with np.errstate(invalid="ignore"):
            return self._total / self.count

    def variance_of_mean(self) -> Array:
        """NaN with too few subjects."""
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = (self._squares / self.count - self.mean() ** 2).clip(0) / (self.count - 1)
        return np.where(self.count >= FEWEST_SUBJECTS, variance, np.nan)


def against_zero(sums: RunningSums) -> Array:
    """The p-values of Student's two-sided test."""
    return _two_sided(sums.mean(), sums.variance_of_mean(), sums.count - 1)


def between(one: RunningSums, other: RunningSums) -> Array:
    """The p-values of Welch's two-sided test."""
    first = one.variance_of_mean()
    second = other.variance_of_mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = first**2 / (one.count - 1) + second**2 / (other.count - 1)
        degrees = (first + second) ** 2 / spread
    return _two_sided(one.mean() - other.mean(), first + second, degrees)


def q_values(p: Array) -> Array:
    """Benjamini and Hochberg's, over the pairs that were tested."""
    q = np.full(p.shape, np.nan)
    if (is_tested := np.isfinite(p)).any():
        from statsmodels.stats.multitest import fdrcorrection

        q[is_tested] = fdrcorrection(p[is_tested])[1]
    return q


def _two_sided(effect: Array, variance: Array, degrees: Array) -> Array:
    p = np.full(effect.shape, np.nan)
    is_tested = variance > LEAST_ERROR**2
    t = effect[is_tested] / np.sqrt(variance[is_tested])
    p[is_tested] = 2 * special.stdtr(degrees[is_tested], -np.abs(t))
    return p
