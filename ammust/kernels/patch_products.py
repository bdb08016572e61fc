"""Re⟨a, X b⟩ for all pairs of patches, without holding each X b for more than a few values."""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel
from ammust.kernels import LANES
from ammust.kernels.lanes import aligned_zeros, by_parts, filled, load, repeated, store, total

# The values of each row that stay in the cache together, and the patches that share their loads.
_PART, _TOGETHER = 4 * LANES, 4


@inlined
def _spread(
    part: Array, rows: range, columns: Array, matrix: Array, x: int, spread: Array, to: int
) -> None:
    """Σ_row matrix[x, columns[row]] · part[row], stored from the flat index `to` on."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = filled(np.float32(0))
    for row in rows:
        factor, at = matrix[x, columns[row]], row * _PART
        real, imag = filled(factor.real), filled(factor.imag)
        v0, v1 = load(part, at), load(part, at + LANES)
        v2, v3 = load(part, at + 2 * LANES), load(part, at + 3 * LANES)
        a0, b0 = a0 + by_parts(real, v0), b0 + by_parts(imag, v0)
        a1, b1 = a1 + by_parts(real, v1), b1 + by_parts(imag, v1)
        a2, b2 = a2 + by_parts(real, v2), b2 + by_parts(imag, v2)
        a3, b3 = a3 + by_parts(real, v3), b3 + by_parts(imag, v3)
    i = repeated(np.complex64(1j))
    store(spread, to, a0 + b0 * i)
    store(spread, to + LANES, a1 + b1 * i)
    store(spread, to + 2 * LANES, a2 + b2 * i)
    store(spread, to + 3 * LANES, a3 + b3 * i)


@inlined
def _add_dots(part: Array, rows: range, columns: Array, spread: Array, sums: Array) -> None:
    """One patch with each of those in `spread`, which is over (x, patch, value)."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = filled(np.float32(0))
    for row in rows:
        for half in range(0, _PART, 2 * LANES):
            own, at = row * _PART + half, columns[row] * _TOGETHER * _PART + half
            u, v = load(part, own), load(part, own + LANES)
            a0 = a0 + by_parts(u, load(spread, at))
            b0 = b0 + by_parts(v, load(spread, at + LANES))
            a1 = a1 + by_parts(u, load(spread, at + _PART))
            b1 = b1 + by_parts(v, load(spread, at + _PART + LANES))
            a2 = a2 + by_parts(u, load(spread, at + 2 * _PART))
            b2 = b2 + by_parts(v, load(spread, at + 2 * _PART + LANES))
            a3 = a3 + by_parts(u, load(spread, at + 3 * _PART))
            b3 = b3 + by_parts(v, load(spread, at + 3 * _PART + LANES))
    sums[0], sums[1] = total(a0 + b0), total(a1 + b1)
    sums[2], sums[3] = total(a2 + b2), total(a3 + b3)


@kernel
def add_lower_triangle(
    result: Array, values: Array, start: int, stop: int, rows: Array, edges: Array,
    columns: Array, matrix: Array,
) -> None:  # fmt: skip
    """Patch n is `values[rows[edges[n] : edges[n + 1]], start:stop]`, at the same run of `columns`.

    Patches come in the order of their first column, so that no later one needs an earlier column.
    """
    patches, last_column, width = len(edges) - 1, columns.max(), values.shape[1]
    part = aligned_zeros(len(rows) * _PART)
    spread = aligned_zeros(len(matrix) * _TOGETHER * _PART)
    sums = np.zeros(_TOGETHER, np.float32)
    for first in range(start, stop, _PART):
        count = min(_PART, stop - first)
        for row in range(len(rows)):
            if count == _PART:
                for at in range(0, _PART, LANES):
                    store(part, row * _PART + at, load(values, rows[row] * width + first + at))
            else:
                for at in range(_PART):
                    part[row * _PART + at] = values[rows[row], first + at] if at < count else 0
        for tile in range(0, patches, _TOGETHER):
            present = min(_TOGETHER, patches - tile)
            for n in range(present):
                own = range(edges[tile + n], edges[tile + n + 1])
                for x in range(columns[edges[tile]], last_column + 1):
                    _spread(part, own, columns, matrix, x, spread, (x * _TOGETHER + n) * _PART)
            for patch in range(tile, patches):
                _add_dots(part, range(edges[patch], edges[patch + 1]), columns, spread, sums)
                for n in range(present):
                    result[patch, tile + n] += sums[n]
