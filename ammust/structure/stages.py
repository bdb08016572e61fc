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


@dataclass(frozen=True)
class AlongByClass:
    """A matrix along `axis` that depends on the class of the index along `class_axis`, as that of
    an EPI readout does on the line's polarity.

    `linear` is (index along axis 0, class, row, column); its first dimension may have length one.
    """

    axis: int
    class_axis: int
    classes: Array
    linear: Array


Stage = Along | Weigh | AlongByClass
