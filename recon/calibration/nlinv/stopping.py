"""The noise variance at which the Newton iteration stops."""

from dataclasses import dataclass

from recon.calibration.nlinv.problem import Derivative, Problem

# A stated noise variance further below the residual's than this is not what limits the fit.
_LARGEST_MISFIT = 10
# The edge of k-space is noise plus signal. An unknown noise is taken as at least this share of it.
_LEAST_NOISE_AT_EDGE = 1 / 30


@dataclass(frozen=True)
class StoppingRule:
    """Variances are those of whitened samples, so a level that is known is 1.

    `noise_share` is the noise variance of the mean frame over that of one frame, and `edge` the
    power of a sample at the edge of its k-space.
    """

    is_level_known: bool
    channels: int
    noise_share: float
    edge: float

    def variance(self, point: Derivative, alpha: float, misfit: float) -> float:
        """That of one frame, given the energy that an iterate leaves in the residual."""
        samples = self.channels * point.problem.projections[0].count
        diagonal = point.problem.split(point.diagonal())[0][0]
        # Each voxel that the data decide, and not the penalty, takes a degree of freedom.
        fitted = float((diagonal / (diagonal + alpha)).sum())
        observed = misfit / max(samples - fitted, samples / 10)
        if self.is_level_known:
            return max(1.0, observed / _LARGEST_MISFIT)
        return max(observed, self.edge * _LEAST_NOISE_AT_EDGE)

    def noise_energy(self, problem: Problem) -> float:
        """The most that noise leaves in the residual."""
        variance = self.noise_share if self.is_level_known else self.edge
        return variance * self.channels * problem.projections[0].count
