"""The test of a seed against every voxel of the object."""

from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.significance import Covariances, judge
from analysis.noise.model import NoiseModel
from analysis.timeseries.spectra import SpectralShapes
from analysis.timeseries.voxels import magnitudes, voxel_courses


class SeedTests:
    """Each voxel's variance and spectrum after cleaning, which all seeds share."""

    def __init__(self, run: CleanedRun) -> None:
        self.run, self._shape = run, run.noisy.mask.shape
        self._voxels = np.flatnonzero(run.noisy.mask)
        self._slices = np.unravel_index(self._voxels, self._shape)[0]

    @cached_property
    def _described(self) -> tuple[SpectralShapes, Array]:
        run, parts = self.run, []
        for chosen, courses in voxel_courses(run.noisy.series, self._voxels):
            aligned = run.cleaning.aligned(courses, self._slices[chosen])
            described = run.spectra.describe(aligned)[1]
            spectrum = described.spectrum.astype(np.float32)
            parts.append((described.variance, spectrum, run.global_slopes(aligned)))
        variance, spectrum, slopes = map(np.concatenate, zip(*parts, strict=True))
        return SpectralShapes(variance, spectrum), slopes

    def _with_voxels(
        self, weights: sparse.csr_array, own_slopes: Array, model: NoiseModel
    ) -> Array:
        """The thermal covariance of a weighted sum with each voxel, both less the global signal."""
        overall = self.run.global_weights
        stacked = sparse.vstack([weights, overall], format="csr")
        row = np.append(1, -own_slopes) @ self.run.thermal.rows(stacked, model)
        return row[self._voxels] - self._described[1] @ (overall @ row)

    @cached_property
    def _thermal_variance(self) -> Array:
        run, slopes = self.run, self._described[1]
        variance = run.thermal.variance[self._voxels]
        if run.global_weights.nnz:
            [row] = run.thermal.rows(run.global_weights)
            shared = slopes[:, 0] * (run.global_weights @ row) - 2 * row[self._voxels]
            variance = variance + slopes[:, 0] * shared
        return variance.clip(0)

    @cached_property
    def thermal_share(self) -> xr.DataArray:
        share = divide_or_zero(self._thermal_variance, self._described[0].variance)
        return self._image(share, 0).rename("thermal_share")

    def judge(self, index: tuple[int, int, int]) -> xr.Dataset:
        """The seed is at (slice, y, x). Outside the object and at the seed, p and q are 1."""
        run, (courses, _) = self.run, self._described
        at = int(np.ravel_multi_index(index, self._shape))
        weights = sparse.csr_array(([1.0], ([0], [at])), (1, run.noisy.mask.size))
        aligned = run.aligned(weights)
        cleaned, seed = run.spectra.describe(aligned)
        slopes = run.global_slopes(aligned)[0]

        def thermal_by(model: NoiseModel) -> Array:
            return self._with_voxels(weights, slopes, model)[None]

        induced, own = thermal_by(run.noisy.noise), run.thermal.variance[at]
        products = own * self._thermal_variance[None]
        error = run.noisy.noise.error(thermal_by, induced, products, run.spectra.degrees)
        leaked = self._leaked(weights, at, max(seed.variance[0] - own, 0))
        covariances = Covariances(self._observed(cleaned[0])[None], induced, error, leaked)
        family = ((courses.variance > 0) & (self._voxels != at))[None] & (seed.variance[0] > 0)
        columns = judge(run.spectra, seed, courses, covariances, family)
        if leaked is None:
            del columns["leakage"]
        outside = {name: int(name[0] in "pq") for name in columns}
        maps = {name: self._image(each[0], outside[name]) for name, each in columns.items()}
        return xr.Dataset(maps, attrs=run.noisy.geometry.attrs)

    def _observed(self, cleaned_seed: Array) -> Array:
        """Sending the seed back through the cleaning spares cleaning every voxel again."""
        spectra, slices = self.run.spectra, self._shape[0]
        cleaning = spectra.cleaning
        back = np.tile(cleaning.operator.T.apply(cleaned_seed).real, (slices, 1))
        if cleaning.delays is not None:
            back = cleaning.slice_timing(np.arange(slices)).T.apply(back).real
        back = np.pad(
            back / np.sqrt(spectra.gain),
            ((0, 0), (cleaning.window[0], cleaning.frames - 1 - cleaning.window[-1])),
        )
        total, done = np.zeros((slices, 1, self.run.noisy.mask[0].size)), 0
        for block in magnitudes(self.run.noisy.series):
            by_slice = block.reshape(len(block), slices, -1).swapaxes(0, 1)
            total += back[:, None, done : done + len(block)] @ by_slice
            done += len(block)
        return total.ravel()[self._voxels]

    def _leaked(self, weights: sparse.csr_array, at: int, signal: float) -> Array | None:
        sent, received = (self.run.responses(weights, np.asarray, each) for each in (False, True))
        if sent is None or received is None:
            return None
        signals = (self._described[0].variance - self._thermal_variance).clip(0)
        both = sent[:, self._voxels] * signal + received[:, self._voxels] * signals
        return divide_or_zero(both, sent[0, at]) * (self._voxels != at)

    def _image(self, values: Array, outside: int) -> xr.DataArray:
        image = np.full(self._shape, outside, values.dtype)
        image[self.run.noisy.mask] = np.nan_to_num(values, nan=outside)
        return self.run.noisy.image(
            image, None, "estimated" if self.run.noisy.is_estimated else "sampled"
        )
