"""Moments of |y|, |y|² and the phase for complex Gaussian y.

Two voxels are described by c = E[y_j conj(y_k)] and p = E[y_j y_k] about their means. For circular
noise, p is None.
"""

from typing import NamedTuple

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import special

# Above this SNR the tangent at the mean is right to 1e-4, and the integrals would cancel.
_LINEAR_SNR = 100.0
# At this SNR, the mean over the standard deviation of one part, the linearised variance of the
# phase is 5% low.
LEAST_PHASE_SNR = 5.0
# Nodes and weights for |y| = ∫ (1 − exp(−t|y|²)) t^(−3/2) dt / (2√π), with t = exp(2 sinh u).
_STEP = 0.1
_U = np.arange(-3.8, 3.85, _STEP)
_NODES = np.exp(2 * np.sinh(_U))
_WEIGHTS = _STEP * np.cosh(_U) / np.sqrt(np.pi * _NODES)
# So many voxels are integrated at a time, which keeps them in the cache.
_BLOCK = 8192


def linear_covariance(first: Array, second: Array, c: Array, p: Array | None) -> Array:
    """The covariance of Re(conj(first) y_j) and Re(conj(second) y_k)."""
    through = c * second if p is None else c * second + p * second.conj()
    return (first.conj() * through).real / 2


def squared_covariance(first_mean: Array, second_mean: Array, c: Array, p: Array | None) -> Array:
    """cov(|y_j|², |y_k|²), exactly."""
    return _power(c, p) + 4 * linear_covariance(first_mean, second_mean, c, p)


def phase_slope(mean: Array, c: Array) -> Array:
    """The phase changes by about Re(conj(slope) δy). NaN where the noise is too strong for that."""
    power = np.abs(mean) ** 2
    return np.where(power >= LEAST_PHASE_SNR**2 * c / 2, divide_or_zero(1j * mean, power), np.nan)


class MagnitudeMoments(NamedTuple):
    """The mean and variance of |y|, and the expected slope and curvature of |y| as a function.

    To second order, |y| changes by Re(conj(slope) δ) + (bend |δ|² + Re(conj(twist) δ²)) / 2.
    """

    mean: Array
    variance: Array
    slope: Array
    bend: Array
    twist: Array
    # The root of the variance that those orders leave, over the cube of the root of the rest.
    remainder: Array

    @classmethod
    def of(cls, mean: Array, c: Array, p: Array | None) -> "MagnitudeMoments":
        """Exact at any SNR, for circular and non-circular noise."""
        shape, mean, c = np.shape(mean), np.ravel(mean).astype(complex), np.ravel(c).real.clip(0)
        p = None if p is None else np.ravel(p)
        size, slope = np.abs(mean), np.sign(mean)
        variance = linear_covariance(slope, slope, c, p)
        expected = size + divide_or_zero(c - variance, 2 * size)
        bend, twist = np.zeros_like(size), np.zeros_like(mean)
        low = np.flatnonzero(size**2 < _LINEAR_SNR**2 * c / 2)
        for start in range(0, len(low), _BLOCK):
            at = low[start : start + _BLOCK]
            parts = _rician(mean[at], c[at]) if p is None else _integrated(mean[at], c[at], p[at])
            expected[at], variance[at], slope[at], bend[at], twist[at] = parts
        moments = cls(expected, variance, slope, bend, twist, size)
        explained = moments._two_orders(moments, c, p).clip(0)
        remainder = divide_or_zero(np.sqrt((variance - explained).clip(0)), explained**1.5)
        return cls(*(part.reshape(shape) for part in moments._replace(remainder=remainder)))

    def at(self, positions: Array | slice | int) -> "MagnitudeMoments":
        """At positions of the flattened maps."""
        return MagnitudeMoments(*(part.ravel()[positions] for part in self))

    def covariance_with(self, other: "MagnitudeMoments", c: Array, p: Array | None) -> Array:
        """cov(|y_j|, |y_k|) from the first two orders of its Hermite series.

        The small rest of each variance is taken to correlate like a third-order term. At high SNR
        this is μ̂_jᵀ Σ_jk μ̂_k; at any SNR the correlation is within 0.02 of the true one.
        """
        covariance = self._two_orders(other, c, p)
        third = (self.remainder * covariance) * (other.remainder * covariance) * covariance
        return covariance + third

    def _two_orders(self, other: "MagnitudeMoments", c: Array, p: Array | None) -> Array:
        second = self.bend * other.bend * _power(c, p)
        second += (self.twist.conj() * other.twist * c * c).real
        if p is not None:
            twisted = other.twist.conj() * p
            second += (twisted * (2 * self.bend * c.conj() + self.twist.conj() * p)).real
            second += 2 * other.bend * (self.twist.conj() * c * p).real
        return linear_covariance(self.slope, other.slope, c, p) + second / 4


def _power(c: Array, p: Array | None) -> Array:
    return (c * c.conj()).real if p is None else (c * c.conj() + p * p.conj()).real


def _rician(mean: Array, c: Array) -> tuple[Array, ...]:
    ratio = np.abs(mean) ** 2 / c
    even, odd = special.i0e(ratio / 2), special.i1e(ratio / 2)
    scale = np.sqrt(np.pi / c) / 2
    expected = scale * c * ((1 + ratio) * even + ratio * odd)
    slope, twist = scale * (even + odd) * mean, -scale * odd * np.sign(mean) ** 2
    return expected, c * (1 + ratio) - expected**2, slope, scale * even, twist


def _integrated(mean: Array, c: Array, p: Array) -> tuple[Array, ...]:
    """E exp(−t|y|²) has a closed form along the principal axes, and so have its derivatives."""
    variances = np.stack([c + np.abs(p), c - np.abs(p)]).clip(0) / 2
    axis, power = np.exp(0.5j * np.angle(p)), np.abs(mean) ** 2 + variances.sum(axis=0)
    scale = np.sqrt(power)
    turned = mean * axis.conj() / scale
    centre, spread = np.stack([turned.real, turned.imag]), variances / power
    expected, across = np.ones_like(scale), np.zeros_like(scale)
    slope, along = np.zeros_like(centre), np.zeros_like(centre)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        rate = node / (1 + 2 * node * spread)
        pull = rate * centre
        exponent = -(pull * centre + np.log1p(2 * node * spread) / 2).sum(axis=0)
        # Less the same integral for |y| = 1, so that the rule's own error cancels at high SNR.
        expected += weight * (np.expm1(-node) - np.expm1(exponent))
        transform = 2 * weight * np.exp(exponent)
        slope += transform * pull
        along += transform * (rate - 2 * pull**2)
        across -= 2 * transform * pull[0] * pull[1]
    return (
        scale * expected,
        power * (1 - expected**2),
        (slope[0] + 1j * slope[1]) * axis,
        (along[0] + along[1]) / (2 * scale),
        ((along[0] - along[1]) / 2 + 1j * across) * axis**2 / scale,
    )
