"""Covariances before the coils are summed: short sums of Kronecker products.

The leading axis, that of the slices, is special: the factors of the other axes may depend on its
pair of indices. That admits a ghost correction or a CAIPI shift for each slice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np

from ammust.arrays import Array
from ammust.errors import TooLargeError
from ammust.statistics.pairs import Pairs, replaced
from ammust.statistics.terms import Term
from ammust.structure.patches import ROUNDING

MOST_PRODUCTS = 512
_MOST_FACTOR_BYTES = 2e8
_MOST_GAINS = 1e7


@dataclass(frozen=True, eq=False)
class Factor:
    """Square matrices. `table` says which one holds for each pair of slices, if they differ."""

    matrices: Array
    table: Array | None = None

    @cached_property
    def supports(self) -> Array:
        sizes = np.abs(self.matrices)
        return sizes > ROUNDING * sizes.max(axis=(1, 2), keepdims=True)

    def place(self, first: int, second: int) -> int:
        return 0 if self.table is None else self.table[first, second]

    def at(self, first: int, second: int) -> Array:
        return self.matrices[self.place(first, second)]

    def times(self, pairs: tuple[Array, ...], gains: Array) -> "Factor":
        """Entry by entry, with a gain of zero at all other pairs."""
        table = np.zeros(self.matrices.shape[1:], gains.dtype)
        table[pairs] = gains
        return Factor(self.matrices * table, self.table)

    def is_like(self, other: "Factor", slices: Pairs) -> bool:
        """Whether the two agree to rounding, at the given pairs of slices."""
        places = {(self.place(*pair), other.place(*pair)) for pair in zip(*slices, strict=True)}
        return self is other or all(
            np.abs(self.matrices[own] - other.matrices[theirs]).max()
            <= ROUNDING * np.abs(self.matrices[own]).max()
            for own, theirs in places
        )


class Kronecker:
    """One factor per axis."""

    def __init__(self, factors: list[Factor]) -> None:
        self.factors, self.leading = factors, factors[0].matrices[0]

    @classmethod
    def of(cls, matrices: Sequence[Array]) -> "Kronecker":
        return cls([Factor(matrix[np.newaxis]) for matrix in matrices])

    @cached_property
    def supports(self) -> list[Array]:
        return [np.logical_or.reduce(factor.supports) for factor in self.factors]

    @cached_property
    def slices(self) -> Pairs:
        first, second = np.nonzero(self.factors[0].supports[0])
        return first, second

    @property
    def varies(self) -> bool:
        return any(factor.table is not None for factor in self.factors)

    def entries(self, pairs: Sequence[Pairs]) -> Array:
        result = self.leading[pairs[0]].astype(complex)
        for factor, (first, second) in zip(self.factors[1:], pairs[1:], strict=True):
            values = factor.matrices[:, first, second]
            values = values if factor.table is None else values[factor.table[pairs[0]]]
            result = result[..., np.newaxis] * np.expand_dims(values, (*range(1, result.ndim),))
        return result

    def conj(self) -> "Kronecker":
        return Kronecker([Factor(each.matrices.conj(), each.table) for each in self.factors])

    def transformed(self, axis: int, left: Array, right: Array) -> "Kronecker":
        """L K Rᵀ along an axis. L and R are stacks of one matrix, or of one for each slice."""
        factor = self.factors[axis]
        if axis == 0 and self.varies:
            return self._with_slices_copied(left[0], right[0])
        if len(left) == len(right) == 1 or not len(self.slices[0]):
            changed = Factor(left[:1] @ factor.matrices @ right[:1].mT, factor.table)
            return Kronecker(replaced(self.factors, axis, changed))
        first, second = self.slices
        own = np.zeros_like(first) if factor.table is None else factor.table[first, second]
        cases = np.stack(
            [_firsts(left)[first % len(left)], own, _firsts(right)[second % len(right)]]
        )
        (one, middle, other), places = np.unique(cases, axis=1, return_inverse=True)
        if 16 * len(one) * max(left.shape[1:]) ** 2 > _MOST_FACTOR_BYTES:
            raise TooLargeError("Too many pairs of slices are correlated in ways of their own.")
        table = np.zeros(self.leading.shape, int)
        table[first, second] = places.ravel()
        changed = Factor(left[one] @ factor.matrices[middle] @ right[other].mT, table)
        return Kronecker(replaced(self.factors, axis, changed))

    def _with_slices_copied(self, left: Array, right: Array) -> "Kronecker":
        if max(np.count_nonzero(side, axis=1).max() for side in (left, right)) > 1:
            raise NotImplementedError("A sum over slices that differ is no Kronecker product.")
        sources = np.ix_(np.abs(left).argmax(axis=1), np.abs(right).argmax(axis=1))
        others = [
            each if each.table is None else Factor(each.matrices, each.table[sources])
            for each in self.factors[1:]
        ]
        return Kronecker([Factor((left @ self.leading @ right.T)[np.newaxis]), *others])

    def weighted(self, axes: tuple[int, int], left: Array, right: Array) -> list["Kronecker"]:
        """Times left[j] right[k], for weights over two axes that are not the leading one.

        Over the pairs that may be correlated, that gain is a matrix from one axis to the other.
        Each of its singular values gives one product.
        """
        rows, columns = (np.nonzero(self.supports[axis]) for axis in axes)
        sizes = len(rows[0]), len(columns[0])
        if min(sizes) > MOST_PRODUCTS or sizes[0] * sizes[1] > _MOST_GAINS:
            raise TooLargeError("Too many pairs are correlated along both axes of the weights.")
        gains = left[np.ix_(rows[0], columns[0])] * right[np.ix_(rows[1], columns[1])]
        if not gains.any():
            return [Kronecker([Factor(0 * self.factors[0].matrices), *self.factors[1:]])]
        on_rows, values, on_columns = np.linalg.svd(gains, full_matrices=False)
        products = []
        for at in np.flatnonzero(values > ROUNDING * values[0]):
            factors = list(self.factors)
            factors[axes[0]] = factors[axes[0]].times(rows, values[at] * on_rows[:, at])
            factors[axes[1]] = factors[axes[1]].times(columns, on_columns[at])
            products.append(Kronecker(factors))
        return products

    def by_class(
        self, axis: int, class_axis: int, classes: Array, left: Array, right: Array
    ) -> list["Kronecker"]:
        """One product for each pair of classes that are correlated, and that end up different."""
        found: list[tuple[Array, Kronecker]] = []
        for one, other in product(np.unique(classes), repeat=2):
            chosen = np.outer(classes == one, classes == other)
            if not (chosen & self.supports[class_axis]).any():
                continue
            term = self.transformed(axis, left[:, one], right[:, other])
            for mask, known in found:
                if known.factors[axis].is_like(term.factors[axis], self.slices):
                    mask |= chosen
                    break
            else:
                found.append((chosen, term))
        lines = self.factors[class_axis]
        return [
            Kronecker(
                replaced(term.factors, class_axis, Factor(lines.matrices * mask, lines.table))
            )
            for mask, term in found
        ] or [self.transformed(axis, left[:, 0], right[:, 0])]


class KroneckerSum(Term):
    """`parts` holds the products of the covariance, then those of any pseudo-covariance."""

    def __init__(self, parts: list[list[Kronecker]]) -> None:
        self.parts, self.is_circular = parts, len(parts) == 1
        self.terms = [term for part in parts for term in part]

    @cached_property
    def supports(self) -> list[Array]:  # type: ignore[override]
        by_axis = zip(*(term.supports for term in self.terms), strict=True)
        return [reduce(np.logical_or, supports) for supports in by_axis]

    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        return [reduce(np.add, (term.entries(pairs) for term in part)) for part in self.parts]


def _firsts(matrices: Array) -> Array:
    """For each matrix, the place of the first one that equals it."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(each.tobytes(), at) for at, each in enumerate(matrices)])
