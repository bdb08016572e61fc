"""A structured covariance after the weighted sum over coils."""

from collections.abc import Callable, Sequence

import numpy as np

from ammust.arrays import Array
from ammust.statistics.kronecker import Factor, Kronecker, KroneckerSum
from ammust.statistics.pairs import Pairs, counts, without
from ammust.statistics.slice_pairs import COIL, SlicePair
from ammust.statistics.terms import Route, Term, routes
from ammust.structure.patches import Patch, as_run, reached_by
from ammust.structure.stages import Weigh
from ammust.threads import parallel_map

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
                SlicePair(route, present, pair)
                for route, terms in self._groups
                if (present := [term for term in terms if term.supports[0][pair]])
            ]
        return self._pairs[pair]

    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        return self._by_slices(pairs, lambda each, result: each.add_entries(result, pairs[-2:]))

    def mixed_entries(self, pairs: Sequence[Pairs], matrix: Array, taps: Array) -> list[Array]:
        """The entries after a banded matrix along x, whose rows are non-zero at their `taps`."""
        return self._by_slices(
            pairs, lambda each, result: each.add_mixed_entries(result, pairs[-2:], matrix, taps)
        )

    def _by_slices(
        self, pairs: Sequence[Pairs], add: Callable[[SlicePair, Array], None]
    ) -> list[Array]:
        slices, rows, columns = [_ONE_SLICE, *pairs][-3:]
        results = np.zeros((2 - self.is_circular, *counts([slices, rows, columns])), complex)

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
