"""One operator repeated over coils."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from ammust.errors import InputError
from ammust.isomorphism import Sparse
from ammust.operator import Operator
from ammust.space import Space
from ammust.stages import Along, AlongByClass, Stage, Weigh


class PerCoil(Operator):
    """I ⊗ O: the same operator for each entry of a new, leading `coil` dimension."""

    def __init__(self, operator: Operator, coils: int) -> None:
        for space in (operator.input_space, operator.output_space):
            if "coil" in space or "fold" in space:
                raise InputError(f"PerCoil repeats an operator on one coil's data, not on {space}.")
        self.operator, self.coils = operator, coils
        super().__init__(
            Space({"coil": coils, **operator.input_space}),
            Space({"coil": coils, **operator.output_space}),
        )

    @property
    def name(self) -> str:
        return f"PerCoil[{', '.join(step.name for step in self.operator.steps)}]"

    def factors(self) -> tuple[Operator, ...]:
        return tuple(PerCoil(factor, self.coils) for factor in self.operator.factors())

    def _apply(self, data: Array) -> Array:
        return self.operator.apply(data)

    def _apply_transpose(self, data: Array) -> Array:
        return self.operator.T.apply(data)

    def _sparse(self, max_bytes: float) -> Sparse:
        block = self.operator.to_sparse(max_bytes)
        self._check_entries(self.coils * block.nnz, max_bytes)
        return sparse.kron(sparse.eye_array(self.coils), block, format="csr")

    def _stages(self) -> list[Stage] | None:
        stages = self.operator._stages()
        if stages is None:
            return None
        moved = [_behind_coil(each) for each in stages if not isinstance(each, AlongByClass)]
        return [*moved] if len(moved) == len(stages) else None


def _behind_coil(stage: Along | Weigh) -> Stage:
    if isinstance(stage, Along):
        stage = replace(stage, axis=stage.axis + 1)
        if stage.linear.ndim == 2:
            return stage
    elif stage.axis is not None:
        stage = replace(stage, axis=stage.axis + 1)
    conjugate = None if stage.conjugate is None else stage.conjugate[np.newaxis]
    return replace(stage, linear=stage.linear[np.newaxis], conjugate=conjugate)
