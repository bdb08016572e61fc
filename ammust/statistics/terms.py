"""Large structured covariances, of which chosen entries are computed exactly.

Each term is a covariance together with its pseudo-covariance, and most are another term seen
through one stage. A term knows, per axis, which pairs can be non-zero, so that the terms built on
it ask for no others.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

from ammust.arrays import Array
from ammust.statistics.pairs import Pairs, counts
from ammust.structure.patch_steps import MatrixStep, WeightStep
from ammust.structure.patches import Patch, gather

COVARIANCE, PSEUDO = 0, 1


class Term(ABC):
    supports: list[Array]
    is_circular: bool
    # Whether `multiply` is implemented.
    takes_patches = False

    @abstractmethod
    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        """The covariance C and, unless the term is circular, the pseudo-covariance P."""

    def work(self, pairs: Sequence[Pairs]) -> float:
        """About how many values `entries` goes through."""
        return prod(counts(pairs))

    def multiply(self, patch: Patch) -> Patch:
        """C v + P conj(v), which is twice the real covariance times v."""
        raise NotImplementedError

    def gram(self, patches: Sequence[Patch]) -> Array | None:
        """Re⟨a, multiply(b)⟩ for all pairs of patches, if there is a faster way than that."""
        return None


class Route(NamedTuple):
    """One summand L K Rᴴ of a stage's covariance, or L K Rᵀ of its pseudo-covariance.

    K is the part `source` of what enters the stage, or its conjugate.
    """

    target: int
    source: int
    is_conjugated: bool
    left: Array
    right: Array

    def on_right(self, values: Array) -> Array:
        return values.conj() if self.target == COVARIANCE else values

    def entering(self, parts: Sequence[Array]) -> Array:
        return parts[self.source].conj() if self.is_conjugated else parts[self.source]


def routes(linear: Array, conjugate: Array | None, is_circular: bool) -> list[Route]:
    """With y = A x + B conj(x), expand E[y yᴴ] and E[y yᵀ]."""
    found = []
    for own, other in ((COVARIANCE, PSEUDO), (PSEUDO, COVARIANCE)):
        found.append(Route(own, own, False, linear, linear))
        if conjugate is not None:
            found.append(Route(own, own, True, conjugate, conjugate))
            found.append(Route(own, other, False, linear, conjugate))
            found.append(Route(own, other, True, conjugate, linear))
    return [route for route in found if route.source == COVARIANCE or not is_circular]


def summed(summands: Iterable[tuple[int, Array]]) -> list[Array]:
    """Add up fresh arrays by the part that they belong to."""
    totals: dict[int, Array] = {}
    for target, values in summands:
        if target in totals:
            totals[target] += values
        else:
            totals[target] = values
    return [totals[target] for target in sorted(totals)]


class Staged(Term):
    """A term after a stage that sums over no axis."""

    def __init__(self, inner: Term, step: MatrixStep | WeightStep) -> None:
        self.inner, self.supports, self.takes_patches = inner, inner.supports, inner.takes_patches
        self.step = step
        stage = step.stage
        self.is_circular = inner.is_circular and stage.conjugate is None
        self.routes = routes(stage.linear, stage.conjugate, inner.is_circular)

    def multiply(self, patch: Patch) -> Patch:
        return self.step.apply(self.inner.multiply(self.step.apply(patch, True)), False)

    def gram(self, patches: Sequence[Patch]) -> Array | None:
        return self.inner.gram([self.step.apply(each, True) for each in patches])


class Weighted(Staged):
    """A weight for each element."""

    def work(self, pairs: Sequence[Pairs]) -> float:
        return self.inner.work(pairs)

    def entries(self, pairs: Sequence[Pairs]) -> list[Array]:
        stage, (covariance, *pseudo) = self.step.stage, self.inner.entries(pairs)
        sides = list(zip(*pairs, strict=True))
        a_j, a_k = (gather(stage.linear, side) for side in sides)
        if stage.conjugate is None:
            return [covariance * a_j * a_k.conj(), *(each * a_j * a_k for each in pseudo)]
        b_j, b_k = (gather(stage.conjugate, side) for side in sides)
        # E[x_j conj(y_k)] and E[x_j y_k] serve both parts, which halves the work of `routes`.
        mixed = [covariance * a_k.conj(), covariance * b_k]
        for each in pseudo:
            mixed[0] += each * b_k.conj()
            mixed[1] += each * a_k
        return [a_j * own + b_j * other.conj() for own, other in (mixed, mixed[::-1])]
