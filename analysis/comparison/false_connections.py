"""How many pairs of voxels the usual test would call connected for their induced correlation."""

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import special
from ammust.statistics.magnitude import linear_covariance
from analysis.audits.significance import LEVEL
from analysis.sources.raw.propagation import PropagatedRun

_WORKING_PAIRS = 2_000_000
# Sampled correlations count only beyond so many standard errors.
_CERTAIN = 4.5


def rejection_rate(correlations: Array, frames: int) -> Array:
    """How often the two-sided t-test of Pearson's r rejects zero, on independent Gaussian frames.

    It integrates Hotelling's form of the exact density of r between the critical values.
    """
    t = special.stdtrit(frames - 2, 1 - LEVEL / 2)
    critical = t / np.sqrt(frames - 2 + t**2)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    r, rho = critical * nodes, np.abs(correlations)[..., None]
    logarithm = (
        special.gammaln(frames - 1)
        - special.gammaln(frames - 0.5)
        + (frames - 1) / 2 * np.log1p(-(rho**2))
        + (frames - 4) / 2 * np.log1p(-(r**2))
        - (frames - 1.5) * np.log1p(-rho * r)
    )
    # The series of ₂F₁(1/2, 1/2; n − 1/2; (1 + ρr)/2), which shrinks fast from ten frames on.
    term = series = np.ones(logarithm.shape)
    for k in range(30):
        term = term * (k + 0.5) ** 2 / ((k + frames - 0.5) * (k + 1)) * (1 + rho * r) / 2
        series = series + term
    density = (frames - 2) / np.sqrt(2 * np.pi) * np.exp(logarithm) * series
    return 1 - critical * density @ weights


def expected_false_connections(
    run: PropagatedRun, mask: Array, frames: int, physiological_share: float
) -> float:
    """The significant pairs beyond chance, among the mask's voxels that share a column, lie in one
    slice or in slices excited together, and are distant.

    Where the moments are sampled, this is a lower bound.
    """
    moments = run.moments
    sizes = np.linspace(0, 0.999**0.5, 1000) ** 2
    excess = rejection_rate(sizes * (1 - physiological_share), frames) - LEVEL
    is_sampled = run.strongest.attrs["obtained"] == "sampled"
    least = _CERTAIN / np.sqrt(run.plan.count) if is_sampled else 1e-4
    slope, variance, _ = moments.magnitudes
    readout = divide_or_zero(slope * mask, np.sqrt(variance.clip(0)))
    total = 0.0
    for slices, rows in run.distant.searches(moments):
        used = np.flatnonzero(mask.any(axis=(0, 1)))
        pieces = -(-len(slices[0]) * len(rows[0]) * len(used) // _WORKING_PAIRS)
        for columns in np.array_split(used, min(pieces, len(used))):
            entries = moments.entries({"slice": slices, "y": rows, "x": (columns, columns)})
            one, other = (readout[np.ix_(slices[side], rows[side], columns)] for side in (0, 1))
            found = np.abs(linear_covariance(one, other, *entries))
            total += float(np.interp(found[found > least], sizes, excess).sum())
    return total
