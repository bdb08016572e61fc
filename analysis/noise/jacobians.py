"""A reconstruction's Jacobians, where it has any that belong to it."""

from dataclasses import dataclass, field

import numpy as np

from ammust import Operator
from ammust.arrays import Array, complex_normal
from analysis.timeseries.reconstruction import Reconstruction
from recon import Model
from recon.data.sampling import Pattern

# Steps of a finite difference, as shares of the typical sample. Large ones meet curvature and
# small ones rounding, so the best of them counts.
_STEPS = (1e-2, 1e-3, 1e-4)
# A Jacobian that is off by less than this hides less leakage than the report shows to a per cent.
TOLERATED_MISMATCH = 0.01


@dataclass(frozen=True, eq=False)
class Jacobians:
    """The method's own operator for each pattern of the scan; none if it must be sampled.

    `mismatch` is how far a user's Jacobian lies from the derivative of their method.
    """

    of_method: dict[Pattern, Operator] = field(default_factory=dict)
    mismatch: float | None = None

    @property
    def is_refuted(self) -> bool:
        return self.mismatch is not None and self.mismatch > TOLERATED_MISMATCH


def find_jacobians(reconstruction: Reconstruction) -> Jacobians:
    scan, model = reconstruction.scan, reconstruction.model
    if not reconstruction.steps.are_operators:
        return Jacobians()
    found, mismatch = {}, None
    for pattern in dict.fromkeys(scan.patterns):
        # At a real frame, not the mean: a threshold acts on the noise as well as the signal.
        seen, frame = reconstruction.seen(pattern, scan.first_frame(pattern))
        try:
            found[pattern] = model.linearise(seen, frame)
        except NotImplementedError:
            return Jacobians()
        if mismatch is None and reconstruction.is_outside and type(model).apply is not Model.apply:
            mismatch = _mismatch(model, seen, frame, found[pattern])
            if mismatch > TOLERATED_MISMATCH:
                return Jacobians(mismatch=mismatch)
    return Jacobians(found, mismatch)


def _mismatch(model: Model, pattern: Pattern, frame: Array, jacobian: Operator) -> float:
    """The relative error of the Jacobian in one random direction, against central differences."""
    direction = complex_normal(np.random.default_rng(0), frame.shape)
    direction *= np.sqrt(np.square(np.abs(frame), dtype=float).mean() / 2)
    if pattern.mask is not None:
        direction *= pattern.mask
    predicted, best = jacobian.apply(direction), np.inf
    for step in _STEPS:
        frames = np.stack([frame + step * direction, frame - step * direction])
        above, below = model.apply(pattern, frames.astype(np.complex64)).astype(complex)
        observed = (above - below) / (2 * step)
        size = max(np.linalg.norm(observed), np.linalg.norm(predicted))
        best = min(best, float(np.linalg.norm(predicted - observed) / size) if size else 0.0)
        if best <= TOLERATED_MISMATCH:
            break
    return float(best)
