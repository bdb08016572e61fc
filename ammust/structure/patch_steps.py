"""Stages applied to patches, at a cost that follows the patch's size and not the array's."""

from dataclasses import replace

import numpy as np

from ammust.arrays import Array, in_precision_of
from ammust.structure.patches import Patch, as_run, cut, gather, product_along, reached_by
from ammust.structure.stages import Along, Weigh


class MatrixStep:
    """`stage` has matrices with no leading dimension, or with one for each of the other axes."""

    def __init__(self, stage: Along, axes: int) -> None:
        lines = stage.linear.shape[:-2]
        self.lines = () if max(lines, default=1) == 1 else lines + (1,) * (axes - 1 - len(lines))
        parts = [
            each.reshape(*self.lines, *each.shape[-2:])
            for each in (stage.linear, stage.conjugate)
            if each is not None
        ]
        self.stage = replace(stage, linear=parts[0], conjugate=parts[1] if parts[1:] else None)
        # Which outputs draw on which inputs, in any line.
        self.reach: Array = np.any([each.any((*range(len(self.lines)),)) for each in parts], axis=0)

    def apply(self, patch: Patch, transposed: bool) -> Patch:
        stage, indices = self.stage, list(patch.indices)
        given = as_run(indices.pop(stage.axis))
        reached = reached_by(self.reach.T if transposed else self.reach, given)
        sides = (given, as_run(reached)) if transposed else (as_run(reached), given)

        def part_of(matrices: Array) -> Array:
            part = gather(matrices, indices, sides) if self.lines else cut(matrices, *sides)
            return in_precision_of(patch.values, part.mT if transposed else part)

        linear = part_of(stage.linear)
        result = self._times(linear.conj() if transposed else linear, patch.values)
        if stage.conjugate is not None:
            result += self._times(part_of(stage.conjugate), patch.values.conj())
        indices.insert(stage.axis, reached)
        return Patch(indices, result)

    def _times(self, matrices: Array, values: Array) -> Array:
        axis = self.stage.axis + 1
        if not self.lines:
            return product_along(matrices, values, axis)
        if axis == values.ndim - 2 and self.lines[-1] == 1:
            return matrices[..., 0, :, :] @ values
        lines = np.moveaxis(values, axis, -1)[..., np.newaxis]
        return np.moveaxis((matrices @ lines)[..., 0], -1, axis)


class WeightStep:
    """With `spreads`, the stage's axis is not summed over but made: each of its entries is the
    input times that entry's weights."""

    def __init__(self, stage: Weigh, spreads: bool = False) -> None:
        self.stage, self.spreads = stage, spreads

    def apply(self, patch: Patch, transposed: bool) -> Patch:
        stage, indices, values = self.stage, list(patch.indices), patch.values
        axis, sums = stage.axis, transposed == self.spreads
        if axis is not None and not sums:
            indices.insert(axis, np.arange(stage.linear.shape[axis]))
            values = np.expand_dims(values, axis + 1)
        linear = in_precision_of(values, gather(stage.linear, indices))
        result = values * (linear.conj() if transposed else linear)
        if stage.conjugate is not None:
            result += values.conj() * in_precision_of(values, gather(stage.conjugate, indices))
        if axis is not None and sums:
            del indices[axis]
            result = result.sum(axis=axis + 1)
        return Patch(indices, result)
