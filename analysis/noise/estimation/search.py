"""The search of every offset, along phase encoding and across slices, for aliased noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ammust.arrays import Array, divide_or_zero
from ammust.threads import parallel_map
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.spectra import FastFluctuations, unit_length

LEVEL = 0.01
# A weaker alias is not worth the error that estimating its map adds.
_WEAKEST_RMS = 0.04
# Pulsation gives up to 0.06 straight above a voxel, in the slice that is acquired next.
_WEAKEST_ABOVE = 0.08
_SAMPLED_PAIRS, _MOST_COEFFICIENTS, _FEWEST_PAIRS = 40_000_000, 192, 60


class Alias(NamedTuple):
    """Voxels correlate with those `slices` later and `rows` further, around the field of view.

    `rms` is that of the correlation, beyond its neighbours', and `p` allows for the search.
    """

    rows: int
    slices: int
    rms: float
    p: float


@dataclass(frozen=True, eq=False)
class Search:
    """`squares` is the mean squared correlation at each (slices, rows), and `chance` its value
    for independent voxels. `p` is that of the best offset, or None if none could be tested."""

    aliases: tuple[Alias, ...]
    squares: Array
    chance: float
    p: float | None


def search_aliases(fast: FastFluctuations, neighbours: Neighbours, tries: int = 1) -> Search:
    """`tries` counts the axes that are searched."""
    _, slices, rows = fast.mask.shape
    chosen = fast.spread_columns(max(4, int(2 * _SAMPLED_PAIRS // (slices * rows) ** 2)))
    used = min(fast.count, _MOST_COEFFICIENTS)

    def of_column(index: int) -> Array:
        inside = fast.mask[index].astype(np.float32)
        values = unit_length(fast.column(index)[..., -used:]) * inside[..., None]
        totals = np.zeros((2, slices, rows, rows), np.float32)
        held = np.flatnonzero(inside.any(axis=1))
        values, inside = (each[held[0] : held[-1] + 1] for each in (values, inside))
        for lag in range(len(inside)):
            products = values[: len(inside) - lag] @ values[lag:].mT
            totals[0, lag] = np.einsum("zab,zab->ab", products, products)
            totals[1, lag] = inside[: len(inside) - lag].T @ inside[lag:]
        ahead = (np.arange(rows)[:, None] + np.arange(rows)) % rows
        return totals[:, :, np.arange(rows)[:, None], ahead].sum(axis=2, dtype=float)

    squares, pairs = np.sum(parallel_map(of_column, chosen), axis=0)
    squares = np.where(pairs >= _FEWEST_PAIRS, divide_or_zero(squares, pairs), np.nan)
    chance = 1 / float(fast.worth[-used:].sum())
    return _peaks(squares, pairs, chance, neighbours, tries)


def _peaks(
    squares: Array, pairs: Array, chance: float, neighbours: Neighbours, tries: int
) -> Search:
    rows = squares.shape[1]
    signed, reach = (
        (np.arange(rows) + (rows - 1) // 2) % rows - (rows - 1) // 2,
        neighbours.reach(2),
    )
    tested = np.isfinite(squares)
    if not tested.any():
        return Search((), squares, chance, None)
    filled = np.where(tested, squares, np.nanmedian(squares))
    own = neighbours.kernels[2][1 : rows // 2]
    filled[0, 1 : len(own) + 1] = (filled[0, 1 : len(own) + 1] - own**2 * (own < 0.12)).clip(chance)
    baseline = ndimage.median_filter(filled, (1, min(7 + 4 * reach, rows // 2 | 1)), mode="wrap")
    # Vessels, tissue and smoothing correlate a voxel with those above it, less with each slice.
    is_near = np.abs(signed) <= reach + 3
    baseline[1:, is_near] = np.maximum(baseline[1:], filled[:-1])[:, is_near]
    tested[0] &= signed > min(reach + 3, max(reach + 1, rows // 8))
    if neighbours.reach(1):
        padded = np.pad(filled, [(1, 1), (0, 0)])
        tested &= filled >= np.maximum(padded[:-2], padded[2:])
    if not tested.any():
        return Search((), squares, chance, None)
    excess = filled - baseline
    # Each pair of a slice half a field of view apart is counted from both ends.
    pairs[0, rows // 2] /= 2 - rows % 2
    scores = excess * np.sqrt(pairs) / (math.sqrt(2) * baseline)
    # Pairs are not independent. Blur gives a floor for that, and the other offsets the rest.
    blur = math.prod(math.sqrt(2 * (each**4).sum() - 1) for each in neighbours.kernels[1:])
    spread = max(
        1.1 * blur * math.sqrt(2 * (neighbours.kernels[0] ** 4).sum() - 1),
        1.6 * float(np.median(np.abs(scores[tested]))),
    )
    # Student's tails allow for the error of that spread and of the baseline.
    p = (special.stdtr(30, -scores / spread) * tested.sum() * tries).clip(0, 1)
    p[~tested | (excess < np.where(is_near, _WEAKEST_ABOVE, _WEAKEST_RMS) ** 2)] = 1
    found = [
        Alias(int(signed[row]), int(lag), round(math.sqrt(excess[lag, row]), 4), float(p[lag, row]))
        for lag, row in np.argwhere(p < LEVEL)
    ]
    return Search(tuple(sorted(found, key=lambda each: -each.rms)), squares, chance, float(p.min()))
