"""The voxels and the regions that lie at the aliases' offsets from each other."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from analysis.sources.images.protocol import Offset
from analysis.sources.images.residuals import Residuals

# An alias between two rows counts in each row that is at most this far from it.
_NEAR_ROWS = 0.75


def alias_pairs(shape: Sequence[int], offsets: Sequence[Offset]) -> Array:
    """(2, pair): positions in a flattened (slice, phase) column, each pair once."""
    steps = {
        (offset.slices, rows)
        for offset in offsets
        for rows in (math.floor(offset.rows), math.ceil(offset.rows))
        if abs(rows - offset.rows) < _NEAR_ROWS
    }
    slices, rows = np.indices(shape).reshape(2, -1)
    pairs = [np.zeros((2, 0), int)]
    for lag, step in sorted(steps):
        first = np.flatnonzero(
            (slices + lag < shape[0]) & (rows + step >= 0) & (rows + step < shape[1])
        )
        pairs.append(np.stack([first, first + lag * shape[1] + step]))
    return np.concatenate(pairs, axis=1)


def correlations_at(residuals: Residuals, pairs: Array) -> Array:
    """(readout, pair); zero where either voxel is outside the mask."""
    result = np.zeros((len(residuals.mask), pairs.shape[1]), np.float32)
    size = residuals.mask[0].size
    for index in np.flatnonzero(residuals.mask.any(axis=(1, 2)) & bool(pairs.size)).tolist():
        courses = residuals.column(index).reshape(size, -1)
        inside = np.flatnonzero(residuals.mask[index].ravel()[pairs].all(axis=0))
        for some in np.array_split(inside, 1 + len(inside) // size):
            result[index, some] = np.vecdot(*courses[pairs[:, some]])
    return result


def strongest(correlations: Array, pairs: Array, shape: Sequence[int]) -> Array:
    """Each voxel's correlation of the largest modulus, with its sign."""
    highest, lowest = np.zeros((2, shape[1] * shape[2], shape[0]), np.float32)
    for voxels in pairs:
        np.maximum.at(highest, voxels, correlations.T)
        np.minimum.at(lowest, voxels, correlations.T)
    return np.where(highest >= -lowest, highest, lowest).T.reshape(shape)


def region_overlaps(
    weights: sparse.csr_array, correlations: Array, pairs: Array
) -> dict[str, Array]:
    """Matrices over regions, whose `weights` run over the flattened (readout, slice, phase)."""
    members = (weights > 0).astype(float)
    size = weights.shape[1] // len(correlations)
    count, total, reaching = np.zeros((3, weights.shape[0], weights.shape[0]))
    both_ways = np.concatenate([pairs, pairs[::-1]], axis=1)
    by_voxel = sparse.csr_array(members.T)
    for index, values in enumerate(correlations):
        here = by_voxel[index * size : (index + 1) * size]
        linked, correlated = (
            sparse.csr_array((np.tile(each, 2), tuple(both_ways)), shape=(size, size)) @ here
            for each in (np.ones_like(values), values)
        )
        count += (here.T @ linked).toarray()
        total += (here.T @ correlated).toarray()
        reaching += (here.T @ (linked > 0)).toarray()
    share = reaching / members.sum(axis=1)[:, None]
    return {
        "on_alias_offset": count > 0,
        "aliased_share": np.maximum(share, share.T),
        "estimated_alias_correlation": np.where(count > 0, divide_or_zero(total, count), np.nan),
    }
