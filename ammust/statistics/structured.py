"""Carrying a structured covariance through the stages of a chain."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from ammust.arrays import Array
from ammust.covariances.base import Covariance
from ammust.errors import TooLargeError
from ammust.operator import Operator
from ammust.operators.unfolding import joined_factors
from ammust.space import Space
from ammust.statistics.combined import Combined
from ammust.statistics.kronecker import MOST_PRODUCTS, Kronecker, KroneckerSum
from ammust.statistics.sparse_steps import SparselyMapped
from ammust.statistics.terms import Route, Term, Weighted, routes
from ammust.statistics.transformed import Transformed
from ammust.structure.patch_steps import MatrixStep, WeightStep
from ammust.structure.stages import LONGEST_AXIS, Along, AlongByClass, Stage, Weigh, by_line


def carry(operator: Operator, noise: Covariance) -> tuple[Term | None, Sequence[Operator]]:
    """The covariance after as many steps as keep its structure, and the steps that remain."""
    space, steps = operator.input_space, joined_factors(operator.steps)
    if not _axes_are_short(space) or not (factors := noise._factors(space)):
        return None, steps
    term: Term = KroneckerSum([[Kronecker.of(part)] for part in factors if part])
    for done, step in enumerate(steps):
        if (advanced := _after_step(term, step)) is None:
            return term, steps[done:]
        term = advanced
    return term, ()


def carry_sparsely(term: Term, steps: Sequence[Operator], max_bytes: float) -> Term:
    """The covariance after all the steps, by their sparse matrices where they have no stages."""
    for step in steps:
        if not _axes_are_short(step.output_space):
            raise TooLargeError("An axis is too long for a table of its pairs.")
        term = _after_step(term, step) or SparselyMapped(term, step, max_bytes)
    return term


def _after_step(term: Term, step: Operator) -> Term | None:
    if not _axes_are_short(step.output_space) or (stages := step._stages()) is None:
        return None
    try:
        return reduce(_after, stages, term)
    except (NotImplementedError, TooLargeError):
        return None


def _axes_are_short(space: Space) -> bool:
    return max(space.shape) <= LONGEST_AXIS


def _after(term: Term, stage: Stage) -> Term:
    if isinstance(term, KroneckerSum) and (advanced := _after_products(term, stage)):
        return advanced
    if isinstance(term, Weighted) and (advanced := _before_weights(term, stage)):
        return advanced
    if isinstance(stage, AlongByClass):
        stage = by_line(stage, len(term.supports))
    if isinstance(stage, Along):
        return Transformed(term, MatrixStep(stage, len(term.supports)))
    if stage.axis is not None:
        raise NotImplementedError("Only Kronecker products can be summed over an axis.")
    return Weighted(term, WeightStep(stage))


def _before_weights(term: Weighted, stage: Stage) -> Term | None:
    """Weights that fit no product wait for a stage that takes them in. Those on the coil images
    end up in the sum over the coils, and those on k-space become products at the transform."""
    products, held = term.inner, term.step.stage
    if not isinstance(products, KroneckerSum) or held.conjugate is not None:
        return None
    weights = held.linear
    if isinstance(stage, Weigh):
        conjugate = None if stage.conjugate is None else stage.conjugate * weights.conj()
        return _after(products, Weigh(stage.axis, stage.linear * weights, conjugate))
    if isinstance(stage, Along) and stage.conjugate is None:
        if weights.shape[stage.axis] == 1:
            return _after(_after(products, stage), held)
        if stage.linear.ndim == 2 and np.count_nonzero(stage.linear, axis=1).max() <= 1:
            moved = weights.take(np.abs(stage.linear).argmax(axis=1), stage.axis)
            return _after(_after(products, stage), Weigh(None, moved))
    # Products leave rounding errors where a weight is zero, which only a dense matrix buries.
    is_dense = np.count_nonzero(stage.linear) > stage.linear.size / 2
    if is_dense or isinstance(stage, AlongByClass):
        expanded = _after_plane_weights(products, weights)
        return None if expanded is None else _after(expanded, stage)
    return None


def _after_products(term: KroneckerSum, stage: Stage) -> Term | None:
    """None where the stage has no form that keeps a sum of products."""
    axes = len(term.terms[0].factors)
    if isinstance(stage, AlongByClass):
        if stage.axis == 0 or stage.class_axis == 0:
            return None
        classes = stage.axis, stage.class_axis, np.asarray(stage.classes, int)
        return _expanded(
            term, stage.linear, None, lambda each, *sides: each.by_class(*classes, *sides)
        )
    if isinstance(stage, Weigh):
        if stage.axis is None:
            along = _as_diagonal(stage, term)
            return _after_products(term, along) if along else None
        has_slices = axes == 4 or not any(each.varies for each in term.terms)
        return Combined(term, stage) if has_slices and stage.axis == axes - 3 < 2 else None
    lines, axis = stage.linear.shape[:-2], stage.axis
    if max(lines[axis > 0 :], default=1) > 1:
        return None
    linear = stage.linear.reshape(-1, *stage.linear.shape[-2:])
    conjugate = None if stage.conjugate is None else stage.conjugate.reshape(linear.shape)
    try:
        return _expanded(
            term, linear, conjugate, lambda each, *sides: [each.transformed(axis, *sides)]
        )
    except NotImplementedError:
        return None


def _after_plane_weights(term: KroneckerSum, weights: Array) -> KroneckerSum | None:
    """Weights over the last two axes, such as a round filter in k-space, before the coil sum."""
    is_shared = weights.ndim > 2 and weights.size == weights.shape[-2] * weights.shape[-1]
    if not is_shared:
        return None
    axes = (weights.ndim - 2, weights.ndim - 1)
    with suppress(TooLargeError):
        return _expanded(
            term,
            weights.reshape(weights.shape[-2:]),
            None,
            lambda each, *sides: each.weighted(axes, *sides),
        )
    return None


def _expanded(
    term: KroneckerSum,
    linear: Array,
    conjugate: Array | None,
    sandwich: Callable[[Kronecker, Array, Array], list[Kronecker]],
) -> KroneckerSum:
    def along(route: Route) -> list[Kronecker]:
        entering = [
            each.conj() if route.is_conjugated else each for each in term.parts[route.source]
        ]
        right = route.on_right(route.right)
        products: list[Kronecker] = []
        for each in entering:
            products += sandwich(each, route.left, right)
            if len(products) > MOST_PRODUCTS:
                raise TooLargeError("The covariance has become a sum of too many products.")
        return products

    parts: list[list[Kronecker]] = [[], []]
    for route in routes(linear, conjugate, term.is_circular):
        parts[route.target] += along(route)
    return KroneckerSum([part for part in parts if part])


def _as_diagonal(stage: Weigh, term: KroneckerSum) -> Along | None:
    """Weights that vary over the slices and one other axis, as a diagonal matrix for each slice."""
    weights = stage.linear
    varying = [axis for axis in range(1, weights.ndim) if weights.shape[axis] > 1]
    if len(varying) != 1 or stage.conjugate is not None:
        return None
    return Along(
        varying[0], weights.reshape(len(weights), -1, 1) * np.eye(weights.shape[varying[0]])
    )
