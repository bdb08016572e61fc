"""A structured covariance after a matrix along one axis."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ammust.arrays import Array, in_precision_of, matrix_product
from ammust.isomorphism import Sparse
from ammust.statistics.combined import Combined
from ammust.statistics.pairs import Pairs, counts, fitting, in_pieces, replaced, without
from ammust.statistics.terms import Route, Staged, Term, summed
from ammust.structure.patch_steps import MatrixStep
from ammust.structure.patches import gather

# A dense matrix product does this many multiplications in the time that a sparse one does one.
_DENSE_ADVANTAGE = 15
# Dense products first rearrange the entries. Sparse ones beat that if the matrix is this many times
# as wide as its band, and each of its entries serves this many values.
_NARROW, _SHORTEST_ROW = 6, 4
_KEPT_REQUESTS = 4


class Transformed(Staged):
    """L K Rᵀ along one axis, with one matrix for all lines or one for each line."""

    def __init__(self, inner: Term, step: MatrixStep) -> None:
        super().__init__(inner, step)
        self.axis, self._lines, self._reach = step.stage.axis, len(step.lines), step.reach
        reach = self._reach.astype(np.float32)
        support = reach @ inner.supports[self.axis] @ reach.T > 0
        self._known_sides: dict[bytes, list[tuple[Sparse, Sparse]]] = {}
        self.supports = replaced(inner.supports, self.axis, support)

    @cached_property
    def taps(self) -> Array:
        """For each output, the inputs that it draws on, padded with others."""
        width = max(1, self._reach.sum(axis=1).max())
        return np.argsort(~self._reach, axis=1, kind="stable")[:, :width]

    def needed(self, wanted: Pairs) -> Pairs:
        """The pairs along the axis that enter the wanted ones."""
        reach = self._reach.astype(np.float32)
        table = np.zeros(self.supports[self.axis].shape, np.float32)
        table[wanted] = 1
        first, second = np.nonzero((reach.T @ table @ reach > 0) & self.inner.supports[self.axis])
        return first, second

    def work(self, pairs: Sequence[Pairs]) -> float:
        needed = replaced(pairs, self.axis, self.needed(pairs[self.axis]))
        return super().work(pairs) + self.inner.work(needed)

    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        axis = self.axis
        fusable = self._fusable
        if fusable and (found := fusable.compiled_entries(pairs, self.step.stage.linear)):
            return found
        first, second = self.needed(pairs[axis])
        if len(first) == 0:
            return [np.zeros(counts(pairs), complex) for _ in range(2 - self.is_circular)]
        if fusable and self._pays_to_fuse(pairs, len(first)):
            return fusable.mixed_entries(pairs, self.step.stage.linear, self.taps)
        if not self._lines and axis and self._is_narrow(prod(counts(pairs)[axis + 1 :])):
            return self._by_sides(pairs, (first, second))
        others = without(range(len(pairs)), axis)
        if not self._lines and (mixings := self._mixings(pairs[axis], (first, second))):
            # Later axes stay whole: the terms before this one work on whole lines of them.
            whole = prod(counts(pairs)[at] for at in others if at)
            return in_pieces(
                lambda part: self._by_pairs(part, (first, second), mixings),
                pairs,
                [0] if axis else [],
                whole * len(first),
            )
        return in_pieces(
            lambda part: self._by_lines(part, (first, second)),
            pairs,
            others,
            max(self._reach.shape) ** 2,
        )

    @property
    def _fusable(self) -> Combined | None:
        """The sum over the coils, if this is one complex matrix along x that follows it."""
        is_plain = not self._lines and self.step.stage.conjugate is None
        is_along_x = is_plain and self.axis == len(self.supports) - 1
        return self.inner if is_along_x and isinstance(self.inner, Combined) else None

    def _pays_to_fuse(self, pairs: Sequence[Pairs], needed: int) -> bool:
        """It does for a smoothing along x, where many pairs of rows and of columns correlate."""
        rows, work = self.supports[-2], len(pairs[-1][0]) * self.taps.shape[1]
        return bool(needed > work and _DENSE_ADVANTAGE * rows[pairs[-2]].sum() > rows.size)

    def _mixings(self, wanted: Pairs, needed: Pairs) -> list[sparse.csc_array] | None:
        """For each route, the matrix from needed to wanted pairs, if it is sparse enough to pay."""
        (outputs, inputs), count = self._reach.shape, len(wanted[0])
        if count > fitting(self.taps.shape[1] ** 2):
            return None
        places = np.full((inputs, inputs), -1)
        places[needed] = np.arange(len(needed[0]))
        one, other = self.taps[wanted[0]], self.taps[wanted[1]]
        found = places[one[:, :, np.newaxis], other[:, np.newaxis, :]]
        rows, left, right = np.nonzero(found >= 0)
        if _DENSE_ADVANTAGE * len(rows) > outputs * inputs * (outputs + inputs) and self.axis:
            return None
        at = rows, found[rows, left, right]
        on_left, on_right = (
            (wanted[0][rows], one[rows, left]),
            (wanted[1][rows], other[rows, right]),
        )
        return [
            sparse.csc_array(
                (route.left[on_left] * route.on_right(route.right[on_right]), at),
                shape=(count, len(needed[0])),
            )
            for route in self.routes
        ]

    def _by_pairs(
        self, pairs: Sequence[Pairs], needed: Pairs, mixings: list[sparse.csc_array]
    ) -> list[Array]:
        axis, others = self.axis, without(counts(pairs), self.axis)
        shape, totals = (2 - self.is_circular, len(pairs[axis][0]), prod(others)), np.zeros(0)
        step = fitting(prod(others))
        for start in range(0, len(needed[0]), step):
            chosen = slice(start, start + step)
            inner = self.inner.entries(
                replaced(pairs, axis, (needed[0][chosen], needed[1][chosen]))
            )
            parts = [np.ascontiguousarray(np.moveaxis(each, axis, 0)) for each in inner]
            totals = totals if start else np.zeros(shape, parts[0].dtype)
            for route, mixing in zip(self.routes, mixings, strict=True):
                if step < len(needed[0]):
                    mixing = mixing[:, chosen]
                if not mixing.nnz:
                    continue
                rows = slice(mixing.indices.min(), mixing.indices.max() + 1)
                values = route.entering(parts).reshape(mixing.shape[1], -1)
                totals[route.target, rows] += matrix_product(
                    in_precision_of(values, mixing[rows]), values
                )
        return [np.moveaxis(total.reshape(-1, *others), 0, axis) for total in totals]

    def _is_narrow(self, trailing: int) -> bool:
        """Whether sparse products pay, over rows of so many values."""
        return trailing >= _SHORTEST_ROW and _NARROW * self.taps.shape[1] <= self._reach.shape[1]

    def _sides(self, wanted: Pairs, needed: Pairs) -> list[tuple[Sparse, Sparse]]:
        """For each route, L and then R as matrices between lists of pairs."""
        outputs, inputs = self._reach.shape
        places = np.full((inputs, inputs), -1)
        places[needed] = np.arange(len(needed[0]))
        half_way = np.full((outputs, inputs), -1)
        half_way[wanted[0][:, np.newaxis], self.taps[wanted[1]]] = 0
        first, second = np.nonzero(half_way == 0)
        half_way[first, second] = np.arange(len(first))
        taps, other_taps = self.taps[first], self.taps[wanted[1]]
        return [
            (
                _rows_of(
                    route.left[first[:, np.newaxis], taps],
                    places[taps, second[:, np.newaxis]],
                    len(needed[0]),
                ),
                _rows_of(
                    route.on_right(route.right[wanted[1][:, np.newaxis], other_taps]),
                    half_way[wanted[0][:, np.newaxis], other_taps],
                    len(first),
                ),
            )
            for route in self.routes
        ]

    def _by_sides(self, pairs: Sequence[Pairs], needed: Pairs) -> list[Array]:
        axis, key = self.axis, np.array(pairs[self.axis], int).tobytes()
        if (sides := self._known_sides.get(key)) is None:
            sides = self._sides(pairs[axis], needed)
            # Slice after slice, a few threads each repeat their request.
            latest = list(self._known_sides.items())[-_KEPT_REQUESTS:]
            self._known_sides = dict([*latest, (key, sides)])

        def sandwich(values: Array, left: Sparse, right: Sparse) -> Array:
            left, right = in_precision_of(values, left), in_precision_of(values, right)
            blocks = values.reshape(-1, left.shape[1], prod(values.shape[axis + 1 :]))
            products = [matrix_product(right, matrix_product(left, each)) for each in blocks]
            joined = np.stack(products) if len(products) > 1 else products[0]
            return joined.reshape(replaced(values.shape, axis, right.shape[0]))

        def of_piece(part: Sequence[Pairs]) -> list[Array]:
            inner = self.inner.entries(replaced(part, axis, needed))
            return summed(
                (route.target, sandwich(route.entering(inner), *both))
                for route, both in zip(self.routes, sides, strict=True)
            )

        width = len(needed[0]) * prod(counts(pairs)[axis + 1 :])
        return in_pieces(of_piece, pairs, range(axis), width)

    def _by_lines(self, pairs: Sequence[Pairs], needed: Pairs) -> list[Array]:
        axis, (outputs, inputs) = self.axis, self._reach.shape
        blocks = []
        for part in self.inner.entries(replaced(pairs, axis, needed)):
            lines = np.moveaxis(part, axis, -1)
            if len(needed[0]) < inputs**2:
                lines, known = np.zeros((*lines.shape[:-1], inputs**2), lines.dtype), lines
                lines[..., needed[0] * inputs + needed[1]] = known
            blocks.append(np.ascontiguousarray(lines).reshape(*lines.shape[:-1], inputs, inputs))
        first, second = ([each[side] for each in without(pairs, axis)] for side in (0, 1))
        wanted = pairs[axis][1] * outputs + pairs[axis][0]

        def sandwich(route: Route) -> Array:
            left = gather(route.left, first[: self._lines])
            right = route.on_right(gather(route.right, second[: self._lines]))
            left, right = (in_precision_of(blocks[0], each) for each in (left, right))
            mirrored = matrix_product(right, matrix_product(left, route.entering(blocks)).mT)
            return np.moveaxis(
                mirrored.reshape(*mirrored.shape[:-2], -1).take(wanted, -1), -1, axis
            )

        return summed((route.target, sandwich(route)) for route in self.routes)


def _rows_of(values: Array, columns: Array, width: int) -> Sparse:
    """From a table of each row's values and their columns, in which −1 marks a gap."""
    kept = (columns >= 0) & (values != 0)
    edges = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    return sparse.csr_array((values[kept], columns[kept], edges), shape=(len(values), width))
