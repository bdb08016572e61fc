"""The fit to every voxel of a series."""

import numpy as np

from ammust.arrays import Array
from analysis.task.prewhitening import Estimates, Prewhitening, joined
from analysis.timeseries.series import Series
from analysis.timeseries.voxels import magnitudes, voxel_series

# So many voxels, spread over the head, fix the prior of 65 candidate spectra well.
_PRIOR_VOXELS = 3000


def fit_voxels(series: Series, mask: Array, prewhitening: Prewhitening) -> Estimates:
    """`series` holds the frames of the cleaning's window. The result follows the mask's voxels."""
    voxels = np.flatnonzero(mask)
    sample = np.sort(np.random.default_rng(0).permutation(voxels)[:_PRIOR_VOXELS])
    sampled = [block.reshape(len(block), -1)[:, sample] for block in magnitudes(series)]
    prior = prewhitening.prior(np.concatenate(sampled, dtype=float).T)
    return joined([prewhitening.fit(each, prior) for _, each in voxel_series(series, voxels)])
