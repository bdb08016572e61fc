"""Carrying a structured covariance through the stages of a chain."""

from collections.abc import Callable, Sequence

import numpy as np

from ammust.arrays import Array
from ammust.covariances.base import Covariance
from ammust.errors import TooLargeError
from ammust.operator import Operator
from ammust.space import Space
from ammust.statistics.combined import Combined
from ammust.statistics.kronecker import Kronecker, KroneckerSum
from ammust.statistics.terms import Route, Term, Weighted, routes
from ammust.statistics.transformed import Transformed
from ammust.structure.patch_steps import MatrixStep, WeightStep
from ammust.structure.stages import LONGEST_AXIS, Along, AlongByClass, Stage, Weigh, by_line

_MOST_PRODUCTS = 64


def carry(operator: Operator, noise: Covariance) -> tuple[Term | None, Sequence[Operator]]:
    """The covariance after as many steps as keep its structure, and the steps that remain."""
    space, steps = operator.input_space, operator.steps
    if not _axes_are_short(space) or not (factors := noise._factors(space)):
        return None, steps
    term: Term = KroneckerSum([[Kronecker.of(part)] for part in factors if part])
    for done, step in enumerate(steps):
        if not _axes_are_short(step.output_space) or (stages := step._stages()) is None:
            return term, steps[done:]
        advanced = term
        try:
            for stage in stages:
                advanced = _after(advanced, stage)
        except (NotImplementedError, TooLargeError):
            return term, steps[done:]
        term = advanced
    return term, ()


def _axes_are_short(space: Space) -> bool:
    return max(space.shape) <= LONGEST_AXIS


def _after(term: Term, stage: Stage) -> Term:
    if isinstance(term, KroneckerSum) and (advanced := _after_products(term, stage)):
        return advanced
    if isinstance(stage, AlongByClass):
        stage = by_line(stage, len(term.supports))
    if isinstance(stage, Along):
        return Transformed(term, MatrixStep(stage, len(term.supports)))
    if stage.axis is not None:
        raise NotImplementedError("Only Kronecker products can be summed over an axis.")
    return Weighted(term, WeightStep(stage))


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
        return [result for each in entering for result in sandwich(each, route.left, right)]

    if len(term.terms) > _MOST_PRODUCTS:
        raise TooLargeError("The covariance has become a sum of too many products.")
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
