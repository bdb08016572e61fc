"""The search for each voxel's strongest correlation with a distant voxel."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ammust.arrays import Array, divide_or_zero, in_precision_of
from ammust.statistics.magnitude import linear_covariance
from ammust.statistics.moments import Moments
from ammust.statistics.pairs import Pairs
from ammust.threads import parallel_map, thread_count
from recon.kernels import pays

# The most pairs of voxels whose covariance is asked for at a time, and how many such requests a
# smoothing across slices may hold.
_WORKING_PAIRS, _HELD_PIECES = 1_000_000, 12
_PIECES_PER_THREAD = 6
# What the kernel saves on so many pairs, those of a reconstruction save on one coil voxel.
_PAIRS_PER_COIL_VOXEL = 50


@dataclass(frozen=True)
class Partners:
    """For each voxel, its strongest correlation with a distant voxel of the same column, in its
    own slice or in one that was excited with it.

    `modulus` is that of the complex correlation, with any reconstructed voxel. `magnitude` is the
    signed correlation of the magnitudes at high SNR, with the voxel of the object in `slice` and
    `row`.
    """

    modulus: Array
    magnitude: Array
    slice: Array
    row: Array
    # Only where the phase encoding runs along x.
    column: Array | None = None

    def place(self) -> tuple[Array, Array, Array]:
        own = np.broadcast_to(np.arange(self.row.shape[2]), self.row.shape)
        return self.slice, self.row, own if self.column is None else self.column


@dataclass(frozen=True)
class Distant:
    """Voxels are distant from `rows` or `slices` apart on. Rows wrap around after `period`.

    `groups` are the slices that share an excitation.
    """

    rows: int
    period: int
    slices: int = 1
    groups: Sequence[Sequence[int]] = ()

    def searches(self, moments: Moments) -> Iterator[tuple[Pairs, Pairs]]:
        """Pairs of slices that are equally far apart, with their pairs of rows. Each pair of
        voxels comes once."""
        own = np.arange(moments.space["slice"])
        together = [pair for group in self.groups for pair in combinations(sorted(group), 2)]
        first, second = np.array(sorted([*zip(own, own, strict=True), *together])).T
        coupled, rows = moments.coupled_indices("slice"), moments.coupled_indices("y")
        apart = np.abs(np.subtract.outer(*[np.arange(len(rows))] * 2))
        far = rows & (np.minimum(apart, self.period - apart) >= self.rows)
        for offset in np.unique(second - first):
            chosen = (second - first == offset) & coupled[first, second]
            wanted = np.triu(far, 1) if not offset else far if offset < self.slices else rows
            if chosen.any() and wanted.any():
                one, other = np.nonzero(wanted)
                yield (first[chosen], second[chosen]), (one, other)


class _Piece(NamedTuple):
    slices: Pairs
    rows: Pairs


class _Found(NamedTuple):
    """As in `Partners`, for one pair of slices, over (which of the two, row, column)."""

    modulus: Array
    magnitude: Array
    row: Array


def strongest_partners(moments: Moments, mean: Array, mask: Array, distant: Distant) -> Partners:
    """Search the columns, along which aliases lie."""
    own: Array = np.indices(mean.shape, np.int32)
    result = Partners(np.zeros(mean.shape), np.zeros(mean.shape), own[0], own[1])
    variance, pseudo = moments.entries({})
    direction = np.exp(1j * np.angle(mean))
    scale = divide_or_zero(1.0, np.sqrt(variance.real.clip(0)))
    radial = linear_covariance(direction, direction, variance, pseudo).clip(0)
    readout = divide_or_zero(direction * mask, np.sqrt(radial))
    searches, held = list(distant.searches(moments)), np.flatnonzero(scale.any(axis=(0, 1)))
    if not len(held):
        return result
    held, columns = np.arange(held[0], held[-1] + 1), slice(held[0], held[-1] + 1)
    is_circular = not pseudo.any()
    pairs = len(held) * sum(len(slices[0]) * len(rows[0]) for slices, rows in searches)
    is_compiled = is_circular and pays(pairs / _PAIRS_PER_COIL_VOXEL)

    def search(piece: _Piece) -> list[_Found]:
        slices, rows = piece
        entries = moments._entries_in_turn({"slice": slices, "y": rows, "x": (held, held)})
        found = []
        for pair, (c, p) in zip(zip(*slices, strict=True), entries, strict=True):
            scales = in_precision_of(c, scale[list(pair)].take(held, 2))
            readouts = in_precision_of(c, readout[list(pair)].take(held, 2))
            if is_compiled:
                found.append(_compiled(c, rows, scales, readouts))
            else:
                found.append(_strongest(c, None if is_circular else p, rows, scales, readouts))
        return found

    has_noise = np.asarray(scale.any(axis=(0, 2)))
    pieces = [
        piece
        for slices, (first, second) in searches
        if (used := has_noise[first] & has_noise[second]).any()
        for piece in _pieces(moments, slices, (first[used], second[used]), len(held))
    ]
    step = _PIECES_PER_THREAD * thread_count()
    for some in (pieces[start : start + step] for start in range(0, len(pieces), step)):
        for piece, of_pairs in zip(some, parallel_map(search, some), strict=True):
            for pair, found in zip(zip(*piece.slices, strict=True), of_pairs, strict=True):
                _keep_strongest(result, pair, columns, found)
    return result


def _pieces(moments: Moments, slices: Pairs, rows: Pairs, columns: int) -> Iterator[_Piece]:
    """Whole rows are fastest. Slices that are blurred together share most of their work."""
    size = len(rows[0]) * columns
    is_blurred = np.diag(moments.coupled_indices("slice"), 1).any()
    at_a_time = len(slices[0]) if is_blurred else max(1, _WORKING_PAIRS // size)
    held = max(1, moments._held_in_turn(slices) / _HELD_PIECES)
    count = math.ceil(size * held / _WORKING_PAIRS)
    for start in range(0, len(slices[0]), at_a_time):
        first, second = (each[start : start + at_a_time] for each in slices)
        for part in np.array_split(np.stack(rows), min(count, len(rows[0])), axis=1):
            yield _Piece((first, second), (part[0].copy(), part[1].copy()))


def _pairs_by_row(rows: Array) -> Array:
    """For each row its pairs, the last of them repeated to fill the table."""
    order = np.argsort(rows, kind="stable")
    starts = np.flatnonzero(np.diff(rows[order], prepend=-1))
    ends = np.append(starts[1:], len(order))
    return order[np.minimum(starts[:, None] + np.arange((ends - starts).max()), ends[:, None] - 1)]


def _strongest(c: Array, p: Array | None, rows: Pairs, scales: Array, readouts: Array) -> _Found:
    """From the covariances over (pair of rows, column) of one pair of slices."""
    first, second = rows
    moduli = np.abs(c) * scales[0, first] * scales[1, second]
    magnitudes = linear_covariance(readouts[0, first], readouts[1, second], c, p)
    strength = np.ascontiguousarray(np.abs(magnitudes).T)
    found = _Found(np.zeros_like(scales), np.zeros_like(scales), np.zeros(scales.shape, np.int32))
    for side, table in enumerate(map(_pairs_by_row, rows)):
        best = np.take_along_axis(table, strength.take(table, 1).argmax(axis=2).T, 1)
        at = side, rows[side][table[:, 0]]
        found.modulus[at] = moduli.take(table.T, 0).max(axis=0)
        found.magnitude[at] = np.take_along_axis(magnitudes, best, 0)
        found.row[at] = rows[1 - side][best]
    return found


def _compiled(c: Array, rows: Pairs, scales: Array, readouts: Array) -> _Found:
    from recon.kernels.strongest_pairs import strongest

    return _Found(*strongest(np.ascontiguousarray(c), *rows, scales, readouts))


def _keep_strongest(
    result: Partners, slices: tuple[int, int], columns: slice, found: _Found
) -> None:
    for side in (0, 1):
        at = slices[side], slice(None), columns
        modulus, magnitude, row = (each[side] for each in found)
        result.modulus[at] = np.maximum(result.modulus[at], modulus.clip(0, 1))
        magnitude = magnitude.clip(-1, 1)
        wins = np.abs(magnitude) > np.abs(result.magnitude[at])
        for known, new in (
            (result.magnitude, magnitude),
            (result.slice, slices[1 - side]),
            (result.row, row),
        ):
            known[at] = np.where(wins, new, known[at])
