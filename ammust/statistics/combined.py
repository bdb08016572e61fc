"""A structured covariance after the weighted sum over coils.

Between voxels j and k of two slices it is u_j Ψ u_kᴴ times a short sum of products Υy Υx.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ammust.arrays import Array, in_precision_of
from ammust.stages import Weigh
from ammust.statistics.kronecker import Factor, Kronecker, KroneckerSum
from ammust.statistics.pairs import Pairs, counts, fitting, without
from ammust.statistics.patches import Patch, as_run, cut, product_along
from ammust.statistics.terms import COVARIANCE, Route, Term, routes
from ammust.threads import parallel_map

_COIL, _ROWS, _COLUMNS = 1, 2, 3
# A matrix product gives this many entries in the time that one takes by itself.
_LINE_ADVANTAGE = 12
_ONE_SLICE = (np.zeros(1, int), np.zeros(1, int))


class _Group(NamedTuple):
    """Products over (slice, coil, y, x) that share their weights and their coil factor."""

    route: Route
    terms: list[Kronecker]

    def between(self, first: int, second: int) -> list[Kronecker]:
        return [term for term in self.terms if term.supports[0][first, second]]


class Combined(Term):
    """From (coil, y, x) or (slice, coil, y, x)."""

    takes_patches = True

    def __init__(self, inner: KroneckerSum, stage: Weigh) -> None:
        self.supports = without(inner.supports, len(inner.supports) - 3)
        self.is_circular = inner.is_circular and stage.conjugate is None
        self._has_slices = len(self.supports) == 3
        shape = [1, *map(len, inner.supports)][-4:]
        weights = [
            each if each is None else np.broadcast_to(each, shape)
            for each in (stage.linear, stage.conjugate)
        ]
        lone = [] if self._has_slices else [Factor(np.ones((1, 1, 1)))]
        self._groups: list[_Group] = []
        for route in routes(weights[0], weights[1], inner.is_circular):  # type: ignore[arg-type]
            for term in inner.parts[route.source]:
                term = Kronecker(lone + term.factors) if lone else term
                self._add(route, term.conj() if route.is_conjugated else term)

    def _add(self, route: Route, term: Kronecker) -> None:
        for group in self._groups:
            coils = group.terms[0].factors[_COIL]
            if group.route is route and coils.is_like(term.factors[_COIL], term.slices):
                group.terms.append(term)
                return
        self._groups.append(_Group(route, [term]))

    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        slices, rows, columns = [_ONE_SLICE, *pairs][-3:]
        results = np.zeros((2 - self.is_circular, *counts([slices, rows, columns])), complex)

        def fill(at: int) -> None:
            pair = slices[0][at], slices[1][at]
            for group in self._groups:
                if terms := group.between(*pair):
                    _add_entries(results[group.route.target, at], group.route, terms, pair, pairs)

        parallel_map(fill, range(len(slices[0])))
        return list(results if self._has_slices else results[:, 0])

    def multiply(self, patch: Patch) -> Patch:
        given, values = patch.indices, patch.values
        reached = [
            support[:, as_run(indices)].any(axis=1).nonzero()[0]
            for support, indices in zip(self.supports, given, strict=True)
        ]
        result = np.zeros((len(values), *map(len, reached)), values.dtype)
        sources, targets = (given[0], reached[0]) if self._has_slices else _ONE_SLICE
        values, sums = (values, result) if self._has_slices else (values[:, None], result[:, None])
        inner, outer = ([as_run(each) for each in side[-2:]] for side in (given, reached))
        for group in self._groups:
            route = group.route
            for place, second in enumerate(sources):
                weights = in_precision_of(values, cut(route.right[second], *inner))
                spread = weights.conj() * values[:, place, np.newaxis]
                spread = spread if route.target == COVARIANCE else spread.conj()
                for at, first in enumerate(targets):
                    if terms := group.between(first, second):
                        coils = _spread_to(spread, terms, (first, second), inner, outer)
                        coils *= in_precision_of(values, cut(route.left[first], *outer))
                        sums[:, at] += coils.sum(axis=1)
        return Patch(reached, result)


def _spread_to(
    values: Array,
    terms: list[Kronecker],
    pair: tuple[int, int],
    inner: list[Array | slice],
    outer: list[Array | slice],
) -> Array:
    """The products times (batch, coil, y, x), from the `inner` to the `outer` rows and columns."""

    def block(term: Kronecker, axis: int) -> Array:
        return cut(term.factors[axis].at(*pair), outer[axis - _ROWS], inner[axis - _ROWS])

    values = product_along(in_precision_of(values, terms[0].factors[_COIL].at(*pair)), values, 1)
    # Side by side, the terms are summed by the last and largest product.
    tall = [in_precision_of(values, term.leading[pair] * block(term, _ROWS)) for term in terms]
    wide = in_precision_of(values, np.concatenate([block(term, _COLUMNS) for term in terms], 1))
    return product_along(wide, np.concatenate([each @ values for each in tall], -1), _COLUMNS)


def _add_entries(
    result: Array,
    route: Route,
    terms: list[Kronecker],
    pair: tuple[int, int],
    pairs: Sequence[Pairs],
) -> None:
    """Add to the entries (pair of rows, pair of columns) of one pair of slices."""
    places, spatial, used, local = [], [], [], []
    for axis, (first, second) in zip((_ROWS, _COLUMNS), pairs[-2:], strict=True):
        factors = [term.factors[axis] for term in terms]
        supported = [each.supports[each.place(*pair)][first, second] for each in factors]
        places.append(np.flatnonzero(np.any(supported, axis=0)))
        if not len(places[-1]):
            return
        chosen = first[places[-1]], second[places[-1]]
        spatial.append(np.stack([each.at(*pair)[chosen] for each in factors]))
        sides = [_distinct(side, len(factors[0].at(*pair))) for side in chosen]
        used.append([as_run(distinct) for distinct, _ in sides])
        local.append((sides[0][1], sides[1][1]))
    left = cut(route.left[pair[0]], used[0][0], used[1][0])
    left = product_along(terms[0].factors[_COIL].at(*pair).T, left, 0)
    right = route.on_right(cut(route.right[pair[1]], used[0][1], used[1][1]))
    values = _coil_products(left, right, local[0], local[1])
    values *= spatial[0].T @ (np.array([[term.leading[pair]] for term in terms]) * spatial[1])
    rows, columns = as_run(places[0]), as_run(places[1])
    is_scattered = not isinstance(rows, slice) and not isinstance(columns, slice)
    result[np.ix_(*places) if is_scattered else (rows, columns)] += values


def _distinct(indices: Array, size: int) -> tuple[Array, Array]:
    """The distinct indices, and the place of each index among them."""
    present = np.zeros(size, bool)
    present[indices] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[indices]


def _coil_products(left: Array, right: Array, rows: Pairs, columns: Pairs) -> Array:
    """Σ_c left[c, y, x] right[c, y′, x′], over the pairs (y, y′) and the pairs (x, x′)."""
    coils, sizes = len(left), counts([rows, columns])
    shares = [sizes[at] / (left.shape[at + 1] * right.shape[at + 1]) for at in (0, 1)]
    if shares[1] > shares[0]:
        return _coil_products(left.mT, right.mT, columns, rows).T
    result = np.empty(sizes[::-1], complex)
    left, right = (np.ascontiguousarray(side.T, complex) for side in (left, right))
    by_lines = _LINE_ADVANTAGE * shares[0] > 1
    width = left.shape[1] * max(right.shape[1], coils) if by_lines else sizes[0] * coils
    # Pieces that stay in the cache.
    step, wanted = fitting(16 * width), rows[0] * right.shape[1] + rows[1]
    for start in range(0, sizes[1], step):
        at = slice(start, start + step)
        one, other = left[columns[0][at]], right[columns[1][at]]
        if by_lines:
            result[at] = (one @ other.mT).reshape(len(one), -1).take(wanted, 1)
        else:
            result[at] = np.einsum("...c,...c->...", one.take(rows[0], 1), other.take(rows[1], 1))
    return result.T
