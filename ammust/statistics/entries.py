"""The ways to get entries of Σ = O Γ Oᵀ, from the fastest exact one to sampling.

Each gives the covariance E[y_j conj(y_k)] and the pseudo-covariance E[y_j y_k].
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from math import prod

import numpy as np
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from ammust.covariances.base import Covariance
from ammust.isomorphism import (
    BYTES_TO_WRITE_ENTRY,
    Sparse,
    check_entries,
    real_matrix,
    scattered,
    sparse_product,
    split_parts,
)
from ammust.operator import Operator
from ammust.space import Space
from ammust.statistics.pairs import Pairs, counts, diagonal_pairs, flat_pairs, replaced, without
from ammust.statistics.terms import Term

# The most memory for building a matrix on the way to exact variances, and for its product with Γ.
SPARSE_BYTES = 1.5e9
_PRODUCT_BYTES = 1e9
_ROW_BLOCKS = 32
_BYTES_TO_COMPUTE_ENTRY = 128
KEPT_BYTES = 1e9
_BATCH_ELEMENTS = 1_000_000


class Entries(ABC):
    space: Space

    @abstractmethod
    def get(self, pairs: Sequence[Pairs]) -> tuple[Array, Array]:
        """The covariance and pseudo-covariance at all combinations of each axis's pairs."""

    def support(self, axis: int) -> Array:
        """Which pairs of indices along an axis may be correlated."""
        return np.ones((self.space.shape[axis],) * 2, bool)

    def diagonal(self) -> tuple[Array, Array, Array | None]:
        """E|y|² and E[y²], and the relative standard error of the first if it is sampled."""
        variance, pseudo = self.get(diagonal_pairs(self.space))
        return variance.real, pseudo, self.relative_error()

    def relative_error(self) -> Array | None:
        return None


def with_pseudo(parts: Sequence[Array]) -> tuple[Array, Array]:
    """A circular term leaves out its pseudo-covariance, which is zero."""
    covariance, *pseudo = parts
    return covariance, pseudo[0] if pseudo else np.broadcast_to(0j, covariance.shape)


class Structured(Entries):
    """A structured term. Exact, and fast at any size."""

    def __init__(self, space: Space, term: Term) -> None:
        self.space, self.term = space, term

    def get(self, pairs: Sequence[Pairs]) -> tuple[Array, Array]:
        return with_pseudo(self.term.entries(pairs))

    def support(self, axis: int) -> Array:
        return self.term.supports[axis]

    def to_sparse(self, max_bytes: float) -> Sparse:
        """Built a few rows at a time, which takes half the memory."""
        space = self.space
        pairs = [(first, second) for first, second in map(np.nonzero, self.term.supports)]
        entries = 4 * prod(counts(pairs))
        axis = int(np.argmax(space.shape))
        blocks = np.array_split(np.arange(space.shape[axis]), min(space.shape[axis], _ROW_BLOCKS))
        chosen = [np.isin(pairs[axis][0], block) for block in blocks]
        share = max(each.sum() for each in chosen) / max(len(pairs[axis][0]), 1)
        # The blocks and their stack, or the stack and its sorted copy, are held together.
        bytes_per_entry = 2 * BYTES_TO_WRITE_ENTRY + share * _BYTES_TO_COMPUTE_ENTRY
        check_entries(entries, (2 * space.size,) * 2, max_bytes, bytes_per_entry)
        positions = space.vector_positions().reshape(2, *space.shape)
        rows = [positions.take(block, axis + 1).ravel() for block in blocks]
        requests = [
            replaced(pairs, axis, (pairs[axis][0][at], pairs[axis][1][at])) for at in chosen
        ]
        stacked = sparse.vstack(
            [self._matrix(request)[own] for request, own in zip(requests, rows, strict=True)], "csr"
        )
        return stacked[np.argsort(np.concatenate(rows))]

    def _matrix(self, pairs: Sequence[Pairs]) -> Sparse:
        """The real matrix with the requested entries alone."""
        space = self.space
        if 0 in counts(pairs):
            return sparse.csr_array((2 * space.size, 2 * space.size))
        places, shape = flat_pairs(space, pairs), (space.size, space.size)
        parts = [scattered(part / 2, *places, shape) for part in self.term.entries(pairs)]
        return real_matrix(space, space, *parts)


class _FromRealMatrix(Entries):
    @abstractmethod
    def _real_entries(self, rows: Array, columns: Array) -> Array: ...

    def get(self, pairs: Sequence[Pairs]) -> tuple[Array, Array]:
        first, second = flat_pairs(self.space, pairs)
        positions = self.space.vector_positions()
        rows, columns = np.broadcast_arrays(
            positions[:, first.ravel()].T[:, :, np.newaxis],
            positions[:, second.ravel()].T[:, np.newaxis, :],
        )
        blocks = self._real_entries(rows.ravel(), columns.ravel()).reshape(first.size, 2, 2)
        covariance, pseudo = split_parts(2 * blocks)
        return covariance.reshape(first.shape), pseudo.reshape(first.shape)


