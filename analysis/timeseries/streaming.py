"""Running a chain's spatial part on a series that need not fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

import ammust as am
from ammust import Operator, Space
from ammust.arrays import Array
from ammust.threads import parallel_map
from analysis.timeseries.chains import (
    acts_along_time,
    apply_in_pairs,
    frame_space,
    on_one_frame,
    on_space,
)
from analysis.timeseries.scratch import Scratch
from analysis.timeseries.series import Series, frames_per_block
from analysis.timeseries.transposed import TransposedSeries
from analysis.timeseries.voxels import magnitudes

# Enough for two threads to resample two frames each.
_FRAMES_AT_A_TIME = 4


class SeriesAfter:
    """The magnitudes of a series after `steps`, which run at first use and only once.

    The steps drop frames, correct slice timing, or act within frames, in that order.
    """

    def __init__(self, series: Series, steps: Sequence[Operator]) -> None:
        self._series = series
        self._steps = steps
        self.frames = steps[-1].output_space["time"] if steps else series.frames

    def blocks(self) -> Iterator[Array]:
        if all(isinstance(each, am.Sampling) for each in self._steps):
            return self._computed(fewest=1)
        return self._from_store()

    def _computed(self, fewest: int) -> Iterator[Array]:
        blocks = magnitudes(self._series, fewest)
        for is_timing, steps in groupby(self._steps, _is_timing):
            if is_timing:
                blocks = _slice_by_slice(blocks, list(steps))
                continue
            for step in steps:
                blocks = _frame_by_frame(blocks, step)
        return blocks

    @cached_property
    def _voxels(self) -> Array:
        """Those that are stored: the last step leaves the others zero."""
        last = self._steps[-1]
        if isinstance(last, am.Resampling) and last.support is not None:
            return np.flatnonzero(last.support)
        if isinstance(last, am.PerFrame) and isinstance(last.operator, am.Diagonal):
            return np.flatnonzero(np.broadcast_to(last.operator.weights, self._space.shape))
        return np.arange(self._space.size)

    @property
    def _space(self) -> Space:
        return frame_space(self._steps[-1].output_space)

    @cached_property
    def _store(self) -> Scratch:
        scratch = Scratch()
        done = 0
        for block in self._computed(_FRAMES_AT_A_TIME):
            values = block.reshape(len(block), -1).take(self._voxels, axis=1).astype(np.float32)
            scratch.write(done, values)
            done += values.nbytes
        return scratch

    def _from_store(self) -> Iterator[Array]:
        space = self._space
        count = len(self._voxels)
        step = frames_per_block(space)
        for start in range(0, self.frames, step):
            frames = min(step, self.frames - start)
            values = self._store.read(4 * count * start, (frames, count), np.float32)
            if count < space.size:
                volumes = np.zeros((frames, space.size), np.float32)
                volumes[:, self._voxels] = values
                values = volumes
            yield values.reshape(frames, *space.shape)


def _is_timing(step: Operator) -> bool:
    return acts_along_time(step) and not isinstance(step, am.Sampling)


def _frame_by_frame(blocks: Iterable[Array], step: Operator) -> Iterator[Array]:
    within = None if acts_along_time(step) else on_one_frame(step)
    done = 0
    for block in blocks:
        numbers = done + np.arange(len(block))
        done += len(block)
        if isinstance(within, am.Resampling):
            yield _resampled(within, block, numbers)
        elif within is not None:
            yield apply_in_pairs(within, block)
        elif isinstance(step, am.Sampling):
            is_kept = np.isin(numbers, step.indices)
            if is_kept.any():
                yield block if is_kept.all() else block[is_kept]


def _resampled(step: am.Resampling, block: Array, numbers: Array) -> Array:
    frames = list(zip(np.asarray(block, np.float32), numbers, strict=True))
    return np.array(parallel_map(lambda each: step.of_frame(*each), frames))


def _slice_by_slice(blocks: Iterable[Array], steps: Sequence[Operator]) -> Iterator[Array]:
    """Interpolation in time leaves a constant as it is, so only the changes pass through it."""
    frames, slices, *plane = steps[0].input_space.shape
    transposed = TransposedSeries(frames, [tuple(plane)] * slices)
    transposed.fill(blocks, lambda block: block.swapaxes(0, 1))
    for index in range(slices):
        values = transposed.read(index).reshape(frames, -1)
        changes = (values - values[0]).T
        varies = changes.any(axis=1)
        operator = am.Composition([_for_one_slice(step, index) for step in steps])
        moved = apply_in_pairs(operator, changes[varies, None])[:, 0]
        values[:, varies] = values[0, varies] + moved.T
        transposed.write(index, values)
    for start in range(0, frames, _FRAMES_AT_A_TIME):
        count = min(_FRAMES_AT_A_TIME, frames - start)
        yield np.stack([transposed.read(index, count, start) for index in range(slices)], axis=1)


def _for_one_slice(step: Operator, index: int) -> Operator:
    space = Space(slice=1, time=step.input_space["time"])
    if isinstance(step, am.SliceTiming):
        return am.SliceTiming(space, step.delays[[index]])
    return on_space(step, space)
