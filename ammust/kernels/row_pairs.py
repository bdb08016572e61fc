"""Covariances between pairs of image rows, summed over coils for several columns at once.

All arrays along x have the same padded width, and none is read outside it.
"""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel
from ammust.kernels import LANES
from ammust.kernels.lanes import (
    aligned_zeros,
    by_parts,
    filled,
    joined,
    load,
    repeated,
    store,
    swapped,
)

COILS_AT_ONCE = 4


@inlined
def _one_shift(left: Array, own: int, right: Array, other: int, sums: Array, to: int) -> None:
    """Σ_coil left right, at flat indices. Four sums run side by side, so that none waits."""
    coils, width = left.shape[1:]
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = filled(np.float32(0))
    for coil in range(0, coils, COILS_AT_ONCE):
        j, k = own + coil * width, other + coil * width
        u, v = load(left, j), load(right, k)
        a0, b0 = a0 + by_parts(u, v), b0 + by_parts(swapped(u), v)
        u, v = load(left, j + width), load(right, k + width)
        a1, b1 = a1 + by_parts(u, v), b1 + by_parts(swapped(u), v)
        u, v = load(left, j + 2 * width), load(right, k + 2 * width)
        a2, b2 = a2 + by_parts(u, v), b2 + by_parts(swapped(u), v)
        u, v = load(left, j + 3 * width), load(right, k + 3 * width)
        a3, b3 = a3 + by_parts(u, v), b3 + by_parts(swapped(u), v)
    store(sums, to, joined((a0 + a1) + (a2 + a3), (b0 + b1) + (b2 + b3)))


@inlined
def _four_shifts(left: Array, own: int, right: Array, other: int, sums: Array, to: int) -> None:
    """The same for `other` and the three indices after it, into four rows of `sums`."""
    coils, width = left.shape[1:]
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = filled(np.float32(0))
    for coil in range(coils):
        u, k = load(left, own + coil * width), other + coil * width
        crossed = swapped(u)
        v0, v1, v2, v3 = load(right, k), load(right, k + 1), load(right, k + 2), load(right, k + 3)
        a0, b0 = a0 + by_parts(u, v0), b0 + by_parts(crossed, v0)
        a1, b1 = a1 + by_parts(u, v1), b1 + by_parts(crossed, v1)
        a2, b2 = a2 + by_parts(u, v2), b2 + by_parts(crossed, v2)
        a3, b3 = a3 + by_parts(u, v3), b3 + by_parts(crossed, v3)
    store(sums, to, joined(a0, b0))
    store(sums, to + width, joined(a1, b1))
    store(sums, to + 2 * width, joined(a2, b2))
    store(sums, to + 3 * width, joined(a3, b3))


@kernel
def add_row_pairs(
    result: Array,
    first_column: int,
    pairs: Array,
    left: Array,
    right: Array,
    spans: Array,
    along_y: Array,
    first_shift: int,
    along_x: Array,
    mixing: Array,
    used_taps: Array,
) -> None:
    """For each of `pairs` (place in `result`, row y, row y′), add for x from `first_column` on

        Σ_shift Σ_tap mixing[shift, tap, x] · e[shift, x + tap − radius], where
        e[shift, x] = Σ_term along_y[pair, term] along_x[shift, term, x]
                      · Σ_coil left[y, coil, x] right[y′, coil, x + shift].

    Shifts count up from `first_shift`. `spans` (side, row, 2) are the start and the stop of each
    row's non-zero weights, and `used_taps` (shift, 2) those of the non-zero `mixing`. That is
    real, with each value in both parts of a complex number.
    """
    coils, width = left.shape[1:]
    shifts, terms, taps = len(along_x), along_x.shape[1], mixing.shape[1]
    last_shift = first_shift + shifts - 1
    radius, zero = taps // 2, filled(np.float32(0))
    lines, sums = aligned_zeros(shifts * width), aligned_zeros(width)
    end_column = first_column + result.shape[1]
    for pair in range(len(pairs)):
        place, row, other_row = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        start = max(spans[0, row, 0], spans[1, other_row, 0] - last_shift, first_column - radius)
        stop = min(spans[0, row, 1], spans[1, other_row, 1] - first_shift, end_column + radius)
        if start >= stop:
            continue
        start -= start % LANES
        for x in range(start, stop, LANES):
            own, other = row * coils * width + x, other_row * coils * width + x + first_shift
            for at in range(0, shifts - 3, 4):
                _four_shifts(left, own, right, other + at, lines, at * width + x)
            for at in range(shifts - shifts % 4, shifts):
                _one_shift(left, own, right, other + at, lines, at * width + x)
        for at in range(shifts):
            for x in range(start, stop, LANES):
                spatial = zero
                for term in range(terms):
                    factor = load(along_x, (at * terms + term) * width + x)
                    spatial = spatial + factor * repeated(along_y[pair, term])
                store(lines, at * width + x, spatial * load(lines, at * width + x))
        low, high = max(start - radius, first_column), min(stop + radius, end_column)
        high = max(low, high)
        for x in range(low, high, LANES):
            mixed = zero
            for at in range(shifts):
                part = zero
                for tap in range(used_taps[at, 0], used_taps[at, 1]):
                    weights = load(mixing, (at * taps + tap) * width + x)
                    part = part + by_parts(weights, load(lines, at * width + x + tap - radius))
                mixed = mixed + part
            store(sums, x, mixed)
        at = place * result.shape[1] - first_column
        whole = high - (high - low) % LANES
        for x in range(low, whole, LANES):
            store(result, at + x, load(result, at + x) + load(sums, x))
        for x in range(whole, high):
            result[place, x - first_column] += sums[x]
        for at in range(shifts):
            for x in range(start, stop, LANES):
                store(lines, at * width + x, zero)