class FromSparse(_FromRealMatrix):
    """Dot products of the rows of O Γ and O. Exact, where those are sparse."""

    def __init__(self, operator: Operator, covariance: Sparse) -> None:
        self.space = operator.output_space
        self._right = operator.to_sparse(SPARSE_BYTES)
        self._left = sparse_product(self._right, covariance, _PRODUCT_BYTES)

    def _real_entries(self, rows: Array, columns: Array) -> Array:
        step = max(1, _BATCH_ELEMENTS * self._left.shape[0] // max(self._left.nnz, 1))
        pieces = [slice(start, start + step) for start in range(0, len(rows), step)]
        return np.concatenate(
            [(self._left[rows[at]] * self._right[columns[at]]).sum(axis=1) for at in pieces]
        )


class FromDense(_FromRealMatrix):
    """The whole matrix, row by row. Exact, for small problems."""

    def __init__(self, operator: Operator, noise: Covariance) -> None:
        self.space, self.matrix = operator.output_space, np.empty((operator.shape[0],) * 2)
        for chosen, rows in _rows_of(operator, noise, np.arange(len(self.matrix))):
            self.matrix[chosen] = rows

    def _real_entries(self, rows: Array, columns: Array) -> Array:
        return self.matrix[rows, columns]


class FromRows(_FromRealMatrix):
    """The same without keeping the matrix: each request takes two passes for each of its rows."""

    def __init__(self, operator: Operator, noise: Covariance) -> None:
        self.space = operator.output_space
        self._operator = operator
        self._noise = noise

    def _real_entries(self, rows: Array, columns: Array) -> Array:
        entries = np.empty(len(rows))
        for chosen, values in _rows_of(self._operator, self._noise, np.unique(rows)):
            at = np.flatnonzero((rows >= chosen[0]) & (rows <= chosen[-1]))
            entries[at] = values[np.searchsorted(chosen, rows[at]), columns[at]]
        return entries


def _rows_of(operator: Operator, noise: Covariance, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Some rows of the real Σ, a batch at a time, with their numbers."""
    space = operator.output_space
    step = max(1, _BATCH_ELEMENTS // max(operator.shape))
    for start in range(0, len(rows), step):
        chosen = rows[start : start + step]
        units = np.zeros((len(chosen), 2 * space.size))
        units[np.arange(len(chosen)), chosen] = 1
        yield (
            chosen,
            space.to_vector(multiply_covariance(operator, noise, space.from_vector(units))),
        )


class Sampled(Entries):
    """Averages over random probes, the same ones at every call."""

    def __init__(self, operator: Operator, noise: Covariance, probes: int, seed: int = 0) -> None:
        self.space = operator.output_space
        self.operator = operator
        self.noise = noise
        self.probes = probes
        self._seed = seed
        self._kept: list[tuple[Array, Array]] = []

    def draws(self) -> Iterator[tuple[Array, Array]]:
        if self._kept:
            yield from self._kept
            return
        rng, source = np.random.default_rng(self._seed), self.operator.input_space
        step = max(1, 2 * _BATCH_ELEMENTS // max(self.operator.shape))
        fits, kept = 8 * self.probes * self.space.size <= KEPT_BYTES, []
        for start in range(0, self.probes, step):
            first, second = self.noise._probes(source, min(step, self.probes - start), rng)
            left = self.operator.apply(first.astype(np.complex64))
            right = left if second is first else self.operator.apply(second.astype(np.complex64))
            if fits:
                kept.append((left, right))
            yield left, right
        self._kept = kept

    def get(self, pairs: Sequence[Pairs]) -> tuple[Array, Array]:
        singly = (each for batch in self.draws() for each in zip(*batch, strict=True))
        return mean_products(pairs, singly, self.probes)

    def relative_error(self) -> Array:
        """The standard error of each element's variance, over that variance."""
        total, squares = np.zeros((2, *self.space.shape))
        for left, right in self.draws():
            products = (left.astype(complex) * right.conj()).real
            total += products.sum(axis=0)
            squares += (products**2).sum(axis=0)
        spread = divide_or_zero(self.probes * squares, total**2) - 1
        return np.sqrt(spread.clip(0) / (self.probes - 1))


def mean_products(
    pairs: Sequence[Pairs],
    draws: Iterable[tuple[Array, Array]],
    divisor: int,
    centre: Array | None = None,
) -> tuple[Array, Array]:
    """Σ a_j conj(b_k) and Σ a_j b_k over pairs of arrays (a, b), divided by `divisor`.

    They are taken about `centre`, if one is given.
    """
    axis = int(np.argmax(counts(pairs)))
    along, length = pairs[axis], max(side.max() for side in pairs[axis]) + 1
    lines = [replaced(side, axis, np.arange(length)) for side in zip(*pairs, strict=True)]
    totals = np.zeros((2, *without(counts(pairs), axis), len(along[0])), complex)

    def stacked(arrays: Sequence[Array], indices: list[Array]) -> Array:
        chosen = np.ix_(*indices)
        stack = np.stack([each[chosen] for each in arrays], axis=-1, dtype=complex)
        if centre is not None:
            stack -= centre[chosen][..., np.newaxis]
        return np.moveaxis(stack, axis, -2)

    remaining, size = iter(draws), prod(map(len, lines[0]))
    while batch := list(islice(remaining, max(1, 4 * _BATCH_ELEMENTS // size))):
        left, right = map(stacked, zip(*batch, strict=True), lines)
        for total, other in zip(totals, (right.conj(), right), strict=True):
            if len(along[0]) <= length:
                total += (left[..., along[0], :] * other[..., along[1], :]).sum(axis=-1)
                continue
            # With many pairs along a line, one matrix product gives them all faster.
            for line in np.ndindex(total.shape[:-1]):
                total[line] += (left[line] @ other[line].T)[along]
    covariance, pseudo = np.moveaxis(totals, -1, axis + 1) / divisor
    return covariance, pseudo


def multiply_covariance(operator: Operator, noise: Covariance, data: Array) -> Array:
    """O Γ Oᵀ times a batch of arrays: one transpose and one forward pass."""
    weighted = noise.apply(operator.input_space, operator.T.apply(data))
    return operator.apply(weighted.astype(data.dtype, copy=False))
