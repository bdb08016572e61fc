"""What the tests of regions and of seeds share: one run's noise, cleaning and global signal."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from ammust import Composition, RegionMeans, Space
from ammust.arrays import Array, divide_or_zero
from ammust.operators.localised import Localised
from ammust.structure.patches import Patch
from analysis.noise.cleaned import CleanedNoise
from analysis.noise.model import in_batches, scaled_columns
from analysis.noise.noisy_series import NoisySeries
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.spectra import Spectra
from analysis.timeseries.voxels import magnitudes


class CleanedRun:
    def __init__(self, noisy: NoisySeries, cleaning: Cleaning) -> None:
        self.noisy, self.cleaning = noisy, cleaning
        mask = noisy.mask.reshape(1, -1) * cleaning.global_signal
        # Without global-signal regression there is no row, and its terms are empty sums.
        self.global_weights = sparse.csr_array(mask[mask.any(axis=1)] / max(mask.sum(), 1))

    def averaging(self, weights: sparse.csr_array) -> Composition:
        """From the magnitudes to the aligned time series of each row of weights."""
        space = self.noisy.space
        means = RegionMeans(Space(time=self.cleaning.kept, **space), weights)
        return Composition([*self.cleaning.aligning(space), means])

    def aligned(self, weights: sparse.csr_array) -> Array:
        return self.averaging(weights).stream(magnitudes(self.noisy.series)).real.T

    @cached_property
    def _global_course(self) -> Array:
        if not self.global_weights.nnz:
            return np.zeros((0, self.cleaning.kept))
        return self.aligned(self.global_weights)

    @cached_property
    def spectra(self) -> Spectra:
        course = self._global_course
        return Spectra(
            self.cleaning.with_global_signal(course[0]) if len(course) else self.cleaning
        )

    @cached_property
    def thermal(self) -> CleanedNoise:
        return CleanedNoise(self.noisy.noise, self.spectra.slice_overlap)

    def global_slopes(self, aligned: Array) -> Array:
        """The regression coefficient of each course on the global signal, as (course, 0 or 1)."""
        return aligned @ self._global_readout.T

    @cached_property
    def _global_readout(self) -> Array:
        cleaned = self.cleaning.cleaned(self._global_course)
        return divide_or_zero(self.cleaning.operator.T.apply(cleaned).real, (cleaned**2).sum())

    def responses(
        self, changes: sparse.csr_array, reduce: Callable[[Array], Array], backwards: bool = False
    ) -> Array | None:
        """The change of every voxel's magnitude, for each row of changes to the true magnitudes.

        Backwards, it is how much each true voxel adds to each row's weighted sum.
        """
        path, parts = self.noisy.signal_path, []
        if path is None:
            return None
        phase = np.exp(1j * np.angle(self.noisy.mean)).astype(np.complex64)
        for batch in in_batches(changes, phase.shape):
            images = [
                (each.T if backwards else each).apply(batch * phase) for each in path.responses
            ]
            change = (np.average(images, axis=0, weights=path.shares) * phase.conj()).real
            parts.append(reduce(change.reshape(len(batch), -1)))
        return np.concatenate(parts)

    def arrivals(self, changes: sparse.csr_array, weights: sparse.csr_array) -> Array | None:
        """How much of each change to the true magnitudes shows in each weighted sum."""
        if (path := self.noisy.signal_path) is None:
            return None
        phase = np.exp(1j * np.angle(self.noisy.mean))
        sides = [
            Patch.of_rows(scaled_columns(each, phase), phase.shape) for each in (weights, changes)
        ]
        found = [
            each.pairings(*sides) if isinstance(each, Localised) else None
            for each in path.responses
        ]
        if any(each is None for each in found):
            return self.responses(changes, lambda rows: rows @ weights.T)
        return np.average(np.array(found), axis=0, weights=path.shares).T
