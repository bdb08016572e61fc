"""A noise model after slice-timing correction, which weakens the covariance between slices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from analysis.noise.model import NoiseModel, in_batches


@dataclass(frozen=True, eq=False)
class CleanedNoise:
    """`slice_overlap` is that of Spectra. A `model` that is given stands in for `noise`."""

    noise: NoiseModel
    slice_overlap: Array | None

    @cached_property
    def variance(self) -> Array:
        """That of each voxel, flattened."""
        return self.noise.variance.ravel() * self._spread(self._own_share)

    def rows(self, weights: sparse.csr_array, model: NoiseModel | None = None) -> Array:
        """The covariance of each of a few weighted sums with every voxel."""
        rows, shape = (model or self.noise).rows, self.noise.shape
        factors = self._slice_factors[..., None, None].astype(np.float32)
        parts = [sum(f * rows(batch * f) for f in factors) for batch in in_batches(weights, shape)]
        return np.concatenate(parts).reshape(weights.shape)

    def covariance(self, weights: sparse.csr_array, model: NoiseModel | None = None) -> Array:
        if self.slice_overlap is None:
            return (model or self.noise).covariance(weights)
        scaled = (sparse.csr_array(weights * self._spread(each)) for each in self._slice_factors)
        return np.sum([(model or self.noise).covariance(each) for each in scaled], axis=0)

    def _spread(self, by_slice: Array) -> Array:
        return np.repeat(by_slice, self.noise.shape[1] * self.noise.shape[2])

    @cached_property
    def _own_share(self) -> Array:
        overlap = self.slice_overlap
        return np.ones(self.noise.shape[0]) if overlap is None else np.diag(overlap)

    @cached_property
    def _slice_factors(self) -> Array:
        """Rows whose outer products sum to the slices' overlap, wherever slices are coupled."""
        overlap, own = self.slice_overlap, np.sqrt(self._own_share[None])
        if overlap is None:
            return own
        if np.abs(own.T * own - overlap)[self.noise.coupled_slices()].max() < 1e-4:
            return own
        values, vectors = np.linalg.eigh(overlap)
        kept = values > 1e-4 * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).T
