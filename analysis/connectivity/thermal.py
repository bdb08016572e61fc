"""The thermal covariance of weighted sums of magnitudes, and how well it is known."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ammust import CoilCovariance, Propagation, propagate
from ammust.arrays import Array
from ammust.statistics.moments import Mixture, Moments
from ammust.statistics.replicas import Replicas

Reduce = Callable[[Array], Array]
_WORKING_VOXELS = 600_000
_NOISE_DRAWS = 16
# With this many noise samples for each degree of freedom, their error is under 5% of the test's.
_AMPLE_SAMPLES = 10


@dataclass(frozen=True, eq=False)
class Thermal:
    """`slice_overlap` is that of Spectra. `samples` counts those of the noise estimate, if any."""

    moments: Moments
    slice_overlap: Array | None
    samples: int | None

    @cached_property
    def variance(self) -> Array:
        """That of each voxel, flattened."""
        return (self.moments.magnitudes.variance * self._own_share).ravel()

    def rows(
        self, weights: sparse.csr_array, reduce: Reduce, moments: Moments | None = None
    ) -> Array:
        """The covariance of each weighted sum with every voxel, passed through `reduce`."""
        slope, variance, explained = self.moments.magnitudes
        # What the slope leaves out matters only at low SNR, and hardly correlates.
        rest, parts = (variance - explained).clip(0) * self._own_share, []
        for batch in in_batches(weights, slope.shape):
            rows = batch * rest
            for factor in self._slice_factors:
                readout = (slope * factor[:, None, None]).astype(np.complex64)
                products = (moments or self.moments).multiply(batch * readout)
                rows += (readout.conj() * products).real
            parts.append(reduce(rows.reshape(len(batch), -1)))
        return np.concatenate(parts)

    def error(
        self, compute: Callable[[Moments], Array], induced: Array, products: Array, degrees: float
    ) -> Array:
        """The variance of `induced`, which `compute` gives from the moments. `products` are those
        of the two thermal variances."""
        moments, samples = self.moments, self.samples
        if isinstance(moments, Replicas):
            sampling = (products + induced**2) / (len(moments.draws) - 1)
            return sampling + (induced**2 / samples if samples else 0)
        if not samples or not isinstance(moments, Mixture):
            return np.zeros(induced.shape)
        parts = [each for each in moments.parts if isinstance(each, Propagation)]
        noise = parts[0].noise
        if not isinstance(noise, CoilCovariance):
            return np.zeros(induced.shape)
        # A fit that is weighted by the same estimate makes it too low by up to this share.
        bias = (2 * noise.coils / samples * induced) ** 2
        if samples >= _AMPLE_SAMPLES * degrees:
            return bias + induced**2 / samples
        squares = np.zeros(induced.shape)
        for other in _other_estimates(noise, samples):
            redone = Mixture([propagate(each.operator, other) for each in parts], moments.shares)
            squares += (compute(redone) - induced) ** 2
        return bias + squares / _NOISE_DRAWS

    @cached_property
    def _own_share(self) -> Array:
        overlap = self.slice_overlap
        return np.ones((1, 1, 1)) if overlap is None else np.diag(overlap)[:, None, None]

    @cached_property
    def _slice_factors(self) -> Array:
        """Rows whose outer products sum to the slices' overlap, wherever slices are coupled."""
        overlap, own = self.slice_overlap, np.sqrt(self._own_share.reshape(1, -1))
        if overlap is None:
            return own
        if np.abs(own.T * own - overlap)[self.moments.coupled_indices("slice")].max() < 1e-4:
            return own
        values, vectors = np.linalg.eigh(overlap)
        kept = values > 1e-4 * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).T


def in_batches(weights: sparse.csr_array, shape: tuple[int, ...]) -> Iterator[Array]:
    """The rows as images, a few at a time."""
    step = max(2, _WORKING_VOXELS // weights.shape[1])
    for start in range(0, weights.shape[0], step):
        yield weights[start : start + step].astype(np.float32).toarray().reshape(-1, *shape)


def _other_estimates(noise: CoilCovariance, samples: int) -> Iterator[CoilCovariance]:
    """What other noise scans of the same length might have given."""
    from scipy.stats import wishart as wishart_of

    values, vectors = np.linalg.eigh(noise.to_real())
    root = vectors * np.sqrt(values.clip(0))
    count = max(samples, len(root))
    wishart = wishart_of(count, np.eye(len(root)) / count, seed=0)
    for draw in wishart.rvs(_NOISE_DRAWS):
        estimate = CoilCovariance.from_real(root @ draw @ root.T, noise.domain)
        yield estimate.circular() if noise.is_circular else estimate
