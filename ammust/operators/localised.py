"""A chain from image to image that skips the zeros of its input."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ammust.arrays import Array, hermitian
from ammust.isomorphism import Sparse
from ammust.operator import Operator
from ammust.operators.bands import BandEncoding, BandLayout
from ammust.operators.encoding import SensitivityEncoding
from ammust.space import Space
from ammust.structure.pairings import Coupling, LowRank, Side, pairings
from ammust.structure.patch_steps import MatrixStep, WeightStep
from ammust.structure.patches import ROUNDING, Patch, by_patches
from ammust.structure.stages import Along, Weigh

Step = MatrixStep | WeightStep


class Localised(Operator):
    """The same map as `operator`, but faster on inputs that are zero outside a small region.

    Matrices along one axis are multiplied out first. A Fourier transform and its inverse then
    cancel, so that a region never spreads over k-space. A chain without stages runs as it is.
    """

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.input_space, operator.output_space)
        self.operator = operator

    @cached_property
    def _patch_steps(self) -> list[Step] | None:
        try:
            return list(_merged([step for each in self.operator.steps for step in _steps_of(each)]))
        except NotImplementedError:
            return None

    def _run(self, data: Array, transposed: bool) -> Array:
        whole = self.operator.T if transposed else self.operator
        if (steps := self._patch_steps) is None:
            return whole._apply(data)

        def on_patch(patch: Patch) -> Patch:
            for step in reversed(steps) if transposed else steps:
                patch = step.apply(patch, transposed)
            return patch

        return by_patches(data, whole.output_space.shape, on_patch, whole.apply)

    def pairings(self, lefts: Sequence[Patch], rights: Sequence[Patch]) -> Array | None:
        """Re⟨a, O b⟩ as (left, right), if O spreads over the coils once and sums them once."""
        steps = self._patch_steps or []
        ends = [
            at
            for at, each in enumerate(steps)
            if isinstance(each, WeightStep) and each.stage.axis is not None
        ]
        if len(ends) != 2 or (couplings := _couplings(steps[ends[0] : ends[1] + 1])) is None:
            return None
        for step in steps[: ends[0]]:
            rights = [step.apply(each, False) for each in rights]
        for step in steps[: ends[1] : -1]:
            lefts = [step.apply(each, True) for each in lefts]
        return pairings(couplings, lefts, rights)

    def _apply(self, data: Array) -> Array:
        return self._run(data, False)

    def _apply_transpose(self, data: Array) -> Array:
        return self._run(data, True)

    def _sparse(self, max_bytes: float) -> Sparse:
        return self.operator.to_sparse(max_bytes)


def _couplings(steps: list[Step]) -> list[Coupling] | None:
    """Of steps from (slice, y, x) over the coils and back."""
    (maps, *middle, weights), matrices = (each.stage.linear for each in steps), steps[1:-1]
    if (
        any(each.stage.conjugate is not None for each in steps)
        or maps.ndim != 4
        or weights.ndim != 4
    ):
        return None
    along_x, others = np.eye(maps.shape[3]), []
    for step, matrix in zip(matrices, middle, strict=True):
        axis = step.stage.axis
        if (
            not isinstance(step, MatrixStep)
            or axis == 1
            or max(step.lines[axis == 2 :], default=1) > 1
        ):
            return None
        if axis == 3:
            along_x = matrix @ along_x
        else:
            others.append(step)
    rows, lone = maps.shape[2], np.zeros(1, int)
    reaching: dict[bytes, list[tuple[int, Patch]]] = {}
    for index in range(len(maps)):
        units = np.eye(rows, dtype=complex).reshape(rows, 1, 1, rows, 1)
        patch = Patch([lone + index, lone, np.arange(rows), lone], units)
        for step in others:
            patch = step.apply(patch, False)
        if len(patch.indices[2]) != weights.shape[2] or patch.indices[0].max(initial=0) >= len(
            weights
        ):
            return None
        reaching.setdefault(patch.indices[0].tobytes(), []).append((index, patch))
    found, factors = [], LowRank()
    for group in filter(lambda each: each[0][1].values.size, reaching.values()):
        sources, targets = np.array([index for index, _ in group]), group[0][1].indices[0]
        block = np.concatenate([patch.values.reshape(rows, -1) for _, patch in group]).T
        left, right = factors.factors(block)
        found.append(
            Coupling(
                Side(
                    targets,
                    lambda at: weights[at].conj(),
                    left.reshape(len(left), len(targets), weights.shape[2]).swapaxes(0, 1),
                ),
                Side(
                    sources,
                    maps.__getitem__,
                    right.reshape(len(right), len(sources), rows).swapaxes(0, 1),
                ),
                [(slice(None), along_x)],
            )
        )
    return found if weights.shape[3] == len(along_x) else None


def _steps_of(operator: Operator) -> Iterator[Step]:
    if isinstance(operator, SensitivityEncoding | BandEncoding):
        yield from _encoding_steps(operator)
        return
    if (stages := operator._stages()) is None:
        raise NotImplementedError(f"{operator.name} has no stages.")
    axes = len(operator.input_space)
    for stage in stages:
        if isinstance(stage, Along):
            yield MatrixStep(stage, axes)
        elif isinstance(stage, Weigh):
            yield WeightStep(stage)
            axes -= stage.axis is not None
        else:
            raise NotImplementedError(f"{operator.name} treats lines by class.")


def _encoding_steps(encoding: SensitivityEncoding | BandEncoding) -> Iterator[Step]:
    space = encoding.output_space
    yield WeightStep(Weigh(space.axis("coil"), encoding.sensitivities), spreads=True)
    if isinstance(encoding, SensitivityEncoding):
        unfold = np.eye(space["y"])[encoding.aliased_rows] * encoding.row_factors
        yield MatrixStep(Along(space.axis("y"), unfold.T), len(space))
        return
    full = Space({**space, "slice": encoding.input_space["slice"], "y": encoding.input_space["y"]})
    layout = BandLayout(
        full, encoding.groups, encoding.shift, encoding.acceleration, encoding.offset
    )
    yield MatrixStep(Along(2, hermitian(layout.unfolds)[layout.band_of]), len(space))
    yield MatrixStep(Along(0, layout.repeat_stage().linear.T), len(space))


def _merged(steps: list[Step]) -> Iterator[Step]:
    """Hold back the matrices that serve all lines, and multiply them, for as long as they commute
    with the steps that follow."""
    held: dict[int, Array] = {}

    def release(axes: list[int]) -> Iterator[Step]:
        for axis in sorted(
            held.keys() & axes, key=lambda at: held[at].shape[0] / held[at].shape[1]
        ):
            matrix = held.pop(axis)
            matrix = matrix * (np.abs(matrix) > ROUNDING * np.abs(matrix).max())
            yield MatrixStep(Along(axis, matrix), 0)

    for step in steps:
        stage = step.stage
        if isinstance(step, WeightStep) or stage.conjugate is not None:
            yield from release(list(held))
            yield step
        elif step.lines:
            axis = step.stage.axis
            varying = [at + (at >= axis) for at, size in enumerate(step.lines) if size > 1]
            yield from release([axis, *varying])
            yield step
        else:
            axis = step.stage.axis
            held[axis] = stage.linear @ held[axis] if axis in held else stage.linear
    yield from release(list(held))
