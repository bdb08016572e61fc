"""Algorithm II: map noise that differs between coils and voxels, by Newton's method."""

import numpy as np

from ammust.arrays import Array
from recon.methods.ml_sense.alias_sets import power
from recon.methods.ml_sense.likelihood import Likelihood
from recon.methods.ml_sense.uniform import UniformSolver

_MOST_STEPS = 100
_MOST_HALVINGS = 40
# Sets solved together: enough to hide NumPy's overhead, few enough to stay in the cache.
_WORKING_SETS = 4096


class LocalSolver:
    """For one slice. It descends from Algorithm I's solution to the nearest minimum."""

    def __init__(self, matrices: Array, variance: Array, log_determinant: bool) -> None:
        self._matrices, self._variance = matrices, variance
        self._log_determinant = log_determinant
        seen = matrices.any(axis=0)
        self._occupied = np.flatnonzero(seen.any(axis=0))
        # Bright voxels have the least map noise, and they set the variance of the set.
        least = np.where(seen, variance.mean(axis=0), variance.max()).min(axis=0)
        self._start = UniformSolver(matrices, least, log_determinant=True)

    def solve(self, data: Array) -> tuple[Array, int]:
        """η (frame, fold, set) from μ (frame, channel, set), and how many sets did not converge."""
        tolerance = np.finfo(data.dtype).eps ** 0.5
        unknowns, failures = self._start.solve(data)[0], 0
        frames = np.repeat(np.arange(len(data)), len(self._occupied))
        sets = np.tile(self._occupied, len(data))
        for first in range(0, len(sets), _WORKING_SETS):
            frame, chosen = (each[first : first + _WORKING_SETS] for each in (frames, sets))
            given, start = (
                np.ascontiguousarray(each[frame, :, chosen].T, complex) for each in (data, unknowns)
            )
            matrices, variance = self._matrices.take(chosen, -1), self._variance.take(chosen, -1)
            likelihood = Likelihood(matrices, variance, given, self._log_determinant)
            failures += _minimise(likelihood, start, tolerance)
            unknowns[frame, :, chosen] = start.T
        return unknowns, failures


def _minimise(likelihood: Likelihood, unknowns: Array, tolerance: float) -> int:
    """Improve the unknowns in place, and count the sets that did not converge."""
    folds, active = len(unknowns), np.arange(unknowns.shape[-1])
    current, value = unknowns.copy(), likelihood.value(unknowns)
    for _ in range(_MOST_STEPS):
        direction = _descent(*likelihood.derivatives(current))
        step = direction[:folds] + 1j * direction[folds:]
        moving = power(step).sum(axis=0) > tolerance**2 * power(current).sum(axis=0)
        current, value = _line_search(likelihood, current, value, step)
        unknowns[:, active] = current
        if not moving.any():
            return 0
        if not moving.all():
            kept = np.flatnonzero(moving)
            likelihood, current = likelihood.of_sets(kept), current.take(kept, -1)
            active, value = active[kept], value[kept]
    return len(active)


def _descent(gradient: Array, hessian: Array) -> Array:
    """−H⁻¹g by elimination. Pivots are made positive, so that it leads downhill from a saddle."""
    size, step = len(gradient), -gradient
    floor = 1e-14 * np.abs(hessian[np.arange(size), np.arange(size)]).max(axis=0)
    for row in range(size):
        rest = slice(row + 1, None)
        pivot = np.maximum(np.abs(hessian[row, row]), floor)
        hessian[row, rest] /= pivot
        hessian[rest, rest] -= hessian[rest, row, None] * hessian[row, rest]
        step[rest] -= hessian[row, rest] * step[row]
        step[row] /= pivot
    for row in reversed(range(size - 1)):
        step[row] -= (hessian[row, row + 1 :] * step[row + 1 :]).sum(axis=0)
    return step


def _line_search(
    likelihood: Likelihood, start: Array, value: Array, step: Array
) -> tuple[Array, Array]:
    """Halve each step until the objective does not rise by more than its rounding error."""
    allowed = value * (1 + 1e-10)
    trial = start + step
    reached = likelihood.value(trial)
    worse = np.flatnonzero(reached > allowed)
    for halvings in range(1, _MOST_HALVINGS):
        if not len(worse):
            break
        trial[:, worse] = start[:, worse] + step[:, worse] / 2**halvings
        reached[worse] = likelihood.of_sets(worse).value(trial[:, worse])
        worse = worse[reached[worse] > allowed[worse]]
    return trial, reached
