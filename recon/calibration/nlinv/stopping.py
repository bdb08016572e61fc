"""When the Newton iteration stops: once α is at most the noise variance over the image power."""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from ammust.operators.fourier import centred_fft
from recon.calibration.nlinv.problem import Derivative, Problem
from recon.data.sampling import Grid, Pattern

# A stated noise variance further below the residual's than this is not what limits the fit.
_LARGEST_MISFIT = 10
# The edge of k-space is noise plus signal. An unknown noise is taken as at least this share of it.
_LEAST_NOISE_AT_EDGE = 1 / 30
# The penalty also shrinks what was acquired, so this share of the whole image's power counts too.
_LEAST_POWER = 1 / 8


@dataclass(frozen=True)
class StoppingRule:
    """Variances are those of whitened samples, so a level that is known is 1.

    `noise_share` is the noise variance of the mean frame over that of one frame, and `edge` the
    power of a sample at the edge of its k-space. `missing` is what `missing_samples` gives.
    """

    is_level_known: bool
    channels: int
    noise_share: float
    edge: float
    missing: Array

    def power(self, image: Array) -> float:
        """The variance of a Gaussian prior for the part of the image that unfolding must supply.

        With a fully sampled centre that part is weak, and the iteration has to stop sooner.
        """
        spectrum = np.abs(centred_fft(image, (-2, -1))) ** 2
        supplied = spectrum[self.missing] if self.missing.any() else spectrum
        return float(max(supplied.mean(), _LEAST_POWER * spectrum.mean()))

    def variance(self, point: Derivative, alpha: float, misfit: float) -> float:
        """That of one frame, given the energy that an iterate leaves in the residual."""
        samples = self.channels * point.problem.projections[0].count
        diagonal = point.problem.split(point.diagonal())[0][0]
        # Each voxel that the data decide, and not the penalty, takes a degree of freedom.
        fitted = float((diagonal / (diagonal + alpha)).sum())
        observed = misfit / max(samples - fitted, samples / 10)
        observed = max(observed, self.edge * _LEAST_NOISE_AT_EDGE)
        return max(1.0, observed / _LARGEST_MISFIT) if self.is_level_known else observed

    def noise_energy(self, problem: Problem) -> float:
        """The most that noise leaves in the residual."""
        variance = self.noise_share if self.is_level_known else self.edge
        return variance * self.channels * problem.projections[0].count


def missing_samples(grid: Grid, pattern: Pattern) -> Array:
    """Which frequencies (row, image column) of the image a frame lacks."""
    held = np.zeros((grid.rows, grid.columns), bool)
    held[np.ix_(pattern.indices, grid.sample_indices)] = (
        True if pattern.mask is None else pattern.mask
    )
    frequencies = np.arange(grid.image_columns) - grid.image_columns // 2
    nearest = grid.columns // 2 + frequencies * grid.columns // grid.image_columns
    return ~held[:, nearest.clip(0)]
