"""How much the noise matters for these regions, and for regions of other sizes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from analysis.audits.cleaned_run import CleanedRun

# An induced correlation below this needs thousands of frames to show.
NEGLIGIBLE = 0.02
# Squares within a slice, then cubes.
_BLOCKS = ((1, 1), (1, 2), (1, 3), (2, 3), (3, 4), (4, 5), (6, 6))
_TRIED = 15


def effect_size(run: CleanedRun, tests: xr.Dataset | None, volume: float) -> dict[str, Any] | None:
    """`induced` is the median region's strongest induced correlation with another. Where that is
    negligible, `matters_up_to_voxels` is the largest size of region for which it would not be.

    `volume` is that of a voxel of the regions, in voxels of the run.
    """
    if tests is None:
        return None
    apart = ~np.eye(tests.sizes["region_a"], dtype=bool)
    strongest = np.abs(tests.induced.values * apart).max(axis=1)
    lost = _lost_by_pairs(tests.thermal_share.values)
    found = {
        "region_voxels": max(1, round(_quantile(tests.voxels.values, 0.5) * volume)),
        "induced": _quantile(strongest, 0.5),
        "induced_p95": _quantile(strongest, 0.95),
        "attenuation": _quantile(lost, 0.5),
        "attenuation_p95": _quantile(lost, 0.95),
    }
    if found["induced"] < NEGLIGIBLE:
        by_size = induced_by_size(run, found["region_voxels"])
        found["matters_up_to_voxels"] = max(
            (n for n, r in by_size.items() if r >= NEGLIGIBLE), default=0
        )
    return found


def shrinkage(thermal_shares: Array) -> dict[str, float] | None:
    """The share of their correlation that pairs of these regions lose."""
    lost = _lost_by_pairs(thermal_shares)
    if not len(lost):
        return None
    return {
        "least": _quantile(lost, 0),
        "median": _quantile(lost, 0.5),
        "largest": _quantile(lost, 1),
    }


def _lost_by_pairs(thermal_shares: Array) -> Array:
    kept = np.sqrt(1 - thermal_shares.clip(0, 1))
    return 1 - np.outer(kept, kept)[~np.tri(len(kept), dtype=bool)]


def _quantile(values: Array, share: float) -> float:
    """One of the values themselves: between 0 and 0.44 lies no pair's 0.22."""
    return round(float(np.quantile(values, share, method="higher")), 4)


def induced_by_size(run: CleanedRun, below: float = np.inf) -> dict[int, float]:
    """The median induced correlation of a block of voxels with the block at its strongest alias."""
    noisy = run.noisy
    if (partners := noisy.partners) is None or not partners.magnitude.any():
        return {}
    centres = np.argwhere(noisy.mask & (partners.magnitude != 0))
    centres = centres[np.random.default_rng(0).permutation(len(centres))[:_TRIED]]
    aliases = np.column_stack([each[*centres.T] for each in partners.place()])
    shapes = dict.fromkeys((min(depth, len(noisy.mask)), side, side) for depth, side in _BLOCKS)
    tried = [each for each in shapes if np.prod(each) < below]
    if not tried or not len(centres):
        return {}
    blocks = [_block(noisy.mask, at, shape) for shape in tried for at in (*centres, *aliases)]
    weights = sparse.vstack(blocks, "csr")
    one, other = np.arange(len(blocks)).reshape(len(tried), 2, -1).swapaxes(0, 1)
    sizes = np.sqrt(run.spectra.describe(run.sums(weights))[1].variance)
    values = divide_or_zero(run.thermal.covariance(weights)[one, other], sizes[one] * sizes[other])
    return dict(
        zip(
            np.prod(tried, axis=1).tolist(), np.median(np.abs(values), axis=1).tolist(), strict=True
        )
    )


def _block(mask: Array, centre: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    voxels = np.indices(shape).reshape(3, -1).T + centre - (np.array(shape) - 1) // 2
    voxels = voxels[((voxels >= 0) & (voxels < mask.shape)).all(axis=1)]
    places = np.ravel_multi_index(tuple(voxels.T), mask.shape)
    return sparse.csr_array(
        (np.full(len(places), 1 / len(places)), places, [0, len(places)]), (1, mask.size)
    )
