"""The pairs of voxels at and around each alias's offset, and their covariances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from ammust.lazy import ndimage
from ammust.threads import parallel_map
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.spectra import FastFluctuations
from analysis.noise.estimation.variance import band_powers


@dataclass(frozen=True)
class AliasPairs:
    """The adjacent row offsets of one alias, `lag` slices on; `main` is the index of the nearest.

    `control` has as many offsets nearby, where only chance and physiology correlate voxels. Where
    there is no room, it repeats `rows`, and stands for those pairs at mismatched frequencies.
    `box` bounds the pairs' first voxels, as (readout, slice, phase).
    """

    lag: int
    rows: tuple[int, ...]
    main: int
    control: tuple[int, ...]
    box: tuple[slice, ...]

    def products(self, volume: Array, rows: Sequence[int]) -> Array:
        """Of each voxel of the box with its partner, as (row, ...); 0 outside the image."""
        columns, slices, own = self.box
        later = volume[columns, slices.start + self.lag : slices.stop + self.lag]
        places = np.array(rows)[:, None] + np.arange(own.start, own.stop)
        partners = later.take(places, axis=2, mode="clip")
        partners *= (places >= 0) & (places < volume.shape[2])
        return volume[self.box] * np.moveaxis(partners, 2, 0)


@dataclass(frozen=True, eq=False)
class PairCovariances:
    """Over the box, with one volume for each row in `alias` and in `control`. `slow` is the step
    from the low band to the others, at the main row."""

    alias: Array
    control: Array
    slow: Array


def alias_pairs(
    aliases: Sequence[tuple[int, float]], mask: Array, neighbours: Neighbours
) -> list[AliasPairs]:
    """An alias between two rows, or a blurred one, spreads further than the search can see."""
    lobe = neighbours.reach(2) + 1
    spread = max(2, lobe) + 0.5
    found = []
    for lag, position in aliases:
        positions = np.array([each for other, each in aliases if other == lag])
        offsets = np.arange(1 - mask.shape[2] if lag else lobe + 1, mask.shape[2])
        distances = np.abs(offsets[:, None] - positions)
        is_near = distances.min(axis=1) <= spread
        rows = offsets[is_near & (positions[distances.argmin(axis=1)] == position)]
        if not len(rows):
            continue
        whole = np.s_[0 : len(mask), 0 : mask.shape[1] - lag, 0 : mask.shape[2]]
        main = int(np.abs(rows - position).argmin())
        is_paired = AliasPairs(lag, (), 0, (), whole).products(mask, rows.tolist())
        if is_paired[main].sum() < 2:
            continue
        # The maps reach as far beyond the object as the kernel along the readout averages them.
        widened = ndimage.maximum_filter1d(is_paired.any(axis=0), 2 * neighbours.reach(0) + 1, 0)
        [box] = ndimage.find_objects(widened.astype(np.int8))
        control = _control(rows, offsets[~is_near])
        found.append(AliasPairs(lag, tuple(rows.tolist()), main, tuple(control.tolist()), box))
    return found


def _control(rows: Array, free: Array) -> Array:
    """Shorter offsets come first, as they stay within the object. One row is left between."""
    step = (len(rows) + 1) * (-1 if rows[0] > 0 else 1)
    for shifted in (rows + step, rows - step):
        if np.isin(shifted, free).all():
            return shifted
    return rows


def measure_pairs(
    fast: FastFluctuations, aliases: Sequence[AliasPairs]
) -> tuple[Array, list[PairCovariances]]:
    """Every voxel's `band_powers`, and the pairs' covariances, in one pass over the series."""
    powers = np.zeros((4, *fast.mask.shape), np.float32)
    results = []
    for pairs in aliases:
        shape = fast.mask[pairs.box].shape
        alias, control = np.zeros((2, len(pairs.rows), *shape), np.float32)
        results.append(PairCovariances(alias, control, np.zeros(shape, np.float32)))
    in_all, in_low = fast.worth.sum(), fast.worth[fast.low].sum()

    def of_column(index: int) -> None:
        values = fast.column(index)
        powers[:, index] = band_powers(fast, values)
        for pairs, result in zip(aliases, results, strict=True):
            if not pairs.box[0].start <= index < pairs.box[0].stop:
                continue
            if pairs.control == pairs.rows:
                alias = _covariances(values, values, pairs, pairs.rows)
                control = _covariances(values, np.roll(values, 1, axis=-1), pairs, pairs.rows)
            else:
                both = _covariances(values, values, pairs, pairs.rows + pairs.control)
                alias, control = np.split(both, 2)
            low = values[..., fast.low]
            [slow] = _covariances(low, low, pairs, [pairs.rows[pairs.main]])
            at = index - pairs.box[0].start
            result.alias[:, at] = alias / in_all
            result.control[:, at] = control / in_all
            result.slow[at] = slow / in_low - (alias[pairs.main] - slow) / (in_all - in_low)

    parallel_map(of_column, range(len(fast.mask)))
    return powers, results


def _covariances(values: Array, partners: Array, pairs: AliasPairs, rows: Sequence[int]) -> Array:
    """Sums of products within one column, as (row, slice, phase)."""
    _, slices, own = pairs.box
    places = np.array(rows)[:, None] + np.arange(own.start, own.stop)
    is_inside = (places >= 0) & (places < values.shape[1])
    places = places.clip(0, values.shape[1] - 1)
    first, last = places.min(), places.max()
    later = partners[slices.start + pairs.lag : slices.stop + pairs.lag, first : last + 1]
    products = values[slices, own] @ later.mT
    return (products[:, np.arange(places.shape[1]), places - first] * is_inside).swapaxes(0, 1)
