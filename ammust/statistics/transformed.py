"""A structured covariance after a matrix along one axis."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ammust.arrays import Array, in_precision_of, matrix_product
from ammust.statistics.combined import Combined
from ammust.statistics.pairs import Pairs, counts, fitting, in_pieces, replaced, without
from ammust.statistics.terms import Route, Staged, Term, summed
from ammust.structure.patch_steps import MatrixStep
from ammust.structure.patches import gather

# A dense matrix product does this many multiplications in the time that a sparse one does one.
_DENSE_ADVANTAGE = 15


class Transformed(Staged):
    """L K Rᵀ along one axis, with one matrix for all lines or one for each line."""

    def __init__(self, inner: Term, step: MatrixStep) -> None:
        super().__init__(inner, step)
        self.axis, self._lines, self._reach = step.stage.axis, len(step.lines), step.reach
        reach = self._reach.astype(np.float32)
        support = reach @ inner.supports[self.axis] @ reach.T > 0
        self.supports = replaced(inner.supports, self.axis, support)

    @cached_property
    def taps(self) -> Array:
        """For each output, the inputs that it draws on, padded with others."""
        width = max(1, self._reach.sum(axis=1).max())
        return np.argsort(~self._reach, axis=1, kind="stable")[:, :width]

    def _needed(self, wanted: Pairs) -> Pairs:
        """The pairs along the axis that enter the wanted ones."""
        reach = self._reach.astype(np.float32)
        table = np.zeros(self.supports[self.axis].shape, np.float32)
        table[wanted] = 1
        first, second = np.nonzero((reach.T @ table @ reach > 0) & self.inner.supports[self.axis])
        return first, second

    def work(self, pairs: Sequence[Pairs]) -> float:
        needed = replaced(pairs, self.axis, self._needed(pairs[self.axis]))
        return super().work(pairs) + self.inner.work(needed)

    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        axis = self.axis
        first, second = self._needed(pairs[axis])
        if len(first) == 0:
            return [np.zeros(counts(pairs), complex) for _ in range(2 - self.is_circular)]
        if isinstance(self.inner, Combined) and self._pays_to_fuse(pairs, len(first)):
            return self.inner.mixed_entries(pairs, self.step.stage.linear, self.taps)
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

    def _pays_to_fuse(self, pairs: Sequence[Pairs], needed: int) -> bool:
        """It does for a smoothing along x, where many pairs of rows and of columns correlate."""
        if self._lines or self.step.stage.conjugate is not None or self.axis < len(pairs) - 1:
            return False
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
                rows = slice(mixing.indices.min(initial=0), mixing.indices.max(initial=0) + 1)
                values = route.entering(parts).reshape(mixing.shape[1], -1)
                totals[route.target, rows] += matrix_product(
                    in_precision_of(values, mixing), values
                )[rows]
        return [np.moveaxis(total.reshape(-1, *others), 0, axis) for total in totals]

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
