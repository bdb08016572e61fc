"""A reconstructed series that need not fit in memory."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from ammust import Space
from ammust.arrays import Array
from analysis.timeseries.scratch import scratch_for

FEWEST_FRAMES_TO_CORRELATE = 4
_BLOCK_BYTES = 4_000_000
_CACHED_VALUES = 200_000


class Series(Protocol):
    frames: int

    def blocks(self) -> Iterator[Array]:
        """All frames in order, a few at a time, as complex (time, slice, y, x)."""


def with_signal(series: Series, empty: Sequence[int]) -> Iterator[Array]:
    done = 0
    for block in series.blocks():
        counts = ~np.isin(done + np.arange(len(block)), empty)
        done += len(block)
        if counts.any():
            yield block if counts.all() else block[counts]


def in_groups(blocks: Iterator[Array], fewest: int) -> Iterator[Array]:
    """Blocks joined until they have `fewest` frames."""
    for first in blocks:
        others = list(islice(blocks, (fewest - 1) // len(first)))
        yield np.concatenate([first, *others]) if others else first


def cached_parts(flat: Array) -> Iterator[slice]:
    """Runs of the voxels of (frame, voxel), few enough to stay in the cache through many steps."""
    step = max(1, _CACHED_VALUES // len(flat))
    return (slice(start, start + step) for start in range(0, flat.shape[1], step))


def frames_per_block(space: Space) -> int:
    return max(1, _BLOCK_BYTES // (8 * space.size))


class SpooledSeries:
    """Frames with their mean and the spread of their magnitude, in a file unless they are few.

    `empty` frames are kept, and stay out of those figures. `energies` are sums of squares.
    `stored_as` is a smaller type that holds all values exactly, if there is one.
    """

    def __init__(
        self,
        space: Space,
        dtype: type = np.complex64,
        empty: Sequence[int] = (),
        stored_as: DTypeLike | None = None,
        expected_frames: int | None = None,
    ) -> None:
        self.stored_as = np.dtype(dtype if stored_as is None else stored_as)
        self.space, self.frames, self._dtype = space, 0, np.dtype(dtype)
        size = expected_frames and expected_frames * space.size * self.stored_as.itemsize
        self._scratch, self.energies = scratch_for(size), list[float]()
        self.leave_out(empty)

    def leave_out(self, empty: Sequence[int]) -> None:
        self.empty, self._counted = tuple(empty), 0
        self._total = np.zeros(self.space.shape, np.result_type(self._dtype, float))
        self._first, self._change, self._squares = np.zeros((3, *self.space.shape))
        for block in with_signal(self, empty):
            self._count(block)

    def append(self, block: Array) -> None:
        block = np.ascontiguousarray(block, self._dtype)
        stored = block.astype(self.stored_as, copy=False)
        self._scratch.write(self.frames * stored[0].nbytes, stored)
        counts = ~np.isin(self.frames + np.arange(len(block)), self.empty)
        self.frames += len(block)
        self.energies += np.vecdot(*[block.reshape(len(block), -1)] * 2).real.tolist()
        if counts.any():
            self._count(block if counts.all() else block[counts])

    def _count(self, block: Array) -> None:
        if not self._counted:
            self._first = np.abs(block[0]) if np.iscomplexobj(block) else block[0].copy()
        flat, first = block.reshape(len(block), -1), self._first.ravel()
        for part in cached_parts(flat):
            values = flat[:, part]
            magnitudes = np.abs(values) if np.iscomplexobj(block) else values
            change = magnitudes - first[part]
            self._total.ravel()[part] += values.sum(axis=0, dtype=self._total.dtype)
            self._change.ravel()[part] += change.sum(axis=0)
            wide = change.astype(float)
            self._squares.ravel()[part] += np.einsum("tv,tv->v", wide, wide)
        self._counted += len(block)

    def blocks(self, fewest: int = 1) -> Iterator[Array]:
        step = max(frames_per_block(self.space), fewest)
        for start in range(0, self.frames, step):
            yield self.read(start, min(step, self.frames - start))

    def read(self, start: int, count: int) -> Array:
        at = start * self.stored_as.itemsize * self.space.size
        stored = self._scratch.read(at, (count, *self.space.shape), self.stored_as)
        return stored.astype(self._dtype, copy=False)

    @property
    def mean(self) -> Array:
        return self._total / self._counted

    @property
    def mean_magnitude(self) -> Array:
        return self._first + self._change / self._counted

    @property
    def magnitude_std(self) -> Array:
        spread = self._squares - self._change**2 / self._counted
        return np.sqrt(spread.clip(0) / max(self._counted - 1, 1))
