"""One pass over a run, and the maps that follow from propagating its noise."""

import math
from collections import Counter
from functools import cached_property

import numpy as np
import xarray as xr

from ammust import Operator, propagate
from ammust.arrays import Array, divide_or_zero
from ammust.statistics.moments import Mixture
from analysis import maps
from analysis.reconstruction import Progress, Reconstruction
from analysis.seeds import NoiseField
from analysis.series import SpooledSeries
from recon.sampling import Pattern


class RunNoise:
    """The working parts of an audit. Maps are computed at first use."""

    def __init__(self, reconstruction: Reconstruction, progress: Progress | None = None) -> None:
        self.reconstruction = reconstruction
        self.scan, self.model = scan, model = reconstruction.scan, reconstruction.model
        self.series = SpooledSeries(scan.image_space)
        self.unsmoothed_mean = np.zeros(scan.image_space.shape, complex)
        for before, after in reconstruction.blocks(progress):
            self.unsmoothed_mean += before.sum(axis=0, dtype=complex) / scan.frames
            self.series.append(after)
        self._frames_of, mean = Counter(scan.patterns), self.series.mean
        self.chains = [self._linearised(pattern) for pattern in self._frames_of]
        parts = [propagate(each, model.noise.covariance, output_mean=mean) for each in self.chains]
        moments = Mixture(parts, list(self._frames_of.values()))
        self._variance = moments.variance()
        mask = maps.object_mask(mean, np.sqrt(self._variance.values.clip(0) / scan.frames))
        self.field = NoiseField(moments, self.series, mean, mask, scan.geometry)

    def _linearised(self, pattern: Pattern) -> Operator:
        frame = self.scan.kspace(self.scan.patterns.index(pattern)).values
        return self.reconstruction.smoothed(self.model.linearise(pattern, frame))

    def image(self, values: Array, name: str, obtained: str = "exact") -> xr.DataArray:
        attrs = {"obtained": obtained, **self.scan.geometry.attrs}
        return xr.DataArray(values, None, self.scan.image_space.dims, name, attrs)

    @cached_property
    def thermal_std(self) -> xr.DataArray:
        std = maps.square_root(self.field.moments.variance("mag"), "thermal_std")
        return std.assign_attrs(self.scan.geometry.attrs)

    @cached_property
    def gfactor(self) -> xr.DataArray | None:
        scan, model = self.scan, self.model
        variances: dict[Pattern, Array] = {}
        reference = np.zeros(scan.image_space.shape)
        for pattern, frames in self._frames_of.items():
            full = pattern.unaccelerated(scan.grid.rows)
            if full not in variances:
                if (operator := model.unaccelerated(pattern)) is None:
                    return None
                chain = self.reconstruction.smoothed(operator)
                variances[full] = propagate(chain, model.noise.covariance).variance().values
            acceleration = len(full.lines) / len(pattern.lines)
            reference += variances[full] * acceleration * frames / scan.frames
        return maps.g_factor(self._variance, reference).assign_attrs(scan.geometry.attrs)

    @cached_property
    def strongest(self) -> xr.DataArray:
        variance = self._variance
        result = self.image(self.partners.modulus, "strongest", variance.attrs["obtained"])
        if "standard_error" in variance.coords:
            relative = divide_or_zero(variance.standard_error.values, variance.values)
            result = result.assign_coords(standard_error=(variance.dims, relative / np.sqrt(2)))
        return result

    @cached_property
    def distance(self) -> int:
        """The rows from which a voxel counts as distant: half way to its alias, and beyond the
        smoothing's blur, but never beyond the alias."""
        fold = self.scan.grid.rows / max(self.scan.acceleration, 2)
        blur = 2 * self.reconstruction.smoothing.widths(self.scan)["y"]
        return max(1, min(math.ceil(max(fold / 2, blur)), math.floor(fold)))

    @cached_property
    def partners(self) -> maps.Partners:
        field = self.field
        period = self.scan.grid.rows
        return maps.strongest_partners(field.moments, field.mean, field.mask, self.distance, period)
