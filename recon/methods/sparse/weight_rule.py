"""Liang's rule for the weight: the residual of the data should be as large as their noise."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ammust.arrays import Array
from recon.methods.sparse.normal import Normal
from recon.methods.sparse.penalties import TV_STEPS
from recon.methods.sparse.solver import Solver

# The search runs over powers of two from 1, in standard deviations of the noise.
_LOWEST_OCTAVE, _HIGHEST_OCTAVE = -6, 6
_OCTAVE_TOLERANCE = 0.1
# As at the default weight, where the corner is rounded below 0.4 standard deviations.
_WEIGHT_PER_TV_STEP, _MOST_TV_STEPS = 0.1, 32


@dataclass(frozen=True)
class DataFit:
    """‖A x − d‖² for whitened data d: `start` is Aᴴd, `energy` ‖d‖², and `samples` counts d."""

    normal: Normal
    start: Array
    energy: float
    samples: int

    def over_noise(self, image: Array) -> float:
        """The residual's energy over the noise's. The terms nearly cancel, hence the precision."""
        image = image.astype(complex)
        explained = np.vdot(image, 2 * self.start - self.normal(image)).real
        return float((self.energy - explained) / self.samples)


def with_weight(solver: Solver, weight: float) -> Solver:
    """Total variation takes more steps as the weight grows, or it would turn into a blur."""
    steps = max(TV_STEPS, math.ceil(weight / _WEIGHT_PER_TV_STEP))
    return replace(solver, weight=weight, tv_steps=min(steps, _MOST_TV_STEPS))


def weight_by_residual(fit: DataFit, solver: Solver, tolerance: float) -> float | None:
    """None if the residual stays on one side of the noise."""
    from scipy.optimize import brentq

    start = fit.start.astype(np.complex64)

    @cache
    def excess(octave: float) -> float:
        image = with_weight(solver, 2.0**octave).settle(fit.normal, start, tolerance)[2]
        return fit.over_noise(image) - 1

    near = 0
    direction = -1 if excess(near) > 0 else 1
    while _LOWEST_OCTAVE <= (far := near + direction) <= _HIGHEST_OCTAVE:
        if excess(near) * excess(far) <= 0:
            return float(2.0 ** brentq(excess, near, far, xtol=_OCTAVE_TOLERANCE))
        near = far
    return None
