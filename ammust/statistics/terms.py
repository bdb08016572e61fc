"""Large structured matrices, of which chosen entries are computed exactly.

A term is a matrix over an array's elements. Entries are asked for by one list of index pairs per
axis, and come back as an array over all combinations of those pairs. Each term knows, per axis,
which pairs can be non-zero, so that the terms built on it ask for no others.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from math import prod
from typing import TypeVar

import numpy as np
from scipy import sparse

from ammust.arrays import Array, multiply_axis
from ammust.threads import parallel_map

Pairs = tuple[Array, Array]
Item = TypeVar("Item")
# The most entries that one step holds at a time.
_WORKING_ENTRIES = 1_000_000
# Below this share of a factor's largest entry, a value is the rounding error of a zero.
_ROUNDING = 1e-14


class Term(ABC):
    supports: list[Array]

    @abstractmethod
    def entries(self, pairs: Sequence[Pairs]) -> Array: ...

    def conj(self) -> "Term":
        return Conjugated(self)

    def transformed(self, axis: int, left: Array, right: Array) -> "Term":
        """L K Rᵀ, with L and R acting along one axis."""
        return Transformed(self, axis, left, right)


class Kronecker(Term):
    """One small matrix per axis."""

    def __init__(self, factors: list[Array]) -> None:
        self.factors = factors
        self.supports = [np.abs(each) > _ROUNDING * np.abs(each).max() for each in factors]

    def entries(self, pairs: Sequence[Pairs]) -> Array:
        values = [factor[chosen] for factor, chosen in zip(self.factors, pairs, strict=True)]
        return reduce(np.multiply.outer, values)

    def conj(self) -> Term:
        return Kronecker([factor.conj() for factor in self.factors])

    def transformed(self, axis: int, left: Array, right: Array) -> Term:
        if left.ndim > 2:
            return super().transformed(axis, left, right)
        return Kronecker(_replaced(self.factors, axis, left @ self.factors[axis] @ right.T))


class Conjugated(Term):
    def __init__(self, inner: Term) -> None:
        self.inner, self.supports = inner, inner.supports

    def entries(self, pairs: Sequence[Pairs]) -> Array:
        return self.inner.entries(pairs).conj()


class Weighted(Term):
    """left[j] K[j, k] right[k]."""

    def __init__(self, inner: Term, left: Array, right: Array) -> None:
        self.inner, self.left, self.right, self.supports = inner, left, right, inner.supports

    def entries(self, pairs: Sequence[Pairs]) -> Array:
        weights = _gather(self.left, pairs, 0) * _gather(self.right, pairs, 1)
        return self.inner.entries(pairs) * weights


class Combined(Term):
    """Υ[j, k] · (left_j Ψ right_kᵀ): Ψ ⊗ Υ after a weighted sum over the coil axis."""

    def __init__(self, inner: Kronecker, axis: int, left: Array, right: Array) -> None:
        self.spatial = Kronecker([each for at, each in enumerate(inner.factors) if at != axis])
        self.supports = self.spatial.supports
        self.coil = inner.factors[axis]
        self.left, self.right = np.moveaxis(left, axis, -1), np.moveaxis(right, axis, -1)

    def entries(self, pairs: Sequence[Pairs]) -> Array:
        axis = int(np.argmax(_counts(pairs)))
        size = len(self.supports[axis])
        if len(pairs[axis][0]) > max(size, size**2 // 16):
            width = size * max(size, len(self.coil))
            return _in_pieces(lambda part: self._by_lines(part, axis), pairs, axis, width)
        return _in_pieces(self._by_entries, pairs, None, len(self.coil))

    def _by_entries(self, pairs: Sequence[Pairs]) -> Array:
        left, right = _gather(self.left, pairs, 0), _gather(self.right, pairs, 1)
        mixed = (left.reshape(-1, len(self.coil)) @ self.coil).reshape(left.shape)
        return np.einsum("...c,...c->...", mixed, right) * self.spatial.entries(pairs)

    def _by_lines(self, pairs: Sequence[Pairs], axis: int) -> Array:
        """Where most pairs along an axis are wanted, a matrix product gives all of them faster."""
        others = _without(pairs, axis)
        left = _gather(np.moveaxis(self.left, axis, -2), others, 0)
        right = _gather(np.moveaxis(self.right, axis, -2), others, 1)
        blocks = left @ self.coil @ right.mT
        return np.moveaxis(blocks[(..., *pairs[axis])], -1, axis) * self.spatial.entries(pairs)


class Transformed(Term):
    """L K Rᵀ along one axis, with one pair of matrices for all lines or one for each line."""

    def __init__(self, inner: Term, axis: int, left: Array, right: Array) -> None:
        self.inner, self.axis, self.left, self.right = inner, axis, left, right
        self._reach = [
            np.ones(side.shape[-2:]) if side.ndim > 2 else (side != 0).astype(float)
            for side in (left, right)
        ]
        support = self._reach[0] @ inner.supports[axis] @ self._reach[1].T > 0
        self.supports = _replaced(inner.supports, axis, support)

    def entries(self, pairs: Sequence[Pairs]) -> Array:
        wanted = np.zeros(self.supports[self.axis].shape)
        wanted[pairs[self.axis]] = 1
        reached = self._reach[0].T @ wanted @ self._reach[1] > 0
        first, second = np.nonzero(reached & self.inner.supports[self.axis])
        if len(first) == 0:
            return np.zeros(_counts(pairs), complex)
        if self.left.ndim == 2 and len(first) * len(pairs[self.axis][0]) <= _WORKING_ENTRIES:
            return self._by_pairs(pairs, (first, second))
        width = max(self.left.shape[-2:]) ** 2
        return _in_pieces(
            lambda part: self._by_lines(part, (first, second)), pairs, self.axis, width
        )

    def _by_pairs(self, pairs: Sequence[Pairs], needed: Pairs) -> Array:
        rows, columns = pairs[self.axis]
        result = np.zeros(_counts(pairs), complex)
        step = max(1, _WORKING_ENTRIES * len(rows) // result.size)
        for start in range(0, len(needed[0]), step):
            first, second = (side[start : start + step] for side in needed)
            mixing = self.left[np.ix_(rows, first)] * self.right[np.ix_(columns, second)]
            inner = self.inner.entries(_replaced(pairs, self.axis, (first, second)))
            result += multiply_axis(sparse.csr_array(mixing), inner, self.axis)
        return result

    def _by_lines(self, pairs: Sequence[Pairs], needed: Pairs) -> Array:
        inner = np.moveaxis(self.inner.entries(_replaced(pairs, self.axis, needed)), self.axis, -1)
        blocks = np.zeros((*inner.shape[:-1], *self.inner.supports[self.axis].shape), complex)
        blocks[(..., *needed)] = inner
        left, right = self.left, self.right
        if left.ndim > 2:
            others = _without(pairs, self.axis)
            left, right = _gather(left, others, 0), _gather(right, others, 1)
        return np.moveaxis((left @ blocks @ right.mT)[(..., *pairs[self.axis])], -1, self.axis)


def _counts(pairs: Sequence[Pairs]) -> list[int]:
    return [len(first) for first, _ in pairs]


def _replaced(items: Sequence[Item], position: int, item: Item) -> list[Item]:
    return [*items[:position], item, *items[position + 1 :]]


def _without(pairs: Sequence[Pairs], axis: int) -> list[Pairs]:
    return [*pairs[:axis], *pairs[axis + 1 :]]


def _gather(values: Array, pairs: Sequence[Pairs], side: int) -> Array:
    """Index the leading axes by one side of the pairs. Axes of length one stay to broadcast."""
    indices = [
        chosen[side] if size > 1 else np.zeros(1, int)
        for chosen, size in zip(pairs, values.shape, strict=False)
    ]
    return values[np.ix_(*indices)]


def _in_pieces(
    compute: Callable[[Sequence[Pairs]], Array],
    pairs: Sequence[Pairs],
    whole_axis: int | None,
    width: int,
) -> Array:
    """Split the request, but never along `whole_axis`, until its working memory is bounded."""
    counts = {axis: count for axis, count in enumerate(_counts(pairs)) if axis != whole_axis}
    divisible = [axis for axis, count in counts.items() if count > 1]
    work = prod(counts.values()) * width
    if work <= _WORKING_ENTRIES or not divisible:
        return compute(pairs)
    axis = divisible[0]
    count = min(counts[axis], -(-work // _WORKING_ENTRIES))
    pieces = zip(*(np.array_split(side, count) for side in pairs[axis]), strict=True)
    requests = [_replaced(pairs, axis, (first, second)) for first, second in pieces]
    parts = parallel_map(lambda request: _in_pieces(compute, request, whole_axis, width), requests)
    return np.concatenate(parts, axis)
