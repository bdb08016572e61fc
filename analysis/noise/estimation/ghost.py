"""How strong a correlation a ghost could give, in place of an alias."""

import numpy as np
from scipy import ndimage

from ammust.arrays import Array

# The ghost of a well-tuned scanner, which no background can rule out, and the most that passes
# routine quality control, which is assumed where the background has been masked away.
_FAINTEST_GHOST = 0.015
_STRONGEST_GHOST = 0.05
_FEWEST_VOXELS = 100


def ghost_correlation(mean: Array, mask: Array, rows: float, is_half_way: bool) -> float:
    """A voxel that holds the share g of the one `rows` away correlates with it by up to 2g.

    Volumes are (readout, slice, phase). `is_half_way` says that this is half the field of view,
    where EPI's ghost lies.
    """
    background = ~ndimage.binary_dilation(mask, np.ones((5, 1, 5))) & (mean > 0)
    step = round(rows)
    inside = np.pad(mean * mask, [(0, 0), (0, 0), (step, step)])
    source = (inside[..., : -2 * step] + inside[..., 2 * step :])[background]
    if min(np.count_nonzero(source), np.count_nonzero(source == 0)) < _FEWEST_VOXELS:
        return 2 * (_STRONGEST_GHOST if is_half_way else _FAINTEST_GHOST)
    # In magnitudes, a ghost adds to the floor of noise in quadrature.
    lit, dark = (np.median(mean[background][each]) for each in (source > 0, source == 0))
    ghost = np.sqrt(max(lit**2 - dark**2, 0)) / np.median(source[source > 0])
    return 2 * max(float(ghost), _FAINTEST_GHOST)
