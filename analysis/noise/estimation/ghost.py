"""Whether a ghost could give a peak, in place of an alias.

A voxel that holds the share g of another correlates with it by about 2g. Unlike an alias, a ghost
shows in the mean image, and has one sign throughout unless the phase turns it.
"""

import math

import numpy as np

from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.noise.estimation.profile import OffsetProfile

# The ghost of a well-tuned scanner, which no background can rule out; the most that passes routine
# quality control, which is assumed where the background is gone; and the most in a usable image.
_FAINTEST_GHOST = 0.015
_PASSABLE_GHOST = 0.05
_WORST_GHOST = 0.15
# With one sign, the mean correlation is at least this share of its root mean square.
_ONE_SIGN = 0.5
_FLANK = 4
_FEWEST_VOXELS = 100


def could_be_ghost(
    profile: OffsetProfile, mean: Array, mask: Array, rows: int, rms: float, is_half_way: bool
) -> bool:
    """Of a peak with that `rms`, `rows` apart.

    Volumes are (readout, slice, phase). `is_half_way` says that this could be half the field of
    view, where EPI's ghost lies, if need be after a crop.
    """
    before, signed, after = profile.signed.take(
        profile.rows - 1 + rows + np.array([-_FLANK, 0, _FLANK]), mode="clip"
    )
    level = (before + after) / 2
    step = signed - level
    # A signal that the whole slice shares adds to the correlation, and so inflates its square.
    rms = math.sqrt(max(rms**2 - 2 * level * step, 0))
    if is_half_way and step > _ONE_SIGN * rms:
        return rms <= 2 * _WORST_GHOST
    if (share := _in_background(mean, mask, rows)) is None:
        share = _PASSABLE_GHOST if is_half_way else 0
    return rms <= 2 * max(share, _FAINTEST_GHOST)


def _in_background(mean: Array, mask: Array, rows: int) -> float | None:
    """The share of the object that shows `rows` away; None if a mask or a crop has hidden it."""
    background = ~ndimage.maximum_filter(mask, (5, 1, 5)) & (mean > 0)
    inside = np.pad(mean * mask, [(0, 0), (0, 0), (rows, rows)])
    source = (inside[..., : -2 * rows] + inside[..., 2 * rows :])[background]
    if min(np.count_nonzero(source), np.count_nonzero(source == 0)) < _FEWEST_VOXELS:
        return None
    # In magnitudes, a ghost adds to the floor of noise in quadrature.
    lit, dark = (np.median(mean[background][each]) for each in (source > 0, source == 0))
    return float(np.sqrt(max(lit**2 - dark**2, 0)) / np.median(source[source > 0]))
