"""The slice viewer's data, and a plain statement of how far its values can be trusted."""

import math
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ammust.arrays import Array
from ammust.threads import parallel_map
from analysis.noise.estimated import EstimatedNoise
from analysis.noise.noisy_series import NoisySeries
from analysis.report.packing import packed
from analysis.report.stored_rows import EstimatedRows, StoredRows, excited_together

# Stored values are right to half of this, and the page rounds them to two decimals.
PRECISION = 0.01
_CHECKED_VOXELS = 3


@dataclass(frozen=True)
class Viewer:
    """`difference` is the largest that the `checked` voxels' rows showed from their seed maps."""

    data: dict[str, Any]
    checked: int
    difference: float
    left_out: float
    scatter: float | None

    @property
    def precision(self) -> float:
        """A bound on a printed value's error, from the check and from what was left out."""
        return math.ceil(max(self.difference, self.left_out, 1e-9) / PRECISION + 0.5) * PRECISION


# What `prepare_viewer` has made for a run, until `make_viewer` takes it.
_PREPARED: WeakKeyDictionary[NoisySeries, tuple[Viewer, Array] | None] = WeakKeyDictionary()


def prepare_viewer(noisy: NoisySeries) -> None:
    """Do the slow part of `make_viewer` ahead of time."""
    _PREPARED[noisy] = _viewer_and_mask(noisy)


def make_viewer(noisy: NoisySeries, seeds: list[tuple[int, int, int]]) -> Viewer | None:
    """None where there is no object to click on. It opens at the first seed in the object."""
    found = _PREPARED.pop(noisy) if noisy in _PREPARED else _viewer_and_mask(noisy)
    if found is None:
        return None
    viewer, mask = found
    starts = [at for seed in seeds if mask[at := seed[::-1]]]
    return replace(viewer, data=viewer.data | {"start": starts[0]}) if starts else viewer


def _viewer_and_mask(noisy: NoisySeries) -> tuple[Viewer, Array] | None:
    noise = noisy.noise
    rows: StoredRows
    if isinstance(noise, EstimatedNoise):
        rows = EstimatedRows(noisy, noise)
    elif noise.moments:
        rows = StoredRows(noisy, noise.moments)
    else:
        return None
    voxels = np.argwhere(rows.mask)
    if not len(voxels):
        return None
    positions = np.linspace(0, len(voxels), 2 * _CHECKED_VOXELS + 1)[1::2].astype(int)
    checked = [tuple(each) for each in voxels[np.unique(positions)].tolist()]

    def difference_at(at: tuple[int, int, int]) -> float:
        return np.abs(rows.row(at) - noise.seed_correlations(at)["mag"].values)[rows.mask].max()

    difference = max(parallel_map(difference_at, checked))
    data = rows.for_page() | {
        "mask": packed(rows.mask, 1),
        "start": checked[len(checked) // 2],
        "distance": noisy.distant.rows if noisy.distant else 1,
        "together": excited_together(noisy).argmax(axis=1).tolist(),
        "leastPeak": 0.02 if rows.draws is None else 4 / math.sqrt(rows.draws),
    }
    scatter = None if rows.draws is None else rows.draws**-0.5
    return Viewer(data, len(checked), float(difference), rows.left_out, scatter), rows.mask
