"""Entries after a smoothing across slices, from a window that slides over the pairs of slices.

Neighbouring pairs draw on the same entries from before the smoothing. Each of those is computed
once, and held only while it is needed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ammust.arrays import Array
from ammust.statistics.pairs import Pairs, one_by_one
from ammust.statistics.terms import Term
from ammust.statistics.transformed import Transformed


@dataclass(frozen=True, eq=False)
class SlidingWindow:
    """`weights` take the `needed` pairs of slices of the `inner` term to the wanted ones."""

    inner: Term
    needed: Pairs
    weights: Array

    @classmethod
    def of(cls, term: Term, wanted: Pairs) -> "SlidingWindow | None":
        """None unless the term ends in a real matrix along its first axis."""
        if not isinstance(term, Transformed) or term.axis:
            return None
        matrix = term.step.stage.linear
        if matrix.ndim > 2 or np.iscomplexobj(matrix) or term.step.stage.conjugate is not None:
            return None
        needed = term.needed(wanted)
        weights = matrix[np.ix_(wanted[0], needed[0])] * matrix[np.ix_(wanted[1], needed[1])]
        return cls(term.inner, needed, weights) if weights.any() else None

    @cached_property
    def _ends(self) -> Array:
        """How many needed pairs must have been computed for each wanted one."""
        places = (self.weights != 0) * np.arange(1, self.weights.shape[1] + 1)
        return np.maximum.accumulate(places.max(axis=1))

    @property
    def size(self) -> int:
        """The pairs of slices that are held at a time."""
        is_used = self.weights != 0
        return int(((self._ends - is_used.argmax(axis=1)) * is_used.any(axis=1)).max())

    def entries(self, others: Sequence[Pairs]) -> Iterator[Sequence[Array]]:
        """For one wanted pair after another. `others` are the pairs along the later axes."""
        sources, size = one_by_one(self.inner.entries, [self.needed, *others]), self.size
        first = next(sources)
        window = np.zeros((size, len(first), *first[0].shape), first[0].dtype)
        window[0], done = first, 1
        floats = window.reshape(size, -1).view(window.real.dtype)
        for weights, end in zip(self.weights, self._ends, strict=True):
            while done < end:
                for place, part in zip(window[done % size], next(sources), strict=True):
                    place[...] = part
                done += 1
            held = np.arange(max(done - size, 0), done)
            mixing = np.zeros(size, floats.dtype)
            mixing[held % size] = weights[held]
            yield list((mixing @ floats).view(window.dtype).reshape(window.shape[1:]))
