"""The entries of `SlicePair` for large images, laid out for the compiled loop."""

from dataclasses import dataclass
from math import prod

import numpy as np

from ammust.arrays import Array
from ammust.kernels import LANES
from ammust.statistics.pairs import Pairs
from ammust.statistics.slice_pairs import COIL, COLUMNS, ROWS, SlicePair
from ammust.statistics.terms import COVARIANCE

# A smoothing that reaches further is faster by matrix products.
_MOST_RADIUS = 8
# So many rows of the second slice stay in the cache while all those of the first pass.
_CACHED_ROWS = 12


@dataclass(frozen=True, eq=False)
class Columns:
    """A run of columns and their partners at one distance, after a real banded matrix K along x.

    Arrays along x cover `width` columns from `origin` on, which pads them on both sides. `mixing`
    (shift, tap, x) holds the products of K's entries.
    """

    origin: int
    width: int
    run: range
    shifts: Array
    mixing: Array

    @classmethod
    def of(cls, pairs: Pairs, size: int, matrix: Array | None = None) -> "Columns | None":
        """None where the compiled loop does not suit the pairs or the matrix."""
        first, second = pairs
        matrix = np.eye(size) if matrix is None else matrix
        if len(first) < LANES or np.ptp(second - first) or (np.diff(first) != 1).any():
            return None
        if matrix.shape != (size, size) or np.iscomplexobj(matrix):
            return None
        radius = int(np.abs(np.subtract(*np.nonzero(matrix))).max(initial=0))
        if radius > _MOST_RADIUS:
            return None
        apart, taps = int(second[0] - first[0]), np.arange(-radius, radius + 1)
        shifts = apart + np.arange(-2 * radius, 2 * radius + 1)
        # The first column that enters lies at the start of a vector.
        margin = _whole_vectors(max(radius, -shifts[0]))
        origin = int(first[0]) - radius - margin
        width = _whole_vectors(int(first[-1]) - origin + radius + LANES + max(shifts[-1], 0))
        # Rows of an odd number of vectors do not compete for the same places in the cache.
        width |= LANES
        sources = first + taps[:, np.newaxis]
        products = _at(matrix, first, sources) * _at(
            matrix, second, sources + shifts[:, None, None]
        )
        mixing = np.zeros((len(shifts), len(taps), width), np.complex64)
        mixing[..., first - origin] = products * (1 + 1j)
        return cls(origin, width, range(first[0], first[-1] + 1), shifts, mixing)

    @property
    def entering(self) -> range:
        """The first columns of the pairs that are mixed."""
        radius = self.mixing.shape[1] // 2
        return range(self.run.start - radius, self.run.stop + radius)


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def _at(matrices: Array, rows: Array, columns: Array) -> Array:
    """Entries of square matrices, and zero outside them."""
    last = matrices.shape[-1] - 1
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) <= last)
    return matrices[..., rows.clip(0, last), columns.clip(0, last)] * inside


def spans_of(weights: Array) -> Array:
    """Where the non-zero values of (coil, y, x) start and stop in each row, as (y, 2)."""
    return _spans((weights != 0).any(axis=0))


def _spans(seen: Array) -> Array:
    spans = np.stack([seen.argmax(axis=1), seen.shape[1] - seen[:, ::-1].argmax(axis=1)], axis=1)
    return spans * seen.any(axis=1, keepdims=True)


def add_entries(
    pair: SlicePair, spans: Array, result: Array, rows: Pairs, columns: Columns
) -> None:
    """What `SlicePair.add_entries` and `add_mixed_entries` add. `spans` are both slices'."""
    from ammust.kernels.lanes import aligned_zeros
    from ammust.kernels.row_pairs import COILS_AT_ONCE, add_row_pairs

    own = columns.origin + np.arange(columns.width)
    theirs = own + columns.shifts[:, np.newaxis]
    present = np.flatnonzero(_at(pair.support(COLUMNS), own, theirs).any(axis=1))
    has_weights = spans[..., 1] > 0
    places = np.flatnonzero(
        pair.support(ROWS)[rows] & has_weights[0, rows[0]] & has_weights[1, rows[1]]
    )
    if not (len(present) and len(places)):
        return
    places = places[np.argsort((rows[1][places] // _CACHED_ROWS).astype(np.int16), kind="stable")]
    first, second = rows[0][places], rows[1][places]
    kept = slice(present[0], present[-1] + 1)
    shifts = columns.shifts[kept]
    along_x = np.stack([_at(each, own, theirs[kept]) for each in pair.factors(COLUMNS)], axis=1)
    along_y = pair.scales * np.stack([each[first, second] for each in pair.factors(ROWS)])

    route, entering = pair.route, columns.entering
    beside = range(entering.start + shifts[0], entering.stop + shifts[-1])
    coils, height, _ = route.left.shape[1:]
    shape = height, -(-coils // COILS_AT_ONCE) * COILS_AT_ONCE, columns.width
    left, right = aligned_zeros(2 * prod(shape)).reshape(2, *shape)
    source, target = _box(route.left[pair.pair[0]], left, first, entering, columns.origin)
    np.matmul(pair.factors(COIL)[0].T.astype(np.complex64), source, out=target)
    source, target = _box(route.right[pair.pair[1]], right, second, beside, columns.origin)
    (np.conjugate if route.target == COVARIANCE else np.positive)(source, out=target)
    add_row_pairs(
        result,
        columns.run.start - columns.origin,
        np.stack([places, first, second], axis=1),
        left,
        right,
        spans - columns.origin,
        np.ascontiguousarray(along_y.T, np.complex64),
        shifts[0],
        np.ascontiguousarray(along_x, np.complex64),
        columns.mixing[kept],
        _spans(np.asarray(columns.mixing[kept].any(axis=2))),
    )


def _box(
    weights: Array, padded: Array, rows: Array, columns: range, origin: int
) -> tuple[Array, Array]:
    """The same part of (coil, y, x) and of its padded copy, both as (y, coil, x)."""
    y = slice(rows.min(), rows.max() + 1)
    start, stop = np.clip([columns.start, columns.stop], 0, weights.shape[2])
    source = weights[:, y, start:stop].swapaxes(0, 1)
    return source, padded[y, : len(weights), start - origin : stop - origin]
