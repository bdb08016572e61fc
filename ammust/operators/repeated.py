"""One operator repeated over coils, slices or frames."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from ammust.errors import InputError
from ammust.isomorphism import Sparse, beside
from ammust.operator import Operator
from ammust.space import Space
from ammust.structure.stages import Along, Stage, Weigh


class _Repeated(Operator):
    def __init__(self, operator: Operator, dim: str, count: int) -> None:
        self.operator, self._count = operator, count
        super().__init__(
            Space({dim: count, **operator.input_space}),
            Space({dim: count, **operator.output_space}),
        )

    @property
    def name(self) -> str:
        return f"{type(self).__name__}[{', '.join(step.name for step in self.operator.steps)}]"

    def _apply(self, data: Array) -> Array:
        return self.operator.apply(data)

    def _apply_transpose(self, data: Array) -> Array:
        return self.operator.T.apply(data)

    def _sparse(self, max_bytes: float) -> Sparse:
        block = self.operator.to_sparse(max_bytes)
        with beside(max_bytes, block) as free:
            self._check_entries(self._count * block.nnz, free)
        stacked = sparse.kron(sparse.eye_array(self._count), block, format="csr")
        rows = _stacked_order(self.output_space, self.operator.output_space)
        return stacked[rows][:, _stacked_order(self.input_space, self.operator.input_space)]

    def _stages(self) -> list[Stage] | None:
        stages = self.operator._stages()
        if stages is None:
            return None
        moved = [_one_axis_on(each) for each in stages if isinstance(each, Along | Weigh)]
        return moved if len(moved) == len(stages) else None


class PerCoil(_Repeated):
    """I ⊗ O: the same operator for each entry of a new, leading `coil` dimension.

    Parameters
    ----------
    operator : Operator
        O, on one coil's data.
    coils : int
        The number of coils.
    """

    def __init__(self, operator: Operator, coils: int) -> None:
        for space in (operator.input_space, operator.output_space):
            if "coil" in space or "fold" in space:
                raise InputError(f"PerCoil repeats an operator on one coil's data, not on {space}.")
        self.coils = coils
        super().__init__(operator, "coil", coils)

    def factors(self) -> tuple[Operator, ...]:
        return tuple(PerCoil(factor, self.coils) for factor in self.operator.factors())


class PerFrame(_Repeated):
    """I ⊗ O: the same operator for each entry of a new, leading `time` dimension.

    A temporal operator T after it gives the covariance T Tᵀ ⊗ Σ, which is never formed.

    Parameters
    ----------
    operator : Operator
        O, on one frame.
    frames : int
        The number of frames.
    """

    def __init__(self, operator: Operator, frames: int) -> None:
        if "time" in operator.input_space or "time" in operator.output_space:
            raise InputError(f"PerFrame repeats an operator on one frame, not {operator!r}.")
        self.frames = frames
        super().__init__(operator, "time", frames)

    def factors(self) -> tuple[Operator, ...]:
        return tuple(PerFrame(factor, self.frames) for factor in self.operator.factors())


class PerSlice(_Repeated):
    """I ⊗ O: the same operator for each entry of a new, leading `slice` dimension."""

    def __init__(self, operator: Operator, slices: int) -> None:
        self.slices = slices
        super().__init__(operator, "slice", slices)


def _stacked_order(whole: Space, part: Space) -> Array:
    """For each entry of the whole's real vector, its place among the parts' vectors in a row."""
    starts = 2 * part.size * np.arange(whole.shape[0])[:, np.newaxis]
    order = np.empty(2 * whole.size, int)
    order[whole.vector_positions()] = (part.vector_positions()[:, np.newaxis] + starts).reshape(
        2, -1
    )
    return order


def _one_axis_on(stage: Along | Weigh) -> Stage:
    if isinstance(stage, Along):
        stage = replace(stage, axis=stage.axis + 1)
        if stage.linear.ndim == 2:
            return stage
    elif stage.axis is not None:
        stage = replace(stage, axis=stage.axis + 1)
    conjugate = None if stage.conjugate is None else stage.conjugate[np.newaxis]
    return replace(stage, linear=stage.linear[np.newaxis], conjugate=conjugate)
