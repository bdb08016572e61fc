"""A structured covariance after a step that has no stages, but few entries in each row."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from ammust.isomorphism import Sparse, scattered
from ammust.operator import Operator
from ammust.statistics.pairs import Pairs, counts, flat_pairs, replaced
from ammust.statistics.terms import Term, routes, summed

# One request to the term before this one holds at most this many entries, if it can be split.
_MOST_ENTRIES = 4_000_000
# A split that leaves each half more than this share of the entries would only repeat work.
_USEFUL_SPLIT = 0.8


class SparselyMapped(Term):
    """L K Rᴴ, from only those entries of K that the rows of L and R reach.

    K may be dense, as it is after a filter in k-space: it is never formed.
    """

    def __init__(self, inner: Term, operator: Operator, max_bytes: float) -> None:
        self.inner = inner
        self._source = operator.input_space
        self._output = operator.output_space
        linear, conjugate = _complex_parts(operator, max_bytes)
        self.is_circular = inner.is_circular and conjugate is None
        self._routes = routes(linear, conjugate, inner.is_circular)
        pattern = (linear if conjugate is None else abs(linear) + abs(conjugate)).tocoo()
        self._taps = pattern.nnz / self._source.size
        outputs = np.unravel_index(pattern.row, self._output.shape)
        inputs = np.unravel_index(pattern.col, self._source.shape)
        # For each axis of the output and each of the input: which indices draw on which.
        self._reaches = [
            [
                _table(rows, columns, (height, width))
                for columns, width in zip(inputs, self._source.shape, strict=True)
            ]
            for rows, height in zip(outputs, self._output.shape, strict=True)
        ]
        self.supports = [
            reduce(
                np.logical_and,
                (r @ support @ r.T > 0 for r, support in zip(row, inner.supports, strict=True)),
            )
            for row in self._reaches
        ]

    def _needed(self, pairs: Sequence[Pairs]) -> list[Pairs]:
        needed = list(self.inner.supports)
        for (first, second), row, support in zip(pairs, self._reaches, self.supports, strict=True):
            wanted = _table(first, second, support.shape) * support
            needed = [own & (r.T @ wanted @ r > 0) for own, r in zip(needed, row, strict=True)]
        return [(first, second) for first, second in map(np.nonzero, needed)]

    def work(self, pairs: Sequence[Pairs]) -> float:
        needed = self._needed(pairs)
        return self.inner.work(needed) + self._taps * prod(counts(needed))

    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        needed = self._needed(pairs)
        size = prod(counts(needed))
        if size == 0:
            return [np.zeros(counts(pairs), complex) for _ in range(2 - self.is_circular)]
        if size > _MOST_ENTRIES and (split := self._halves(pairs, size)):
            axis, halves = split
            by_part = zip(*map(self.entries, halves), strict=True)
            return [np.concatenate(pieces, axis) for pieces in by_part]
        places = flat_pairs(self._source, needed)
        shape = (self._source.size, self._source.size)
        parts = [scattered(each, *places, shape).tocsr() for each in self.inner.entries(needed)]
        first, second = flat_pairs(self._output, pairs)
        rows, row_places = np.unique(first.ravel(), return_inverse=True)
        columns, column_places = np.unique(second.ravel(), return_inverse=True)
        summands = []
        for route in self._routes:
            right = route.on_right(route.right[columns])
            block = route.left[rows] @ route.entering(parts) @ right.T
            block.sort_indices()
            values = np.asarray(block[row_places, column_places], complex)
            summands.append((route.target, values.reshape(first.shape)))
        return summed(summands)

    def _halves(self, pairs: Sequence[Pairs], size: int) -> tuple[int, list[list[Pairs]]] | None:
        for axis, (first, second) in enumerate(pairs):
            middle = len(first) // 2
            halves = [
                replaced(pairs, axis, (first[part], second[part]))
                for part in (slice(middle), slice(middle, None))
            ]
            if all(prod(counts(self._needed(half))) < _USEFUL_SPLIT * size for half in halves):
                return axis, halves
        return None


def _table(rows: Array, columns: Array, shape: tuple[int, ...]) -> Array:
    """Ones at some places, in a type that BLAS multiplies."""
    table = np.zeros(shape, np.float32)
    table[rows, columns] = 1
    return table


def _complex_parts(operator: Operator, max_bytes: float) -> tuple[Sparse, Sparse | None]:
    """A and B of y = A x + B conj(x), over row-major arrays."""
    matrix = operator.to_sparse(max_bytes)
    columns = operator.input_space.vector_positions()
    (rr, ri), (ir, ii) = (
        [matrix[rows][:, part] for part in columns]
        for rows in operator.output_space.vector_positions()
    )
    linear = sparse.csr_array((rr + ii + 1j * (ir - ri)) / 2)
    conjugate = sparse.csr_array((rr - ii + 1j * (ir + ri)) / 2)
    return linear, conjugate if conjugate.count_nonzero() else None
