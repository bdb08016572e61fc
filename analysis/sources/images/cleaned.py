"""The analyst's pipeline, applied to one column after another."""

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.columns import Columns
from analysis.timeseries.image_series import ImageSeries


class ColumnCleaner:
    """Cleans the object's voxels, and sums `region_courses` on the way.

    `weights` is (region, voxel) over the flattened (readout, slice, phase).
    """

    def __init__(
        self,
        columns: Columns,
        series: ImageSeries,
        mask: Array,
        cleaning: Cleaning,
        weights: sparse.csr_array,
    ) -> None:
        usable = columns.turned(series.usable)
        self._by_voxel = sparse.csr_array(weights.T)
        in_regions = np.diff(self._by_voxel.indptr).reshape(mask.shape) > 0
        self._wanted = mask | (in_regions & usable)
        if cleaning.global_signal:
            by_slice = sum(
                (columns.read(index) * inside).sum(axis=-1, dtype=float).T
                for index, inside in enumerate(mask)
            )
            aligned = cleaning.aligned(np.asarray(by_slice), np.arange(mask.shape[1]))
            cleaning = cleaning.with_global_signal(aligned.sum(axis=0))
        self._cleaning = cleaning
        self.region_courses = np.zeros((weights.shape[0], cleaning.kept))
        self.region_intensity = weights @ (columns.turned(series.intensity) * usable).ravel()

    def __call__(self, index: int, frames: Array) -> Array:
        wanted = self._wanted[index]
        result = np.zeros((self._cleaning.kept, *wanted.shape), np.float32)
        if wanted.any():
            aligned = self._cleaning.aligned(frames[:, wanted].T, np.nonzero(wanted)[0])
            courses = self._cleaning.cleaned(aligned)
            voxels = index * wanted.size + np.flatnonzero(wanted)
            self.region_courses += self._by_voxel[voxels].T @ courses
            result[:, wanted] = courses.T
        return result
