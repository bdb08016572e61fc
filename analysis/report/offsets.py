"""At which offsets between two voxels the noise is correlated, and how much."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ammust.arrays import Array, divide_or_zero, in_precision_of
from ammust.statistics.moments import Moments
from ammust.statistics.pairs import Pairs

Offset = tuple[int, int, int]
Box = tuple[slice, ...]
_WORKING_PAIRS = 500_000
_SURVEYED_LINES = 5
# So few offsets are cheaper to compute than to survey.
_FEW_OFFSETS = 32


@dataclass(frozen=True, eq=False)
class OffsetCorrelations:
    """The complex correlations among the voxels of `support`, by (slice, y, x) offset.

    Only slices that `together` pairs are searched. `draws` counts the samples behind the moments,
    where those are not exact.
    """

    moments: Moments
    support: Array
    together: Array
    draws: int | None

    @cached_property
    def std(self) -> Array:
        return np.sqrt(self.moments.entries({})[0].real.clip(0)) * self.support

    @cached_property
    def box(self) -> Box:
        return tuple(slice(int(at.min()), int(at.max()) + 1) for at in np.nonzero(self.support))

    def region(self, offset: Offset) -> Box:
        """The voxels of the box whose partner at this offset is in the box too."""
        return tuple(
            slice(side.start + max(0, -step), side.stop - max(0, step))
            for side, step in zip(self.box, offset, strict=True)
        )

    def strengths(self, room: int) -> dict[Offset, float]:
        """The largest correlation at each offset, estimated from a few lines of the image.

        Of an offset and its opposite only one is listed, since they hold the same pairs. Where a
        few offsets along the column are all there is, and fit in `room` pairs, each counts as 1.
        """
        slices, rows, columns = (self._coupled(axis) for axis in range(3))
        slices = _where(slices, (slices[1] >= slices[0]) & self.together[slices])
        columns = _where(columns, columns[1] >= columns[0])
        steps = [np.unique(second - first).tolist() for first, second in (slices, rows, columns)]
        in_column = {(ds, dy): 1.0 for ds in steps[0] for dy in steps[1]}
        along_row = dict.fromkeys(steps[2], 1.0)
        few = min(_FEW_OFFSETS, room // self.support[self.box].size)
        if len(in_column) > few or len(along_row) > 1 or self.draws:
            in_column = self._survey([slices, rows, self._some(2)], (0, 1))
            fullest = self.support.sum(axis=(1, 2)).argmax(keepdims=True)
            found = self._survey([(fullest, fullest), self._some(1), columns], (0, 2))
            along_row = {dx: value for (_, dx), value in found.items()}
        # The readout's filters and those of the phase encoding multiply.
        return {
            (ds, dy, sign * dx): value * share
            for dx, share in along_row.items()
            for (ds, dy), value in in_column.items()
            for sign in (1, -1)
            if (ds, sign * dx, dy) > (0, 0, 0)
        }

    def at(self, offsets: Sequence[Offset]) -> Iterator[tuple[int, int, Sequence[Array]]]:
        """The correlation and any pseudo-correlation over each offset's `region`, in pieces of
        (position in `offsets`, first slice of the piece, the values).

        The offsets differ along y alone, which lets one request serve them all.
        """
        sides = [
            [
                (np.r_[side], np.r_[side] + step)
                for side, step in zip(self.region(o), o, strict=True)
            ]
            for o in offsets
        ]
        first, second = np.concatenate([each[1] for each in sides], axis=1)
        ends = np.cumsum([len(each[1][0]) for each in sides])[:-1]
        for start, parts in self._pieces([sides[0][0], (first, second), sides[0][2]]):
            split = (np.split(part, ends, axis=1) for part in parts)
            for position, values in enumerate(zip(*split, strict=True)):
                yield position, start, values

    def _coupled(self, axis: int) -> Pairs:
        side = self.box[axis]
        table = self.moments.coupled_indices(self.moments.space.dims[axis])[side, side]
        first, second = np.nonzero(table | np.eye(len(table), dtype=bool))
        return first + side.start, second + side.start

    def _some(self, axis: int) -> Pairs:
        """A few lines that are spread evenly over the support's voxels."""
        shares = (np.arange(_SURVEYED_LINES) + 0.5) / _SURVEYED_LINES
        chosen = np.unique(np.quantile(np.nonzero(self.support)[axis], shares, method="nearest"))
        return chosen, chosen

    def _pieces(self, pairs: Sequence[Pairs]) -> Iterator[tuple[int, list[Array]]]:
        count = max(1, _WORKING_PAIRS // (len(pairs[1][0]) * len(pairs[2][0])))
        for start in range(0, len(pairs[0][0]), count):
            first, second = (side[start : start + count] for side in pairs[0])
            piece = [(first, second), *pairs[1:]]
            plain, pseudo = self.moments.entries(
                dict(zip(self.moments.space.dims, piece, strict=True))
            )
            one, other = (self._scales(plain, *side) for side in zip(*piece, strict=True))
            parts = [plain, pseudo] if _has_any(pseudo) else [plain]
            yield start, [each * (one * other) for each in parts]

    def _scales(self, like: Array, slices: Array, rows: Array, columns: Array) -> Array:
        scales = in_precision_of(like, divide_or_zero(1.0, self.std[slices]))
        if len(rows) < len(columns):
            return scales.take(rows, axis=1).take(columns, axis=2)
        return scales.take(columns, axis=2).take(rows, axis=1)

    def _survey(
        self, pairs: Sequence[Pairs], axes: tuple[int, int]
    ) -> dict[tuple[int, int], float]:
        """The strength at each offset along two axes, over all pairs along the third."""
        across = 3 - sum(axes)
        peaks, powers, counts = [], [], []
        for _, parts in self._pieces(pairs):
            # NumPy is slow to reduce a short last axis.
            each = [np.moveaxis(np.abs(part) ** 2, across, 0).copy() for part in parts]
            squares = reduce(np.maximum, each)
            peaks.append(squares.max(axis=0))
            if self.draws:
                powers.append(each[0].sum(axis=0))
                counts.append(np.count_nonzero(squares, axis=0))
        one, other = (pairs[axis][1] - pairs[axis][0] for axis in axes)
        (ones, one), (others, other) = (np.unique(v, return_inverse=True) for v in (one, other))
        peak, power, count = np.zeros((3, len(ones), len(others)))
        places = (one[:, np.newaxis] * len(others) + other).ravel()
        np.maximum.at(peak.ravel(), places, np.concatenate(peaks, dtype=float).ravel())
        if self.draws:
            # The largest of many sampled values is chance, so their power above chance is taken.
            np.add.at(power, np.ix_(one, other), np.concatenate(powers))
            np.add.at(count, np.ix_(one, other), np.concatenate(counts))
            chance = (1.2 + 4 / np.sqrt(count.clip(1))) / self.draws
            peak *= divide_or_zero(power, count) > chance
        return {
            (int(ones[a]), int(others[b])): min(1.0, float(np.sqrt(peak[a, b])))
            for a, b in zip(*np.nonzero(peak), strict=True)
        }


def _where(pairs: Pairs, chosen: Array) -> Pairs:
    return pairs[0][chosen], pairs[1][chosen]


def _has_any(values: Array) -> bool:
    """Quick for the pseudo-covariance of circular noise, which is one zero, repeated."""
    return bool(values.any() if any(values.strides) else values.flat[0])
