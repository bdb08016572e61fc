"""The forms of operator through which a covariance keeps its structure.

Each acts as y = linear · x + conjugate · conj(x).
"""

from dataclasses import dataclass

from ammust.arrays import Array


@dataclass(frozen=True)
class Along:
    """A matrix along one axis. Leading dimensions, if any, give each line its own matrix."""

    axis: int
    linear: Array
    conjugate: Array | None = None


@dataclass(frozen=True)
class Weigh:
    """A weight for each element, then a sum over `axis` if one is given."""

    axis: int | None
    linear: Array
    conjugate: Array | None = None


Stage = Along | Weigh
