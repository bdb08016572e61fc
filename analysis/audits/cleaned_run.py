"""A run on one grid, with its cleaning: what the tests of regions and of seeds share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ammust import Composition, Operator, RegionMeans, Resampling, Space
from ammust.arrays import Array, divide_or_zero
from analysis.noise.model import CarriedNoise, NoiseModel
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.grids import Grid
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.series import Series
from analysis.timeseries.spectra import Spectra, spectra_of
from analysis.timeseries.streaming import SeriesAfter


@dataclass(frozen=True, eq=False)
class CleanedRun:
    """`noisy` is the run as it left the scanner, and `series` the same after the grid's steps.

    The global signal is that of this grid. Without its regression, `global_weights` and
    `global_series` have no row, and their terms are empty sums.
    """

    noisy: NoisySeries
    grid: Grid
    series: Series
    global_weights: sparse.csr_array
    global_series: Array
    spectra: Spectra

    @property
    def cleaning(self) -> Cleaning:
        """With the global signal among its confounds."""
        return self.spectra.cleaning

    @property
    def space(self) -> Space:
        """That of `series`."""
        return Space(time=self.cleaning.kept, **self.grid.space)

    def sums(self, weights: sparse.csr_array) -> Array:
        """The time series of weighted sums before the cleaning, as (sum, time)."""
        return _sums(self.series, RegionMeans(self.space, weights))

    def chain_to(self, later: Operator) -> Composition:
        """From the scanner's magnitudes through the grid's steps and `later`."""
        return Composition([*self.grid.steps, later])

    def thermal_through(self, chain: Operator) -> NoiseModel:
        """On the scale of the tests, where a cleaning leaves the variance of white noise as it
        is."""
        carried = self.noisy.noise.through(chain)
        assert isinstance(carried, CarriedNoise)
        return replace(carried, scale=chain.output_space["time"] / self.spectra.gain)

    @cached_property
    def thermal(self) -> NoiseModel:
        """That of the cleaned voxels, before the global signal is taken from each."""
        return self.thermal_through(self.chain_to(self.cleaning.without_gaps(self.space)))

    def global_slopes(self, time_series: Array) -> Array:
        """Each one's regression coefficient on the global signal, as (series, 0 or 1)."""
        return time_series @ self._global_readout.T

    @cached_property
    def _global_readout(self) -> Array:
        cleaning = self.cleaning_of_others
        cleaned = cleaning.cleaned(self.global_series)
        return divide_or_zero(cleaning.operator.T.apply(cleaned).real, (cleaned**2).sum())

    @cached_property
    def cleaning_of_others(self) -> Cleaning:
        """Without the global signal."""
        if self.cleaning.global_series is None:
            return self.cleaning
        return replace(self.cleaning, global_series=None)


def clean(noisy: NoisySeries, grid: Grid, cleaning: Cleaning) -> CleanedRun:
    series = _series_on(grid, noisy)
    weights = sparse.csr_array((0, grid.mask.size))
    global_series = np.zeros((0, cleaning.kept))
    if cleaning.global_signal and grid.mask.any():
        weights = sparse.csr_array(grid.mask.reshape(1, -1) / grid.mask.sum())
        global_series = _sums(series, RegionMeans(Space(time=cleaning.kept, **grid.space), weights))
        cleaning = cleaning.with_global_signal(global_series[0])
    return CleanedRun(noisy, grid, series, weights, global_series, spectra_of(cleaning))


def _series_on(grid: Grid, noisy: NoisySeries) -> Series:
    if grid.resampled is None:
        return SeriesAfter(noisy.series, grid.steps)
    others = [step for step in grid.steps if not isinstance(step, Resampling)]
    return SeriesAfter(grid.resampled, others)


def _sums(series: Series, means: RegionMeans) -> Array:
    return Composition([means]).stream(series.blocks()).real.T
