"""Entries between two slices after the coil sum: u_j Ψ u_kᴴ times a sum of products Υy Υx."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ammust.arrays import Array, in_precision_of
from ammust.statistics.kronecker import Kronecker
from ammust.statistics.pairs import Pairs, counts, fitting
from ammust.statistics.terms import COVARIANCE, Route
from ammust.structure.patches import Index, as_run, cut, product_along

COIL, ROWS, COLUMNS = 1, 2, 3
# A matrix product gives this many entries in the time that one takes by itself.
_LINE_ADVANTAGE = 12
# This share of the working entries stays in the cache.
_CACHED = 16


@dataclass(frozen=True)
class SlicePair:
    """The products over (slice, coil, y, x) that are non-zero for a pair of slices, and that share
    their weights and their coil factor."""

    route: Route
    terms: list[Kronecker]
    pair: tuple[int, int]
    dtype: np.dtype[Any]

    def factors(self, axis: int) -> list[Array]:
        return [term.factors[axis].at(*self.pair) for term in self.terms]

    def support(self, axis: int) -> Array:
        factors = [term.factors[axis] for term in self.terms]
        return np.any([each.supports[each.place(*self.pair)] for each in factors], axis=0)

    def _weights(self, rows: Sequence[Index], columns: Sequence[Index]) -> tuple[Array, Array]:
        """u Ψ for the first slice and uᴴ for the second, each as (coil, y, x)."""
        route, (first, second) = self.route, self.pair
        coils = self.factors(COIL)[0].T.astype(self.dtype)
        left = product_along(coils, cut(route.left[first], rows[0], columns[0]), 0)
        return left, route.on_right(cut(route.right[second], rows[1], columns[1]))

    @property
    def scales(self) -> Array:
        return np.array([[term.leading[self.pair]] for term in self.terms])

    def add_entries(self, result: Array, pairs: Sequence[Pairs]) -> None:
        """Add to an array over (pair of rows, pair of columns)."""
        places, spatial, used, local = [], [], [], []
        for axis, (first, second) in zip((ROWS, COLUMNS), pairs, strict=True):
            support = self.support(axis)
            places.append(np.flatnonzero(support[first, second]))
            if not len(places[-1]):
                return
            chosen = first[places[-1]], second[places[-1]]
            spatial.append(np.stack([each[chosen] for each in self.factors(axis)]))
            sides = [_distinct(side, len(support)) for side in chosen]
            used.append([distinct for distinct, _ in sides])
            local.append((sides[0][1], sides[1][1]))
        values = spatial[0].T.astype(self.dtype) @ (self.scales * spatial[1]).astype(self.dtype)
        values *= _coil_products(*self._weights(used[0], used[1]), local[0], local[1])
        rows, columns = as_run(places[0]), as_run(places[1])
        is_scattered = not isinstance(rows, slice) and not isinstance(columns, slice)
        result[np.ix_(*places) if is_scattered else (rows, columns)] += values

    def add_mixed_entries(
        self, result: Array, pairs: Sequence[Pairs], matrix: Array, taps: Array
    ) -> None:
        """The same after a banded matrix along x, whose rows are non-zero at their `taps`.

        The sum over the taps joins that over the coils in one matrix product, so the entries
        between all neighbouring columns are never formed.
        """
        rows, columns = pairs
        one, other = (taps[side] for side in columns)
        sides = [_distinct(side, matrix.shape[1]) for side in (one, other)]
        left, right = (
            np.ascontiguousarray(each.transpose(2, 0, 1), self.dtype)
            for each in self._weights([slice(None)] * 2, [distinct for distinct, _ in sides])
        )
        on_left = matrix[columns[0][:, np.newaxis], one]
        on_right = self.route.on_right(matrix[columns[1][:, np.newaxis], other])
        between = np.stack(
            [each[one[:, :, None], other[:, None]] for each in self.factors(COLUMNS)]
        )
        mixings = (between * on_left[:, :, np.newaxis] * on_right[:, np.newaxis]).astype(self.dtype)
        along = self.scales * np.stack([each[rows] for each in self.factors(ROWS)])
        along, size = along.astype(self.dtype), left.shape[-1]
        sums, blocks = (
            np.zeros(result.shape[::-1], self.dtype),
            np.empty((len(along), size, size), self.dtype),
        )
        wanted, held = (
            rows[0] * size + rows[1],
            [
                each.any(axis=1) & np.isin(np.arange(size), side)
                for each, side in zip((left, right), rows, strict=True)
            ],
        )
        for at, (own, theirs) in enumerate(zip(sides[0][1], sides[1][1], strict=True)):
            # Most of a column lies outside the head, where the weights are zero.
            above, beside = (
                np.flatnonzero(each[taps].any(axis=0))
                for each, taps in zip(held, (own, theirs), strict=True)
            )
            if len(above) and len(beside):
                a, b = (slice(each[0], each[-1] + 1) for each in (above, beside))
                mixed = mixings[:, at] @ right[theirs, :, b].reshape(len(theirs), -1)
                blocks[:] = 0
                blocks[:, a, b] = left[own, :, a].reshape(-1, a.stop - a.start).T @ mixed.reshape(
                    len(mixed), -1, b.stop - b.start
                )
                sums[at] = (blocks.reshape(len(blocks), -1).take(wanted, 1) * along).sum(axis=0)
        result += sums.T

    def multiply(self, values: Array, inner: Sequence[Index], outer: Sequence[Index]) -> Array:
        """From (batch, y, x) at the second slice's `inner` rows and columns to the first slice's
        `outer` ones."""
        route, (first, second) = self.route, self.pair
        coils = in_precision_of(values, cut(route.right[second], *inner)).conj() * values[:, None]
        coils = coils if route.target == COVARIANCE else coils.conj()
        coils = product_along(in_precision_of(values, self.factors(COIL)[0]), coils, 1)
        tall = [
            in_precision_of(values, term.leading[self.pair] * cut(rows, outer[0], inner[0])) @ coils
            for term, rows in zip(self.terms, self.factors(ROWS), strict=True)
        ]
        # Side by side, the terms are summed by the last and largest product.
        wide = np.concatenate([cut(each, outer[1], inner[1]) for each in self.factors(COLUMNS)], 1)
        coils = product_along(in_precision_of(values, wide), np.concatenate(tall, -1), COLUMNS)
        coils = coils.astype(values.dtype, copy=False)
        coils *= in_precision_of(values, cut(route.left[first], *outer))
        return coils.sum(axis=1)


def _distinct(indices: Array, size: int) -> tuple[Index, Array]:
    """The distinct indices, and the place of each index among them."""
    present = np.zeros(size, bool)
    present[indices] = True
    return as_run(np.flatnonzero(present)), (np.cumsum(present) - 1)[indices]


def _is_whole(indices: Array, size: int) -> bool:
    return np.array_equal(indices, np.arange(size))


def _coil_products(left: Array, right: Array, rows: Pairs, columns: Pairs) -> Array:
    """Σ_c left[c, y, x] right[c, y′, x′], over the pairs (y, y′) and the pairs (x, x′)."""
    coils, sizes = len(left), counts([rows, columns])
    if left.shape == right.shape and all(
        _is_whole(each, size)
        for pair, size in zip((rows, columns), left.shape[1:], strict=True)
        for each in pair
    ):
        return np.einsum("cyx,cyx->yx", left, right)
    shares = [sizes[at] / (left.shape[at + 1] * right.shape[at + 1]) for at in (0, 1)]
    if shares[1] > shares[0]:
        return _coil_products(left.mT, right.mT, columns, rows).T
    dtype = np.result_type(left, right)
    result = np.empty(sizes[::-1], dtype)
    left, right = (np.ascontiguousarray(side.T, dtype) for side in (left, right))
    by_lines = _LINE_ADVANTAGE * shares[0] > 1
    width = left.shape[1] * max(right.shape[1], coils) if by_lines else sizes[0] * coils
    step, wanted = fitting(_CACHED * width), rows[0] * right.shape[1] + rows[1]
    for start in range(0, sizes[1], step):
        at = slice(start, start + step)
        one, other = left[columns[0][at]], right[columns[1][at]]
        if by_lines:
            result[at] = (one @ other.mT).reshape(len(one), -1).take(wanted, 1)
        else:
            result[at] = np.einsum("...c,...c->...", one.take(rows[0], 1), other.take(rows[1], 1))
    return result.T
