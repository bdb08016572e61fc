"""The forms of operator through which a covariance keeps its structure.

Each acts as y = linear · x + conjugate · conj(x).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ammust.arrays import Array, along_axis
from ammust.errors import TooLargeError

# Stages hold dense matrices, so operators on longer axes are not asked for theirs.
LONGEST_AXIS = 4096
_MOST_BYTES_BY_LINE = 2e8
# A number times one matrix for each axis.
_Product = tuple[complex, list[Array]]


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


def apply_stage(stage: Stage, values: Array) -> Array:
    """What a stage makes of one array, as its definition reads. It is slow, and serves checks."""
    if isinstance(stage, Weigh):
        result = stage.linear * values
        if stage.conjugate is not None:
            result = result + stage.conjugate * values.conj()
        return result if stage.axis is None else result.sum(axis=stage.axis)
    if isinstance(stage, AlongByClass):
        stage = by_line(stage, values.ndim)
    lines = np.moveaxis(values, stage.axis, -1)[..., np.newaxis]
    leading = stage.linear.shape[:-2]
    shape = (*leading, *[1] * (values.ndim - 1 - len(leading)), *stage.linear.shape[-2:])
    result = stage.linear.reshape(shape) @ lines
    if stage.conjugate is not None:
        result = result + stage.conjugate.reshape(shape) @ lines.conj()
    return np.moveaxis(result[..., 0], -1, stage.axis)


def by_line(stage: AlongByClass, axes: int) -> Along:
    """The same stage with a matrix for each line."""
    if stage.axis == 0 or (stage.class_axis == 0 and len(stage.linear) > 1):
        raise NotImplementedError("The matrices depend on the axis along which they act.")
    lines = [len(stage.linear)] + [1] * (axes - 2)
    lines[stage.class_axis - (stage.class_axis > stage.axis)] = len(stage.classes)
    if 16 * np.prod(lines) * stage.linear[0, 0].size > _MOST_BYTES_BY_LINE:
        raise TooLargeError("A matrix for each line takes too much memory.")
    matrices = stage.linear[:, np.asarray(stage.classes, int)]
    return Along(stage.axis, matrices.reshape(*lines, *stage.linear.shape[2:]))


def summed_stages(
    terms: Sequence[Sequence[Stage] | None], shape: tuple[int, ...]
) -> list[Stage] | None:
    """The stages of a sum of operators on arrays of `shape`, if all are weights, or all are
    Kronecker products."""
    if any(stages is None for stages in terms):
        return None
    known = [stages or [] for stages in terms]
    weights = [each for stages in known if (each := _as_weights(stages, shape)) is not None]
    if len(weights) == len(known):
        return [Weigh(None, reduce(np.add, weights))]
    products = [own for stages in known if (own := _as_product(stages, shape)) is not None]
    return _sum_of_products(products) if len(products) == len(known) else None


def _is_plain_matrix(stage: Stage) -> bool:
    return isinstance(stage, Along) and stage.linear.ndim == 2 and stage.conjugate is None


def _as_weights(stages: Sequence[Stage], shape: tuple[int, ...]) -> Array | None:
    weights = np.ones([1] * len(shape))
    for stage in stages:
        if isinstance(stage, Weigh) and stage.axis is None and stage.conjugate is None:
            weights = weights * stage.linear
        elif isinstance(stage, Along) and _is_plain_matrix(stage):
            diagonal = np.diag(stage.linear)
            if not np.array_equal(stage.linear, np.diag(diagonal)):
                return None
            is_uniform = (diagonal == diagonal[0]).all()
            weights = weights * along_axis(
                diagonal[:1] if is_uniform else diagonal, stage.axis, len(shape)
            )
        else:
            return None
    return weights


def _as_product(stages: Sequence[Stage], shape: tuple[int, ...]) -> _Product | None:
    scale = 1.0
    matrices = [np.eye(size) for size in shape]
    for stage in stages:
        if not isinstance(stage, Along) or not _is_plain_matrix(stage):
            return None
        if np.array_equal(stage.linear, stage.linear[0, 0] * np.eye(stage.linear.shape[1])):
            scale = scale * stage.linear[0, 0]
        else:
            matrices[stage.axis] = stage.linear @ matrices[stage.axis]
    return scale, matrices


def _sum_of_products(products: Sequence[_Product]) -> list[Stage]:
    """Along the axes where the terms differ, their results lie end to end. A mask keeps the blocks
    in which all those axes belong to one term, and the blocks are then added up."""
    scales = np.array([scale for scale, _ in products])
    by_axis = list(zip(*(matrices for _, matrices in products), strict=True))
    differing = [
        axis
        for axis, (first, *others) in enumerate(by_axis)
        if not all(np.array_equal(first, other) for other in others)
    ] or [0]
    shared: list[Stage] = [
        Along(axis, first)
        for axis, (first, *_) in enumerate(by_axis)
        if axis not in differing and not np.array_equal(first, np.eye(len(first)))
    ]
    if len(differing) == 1:
        [axis] = differing
        return [*shared, Along(axis, np.tensordot(scales, by_axis[axis], 1))]
    owners = [
        along_axis(np.arange(len(scales)).repeat(len(by_axis[axis][0])), axis, len(by_axis))
        for axis in differing
    ]
    is_own = reduce(np.logical_and, [owner == owners[0] for owner in owners])
    spread = [Along(axis, np.vstack(by_axis[axis])) for axis in reversed(differing)]
    gather = [
        Along(axis, np.tile(np.eye(len(by_axis[axis][0])), len(scales)))
        for axis in reversed(differing)
    ]
    return [*shared, *spread, Weigh(None, is_own * scales[owners[0]]), *gather]
