"""A structured covariance after the weighted sum over coils."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from ammust.arrays import Array, mix_along
from ammust.statistics import row_pairs
from ammust.statistics.kronecker import Factor, Kronecker, KroneckerSum
from ammust.statistics.pairs import Pairs, counts, without
from ammust.statistics.slice_pairs import COIL, COLUMNS, ROWS, SlicePair
from ammust.statistics.terms import Route, Term, routes
from ammust.structure.pairings import Coupling, LowRank, Side, pairings
from ammust.structure.patches import Patch, as_run, reached_by
from ammust.structure.stages import Weigh
from ammust.threads import parallel_map

# From this many on, weights of single precision give entries of single precision.
_LARGE_WEIGHTS = 2_000_000
# From this many on, those entries repay loading Numba.
_COMPILED_WEIGHTS = 2_000_000
_ONE_SLICE = (np.zeros(1, int), np.zeros(1, int))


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
        is_single = stage.linear.dtype == np.complex64 and stage.linear.size >= _LARGE_WEIGHTS
        self._dtype = np.dtype(
            np.complex64 if is_single and _is_moderate(stage.linear, inner) else np.complex128
        )
        self._is_compiled = self._dtype == np.complex64 and stage.linear.size >= _COMPILED_WEIGHTS
        self._spans: dict[tuple[int, int], Array] = {}
        lone = [] if self._has_slices else [Factor(np.ones((1, 1, 1)))]
        self._groups: list[tuple[Route, list[Kronecker]]] = []
        self._pairs: dict[tuple[int, int], list[SlicePair]] = {}
        for route in routes(weights[0], weights[1], inner.is_circular):  # type: ignore[arg-type]
            for term in inner.parts[route.source]:
                term = Kronecker(lone + term.factors) if lone else term
                self._add(route, term.conj() if route.is_conjugated else term)

    def _add(self, route: Route, term: Kronecker) -> None:
        for known, terms in self._groups:
            if known is route and terms[0].factors[COIL].is_like(term.factors[COIL], term.slices):
                terms.append(term)
                return
        self._groups.append((route, [term]))

    def _between(self, first: int, second: int) -> list[SlicePair]:
        pair = first, second
        if pair not in self._pairs:
            self._pairs[pair] = [
                SlicePair(route, present, pair, self._dtype)
                for route, terms in self._groups
                if (present := [term for term in terms if term.supports[0][pair]])
            ]
        return self._pairs[pair]

    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        return self.compiled_entries(pairs) or self._by_slices(
            pairs, lambda each, result: each.add_entries(result, pairs[-2:])
        )

    def mixed_entries(self, pairs: Sequence[Pairs], matrix: Array, taps: Array) -> list[Array]:
        """The entries after a banded matrix along x, whose rows are non-zero at their `taps`."""
        return self._by_slices(
            pairs, lambda each, result: each.add_mixed_entries(result, pairs[-2:], matrix, taps)
        )

    def compiled_entries(
        self, pairs: Sequence[Pairs], matrix: Array | None = None
    ) -> list[Array] | None:
        """`entries`, or with a matrix `mixed_entries`, where the compiled loop suits them."""
        if not self._is_compiled:
            return None
        if (columns := row_pairs.Columns.of(pairs[-1], len(self.supports[-1]), matrix)) is None:
            return None

        def add(each: SlicePair, result: Array) -> None:
            sides = map(self._spans_of, (each.route.left, each.route.right), each.pair)
            row_pairs.add_entries(each, np.stack(list(sides)), result, pairs[-2], columns)

        return self._by_slices(pairs, add)

    def _spans_of(self, weights: Array, index: int) -> Array:
        if (key := (id(weights), index)) not in self._spans:
            self._spans[key] = row_pairs.spans_of(weights[index])
        return self._spans[key]

    def _by_slices(
        self, pairs: Sequence[Pairs], add: Callable[[SlicePair, Array], None]
    ) -> list[Array]:
        slices, rows, columns = [_ONE_SLICE, *pairs][-3:]
        results = np.zeros((2 - self.is_circular, *counts([slices, rows, columns])), self._dtype)

        def fill(at: int) -> None:
            for each in self._between(slices[0][at], slices[1][at]):
                add(each, results[each.route.target, at])

        parallel_map(fill, range(len(slices[0])))
        return list(results if self._has_slices else results[:, 0])

    def multiply(self, patch: Patch) -> Patch:
        given, values = patch.indices, patch.values
        reached = [
            reached_by(support, as_run(indices))
            for support, indices in zip(self.supports, given, strict=True)
        ]
        result = np.zeros((len(values), *map(len, reached)), values.dtype)
        sources, targets = (given[0], reached[0]) if self._has_slices else _ONE_SLICE
        values, sums = (values, result) if self._has_slices else (values[:, None], result[:, None])
        inner, outer = ([as_run(each) for each in side[-2:]] for side in (given, reached))
        for place, second in enumerate(sources.tolist()):
            for at, first in enumerate(targets.tolist()):
                for each in self._between(first, second):
                    sums[:, at] += each.multiply(values[:, place], inner, outer)
        return Patch(reached, result)

    def gram(self, patches: Sequence[Patch]) -> Array | None:
        return pairings(self._couplings, patches, patches) if self._couplings else None

    @cached_property
    def _couplings(self) -> list[Coupling] | None:
        """None unless the slices fall into groups that each share their coil and column factors."""
        if not (self.is_circular and self._has_slices):
            return None
        support, factors, found = self.supports[0], LowRank(), []
        for row in np.unique(support[support.any(axis=1)], axis=0):
            slices = np.flatnonzero(row)
            if (support[slices] != row).any():
                return None
            for route, terms in self._groups:
                if (coupling := _coupling(route.right, terms, slices, factors)) is None:
                    return None
                found.append(coupling)
        return found


def _is_moderate(weights: Array, inner: KroneckerSum) -> bool:
    """Whether the products stay far inside the range of single precision."""
    parts = [weights[len(weights) // 2]] * 2 + [each.matrices for each in inner.terms[0].factors]
    sizes = np.array([np.abs(each).max() for each in parts], float)
    return bool(sizes.all() and np.abs(np.log10(sizes)).sum() < 22)


def _coupling(
    weights: Array, terms: list[Kronecker], slices: Array, factors: LowRank
) -> Coupling | None:
    pairs, first = list(product(slices, repeat=2)), (slices[0], slices[0])
    if any(
        each.factors[axis].place(*pair) != each.factors[axis].place(*first)
        for each in terms
        for axis in (COIL, COLUMNS)
        for pair in pairs
    ):
        return None
    blocks = [
        np.block(
            [[each.leading[a, b] * each.factors[ROWS].at(a, b) for b in slices] for a in slices]
        )
        for each in terms
    ]
    columns = [each.factors[COLUMNS].at(*first) for each in terms]
    found = [factors.root(each) for each in (terms[0].factors[COIL].at(*first), *blocks)]
    coils, *roots = [each for each in found if each is not None] or [np.zeros(0)]
    if len(roots) < len(terms) or not all(
        np.abs(m - m.conj().T).max() <= 1e-9 * np.abs(m).max() for m in columns
    ):
        return None
    edges = np.cumsum([0, *map(len, roots)])
    lines = np.concatenate(roots).reshape(edges[-1], len(slices), weights.shape[2]).swapaxes(0, 1)
    side = Side(slices, lambda at: mix_along(weights[at], 0, coils.conj(), None).conj(), lines)
    return Coupling(side, None, list(zip(map(slice, edges, edges[1:]), columns, strict=True)))
