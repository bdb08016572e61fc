"""Each voxel's thermal variance, and a signed map of correlation for each alias offset."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import scipy
from scipy import ndimage

from ammust.arrays import Array, divide_or_zero
from ammust.threads import parallel_map
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.search import Alias
from analysis.noise.estimation.spectra import FastFluctuations

# Slow signal that two voxels share biases their covariance by this share of its step from the low
# band to the others.
_SLOW_BIAS = 0.38


@dataclass(frozen=True)
class _Cluster:
    """Adjacent row offsets of one alias, and those `beside` them, which hold physiology alone."""

    slices: int
    rows: tuple[int, ...]
    main: int
    beside: tuple[int, ...]


def smoothing_width(neighbours: Neighbours) -> float:
    """The usual Gaussian σ of the maps' smoothing, in voxels."""
    return max(1.0, 0.6 * math.sqrt(neighbours.fwhm(0) * neighbours.fwhm(2)))


def _clusters(aliases: tuple[Alias, ...], rows: int, neighbours: Neighbours) -> list[_Cluster]:
    """An alias between two rows, or a blurred one, spreads further than the search can see."""
    clusters, extra, own = [], max(2, neighbours.reach(2) + 1), neighbours.reach(2) + 1
    for lag, found in groupby(
        sorted(aliases, key=lambda each: each.slices), lambda each: each.slices
    ):
        strengths = {each.rows % rows: each.rms for each in found}
        nearest = {}
        for row in range(rows) if lag else range(own + 1, rows // 2 + 1):
            gaps = {at: abs((row - at + rows // 2) % rows - rows // 2) for at in strengths}
            if near := [at for at, gap in gaps.items() if gap <= extra]:
                nearest[row] = max(near, key=strengths.__getitem__)
        for row, peak in nearest.items():
            while nearest.get(peak, peak) != peak:
                peak = nearest[row] = nearest[peak]
        for main in sorted(set(nearest.values()) & set(nearest)):
            beside = [(main + side * (extra + step)) % rows for side in (-1, 1) for step in (1, 2)]
            free = [
                row
                for row in beside
                if (lag or min(row, rows - row) > own)
                and (row if lag else min(row, rows - row)) not in nearest
            ]
            clusters.append(
                _Cluster(
                    lag, tuple(row for row in nearest if nearest[row] == main), main, tuple(free)
                )
            )
    return clusters


def estimate_maps(
    fast: FastFluctuations, neighbours: Neighbours, aliases: tuple[Alias, ...]
) -> tuple[Array, dict[tuple[int, int], Array], float, float]:
    """The variance, the maps by (slices, rows), the usual total over thermal variance, and the
    number of independent voxels that a map averages.

    A map has each voxel's correlation with the one at that offset, where both lie in the object.
    """
    shape, rows = fast.mask.shape, fast.mask.shape[2]
    clusters, start = _clusters(aliases, rows, neighbours), fast.middle.start
    # Two independent halves show how much of a map is noise.
    parts = fast.low, slice(start, None, 2), slice(start + 1, None, 2)
    worth = np.array([fast.worth[each].sum() for each in parts], np.float32)
    powers = np.zeros((3, *shape), np.float32)
    # For each cluster: the mean and the halves' difference at each row; the slow excess; beside.
    sums = [
        np.zeros((2 * len(each.rows) + 2, shape[0], shape[1] - each.slices, rows), np.float32)
        for each in clusters
    ]

    def measure(index: int) -> None:
        values = fast.column(index)
        powers[:, index] = [
            fast.power(values, band) for band in (fast.middle, fast.high, slice(None))
        ]
        if not (clusters and fast.mask[index].any()):
            return
        pieces, own = [np.ascontiguousarray(values[..., each]) for each in parts], np.arange(rows)
        for lag, group in groupby(zip(clusters, sums, strict=True), lambda each: each[0].slices):
            grams = [each[: len(each) - lag] @ each[lag:].mT for each in pieces]
            for cluster, total in group:
                wanted, count = np.array(cluster.rows + cluster.beside), len(cluster.rows)
                low, first, second = (
                    each[:, own, (wanted[:, None] + own) % rows].swapaxes(0, 1) for each in grams
                )
                mean, main = (low + first + second) / worth.sum(), cluster.rows.index(cluster.main)
                total[:count, index] = mean[:count]
                total[count:-2, index] = (first / worth[1] - second / worth[2])[:count]
                total[-2, index] = low[main] / worth[0] - (first + second)[main] / worth[1:].sum()
                total[-1, index] = mean[count:].sum(axis=0) / max(len(cluster.beside), 1)

    parallel_map(measure, range(shape[0]))
    width = smoothing_width(neighbours)
    variance = _variance(powers, fast.mask, neighbours.rest, width)
    # A vessel's pulsation would drown the thermal part of its pairs.
    trust = fast.mask / np.maximum(
        1, divide_or_zero(powers[2], 2 * _typical(powers[2], variance, fast.mask) * variance)
    )
    halves = float(divide_or_zero(1.0, worth.sum() * (1 / worth[1] + 1 / worth[2])))
    # The low band is in neither half, and physiology makes it noisier than they are.
    fast_part = (
        powers[0] * fast.worth[fast.middle].sum() + powers[1] * fast.worth[fast.high].sum()
    ) / worth[1:].sum()
    slow = (np.mean(divide_or_zero(powers[2], fast_part)[fast.mask]) - 1) * worth.sum() / worth[0]
    halves *= 1 + float(worth[0] / worth.sum() * (max(1 + slow, 1) ** 2 - 1))

    def of_cluster(at: int) -> tuple[dict[tuple[int, int], Array], float]:
        return _maps_of(
            clusters[at],
            sums[at],
            variance,
            trust.astype(np.float32),
            width,
            halves,
            neighbours.reach(0),
        )

    found = parallel_map(of_cluster, range(len(clusters)))
    maps = {key: each for own, _ in found for key, each in own.items()}
    window = 1 / np.mean([1 / each for _, each in found] or [0.1])
    return variance, maps, _typical(powers[2], variance, fast.mask), float(window)


def _typical(power: Array, variance: Array, mask: Array) -> float:
    return max(1.0, float(np.median(divide_or_zero(power, variance)[mask])))


def smoothed(values: Array, weights: Array, width: float) -> Array:
    """Within slices, as a weighted mean."""

    def blurred(each: Array) -> Array:
        return ndimage.gaussian_filter(
            each.astype(np.float32), width, truncate=3, mode="constant", axes=(-3, -1)
        )

    return divide_or_zero(blurred(values * weights), blurred(weights)).astype(np.float32)


def _variance(powers: Array, mask: Array, rest: float, width: float) -> Array:
    middle, high, _ = powers
    result = np.zeros(mask.shape, np.float32)
    for part in mask, ~mask & (high > 0):
        level = smoothed(high, part, width)
        # Single voxels far above their surroundings are vessels, and not the coils' doing.
        weights = part / np.maximum(1, divide_or_zero(high, 2 * level)) ** 2
        level, drop = smoothed(high, weights, width), smoothed(middle - high, weights, 1.5 * width)
        result[part] = np.maximum(level - rest * drop, 0.2 * level)[part]
    return result


def _maps_of(
    cluster: _Cluster,
    sums: Array,
    variance: Array,
    trust: Array,
    width: float,
    halves: float,
    reach: int,
) -> tuple[dict[tuple[int, int], Array], float]:
    """`halves` turns the variance of the halves' difference into that of the mean."""
    lag, count, main = cluster.slices, len(cluster.rows), cluster.rows.index(cluster.main)

    def both(values: Array, row: int) -> Array:
        return values[:, : values.shape[1] - lag] * np.roll(values[:, lag:], -row, axis=2)

    weights = np.stack([both(trust, row) for row in cluster.rows])
    scales = np.stack([np.sqrt(both(variance, row)) for row in cluster.rows])
    valid = weights[main] > 0
    if valid.sum() < 2:
        return {}, 1.0
    raw = divide_or_zero(sums[:-2].reshape(2, *scales.shape), scales)
    blend = _best_blend(raw[0, main], raw[1, main] * halves**0.5, weights[main], width)
    maps, noise = np.sum([share * smoothed(raw, weights, each) for each, share in blend.items()], 0)
    window = float(
        divide_or_zero(np.mean(raw[1, main][valid] ** 2), np.mean(noise[main][valid] ** 2))
    )
    slow, beside = smoothed(divide_or_zero(sums[-2:], scales[main]), weights[main], width)
    # Physiology beside the alias is on it too, but only where it fills an area.
    beside = ndimage.median_filter(beside, (3, 1, 3))
    profile = (
        maps[:, valid]
        @ maps[main, valid]
        / max(float(maps[main, valid] @ maps[main, valid]), 1e-30)
    )
    maps -= (
        _standing_out(beside, valid)
        + _SLOW_BIAS * _standing_out(slow, valid) * profile.clip(0, 1)[:, None, None, None]
    )
    # Wiener's filter across the rows, whose maps are largely one pattern at different sizes. It
    # leaves the broad part alone, which decides the sums over regions.
    broad, broad_noise = smoothed(np.stack([maps, noise]), weights, 2.5 * width)
    maps, noise = maps - broad, noise - broad_noise
    total, error = (
        each[:, valid].astype(float) @ each[:, valid].T / valid.sum() for each in (maps, noise)
    )
    sizes, axes = np.linalg.eigh(total - halves * error)
    signal = (axes * sizes.clip(0)) @ axes.T
    gains = signal @ np.linalg.inv(
        signal + halves * (error + 0.05 * np.diag(np.diag(error))) + 1e-12 * np.eye(count)
    )
    filtered, stray = (
        wide + np.tensordot(gains.astype(np.float32), each, 1)
        for wide, each in ((broad, maps), (broad_noise, noise))
    )
    # Smoothing flattens a map. Regions feel about half of what single voxels do.
    values, draw = raw[:, main, valid] * np.sqrt(weights[main, valid])
    kept = (
        filtered[main, valid] * np.sqrt(weights[main, valid]) @ values
        - halves * stray[main, valid] * np.sqrt(weights[main, valid]) @ draw
    )
    filtered = (
        (
            filtered
            * np.clip(divide_or_zero(values @ values - halves * draw @ draw, kept), 1, 1.2) ** 0.5
        )
        .clip(-1, 1)
        .astype(np.float32)
    )
    # The kernel along the readout averages a map, which must not fade towards the edge.
    filtered *= ndimage.maximum_filter1d(weights > 0, 2 * reach + 1, axis=1)
    return {
        (lag, row): each
        for row, each in zip(cluster.rows, filtered, strict=True)
        if np.sqrt(np.mean(each[valid] ** 2)) > 0.004
    }, max(window, 1.0)


def _best_blend(values: Array, noise: Array, weights: Array, width: float) -> dict[float, float]:
    """The mix of smoothing widths with the least expected error. Real maps can be rough, and weak
    ones need wide smoothing. `noise` is another draw of the noise in `values`."""
    widths, valid = [width * each for each in (0.45, 0.8, 1.4, 2.5)], weights > 0
    tried = np.array(
        [smoothed(np.stack([values, noise]), weights, each)[:, valid] for each in widths], float
    )
    roots = np.sqrt(weights[valid])
    maps, noises = tried.swapaxes(0, 1) * roots
    products = maps @ maps.T
    lower = np.linalg.cholesky(products + (1e-6 * np.trace(products) + 1e-30) * np.eye(len(widths)))
    agreement = maps @ (values[valid] * roots) - noises @ (noise[valid] * roots)
    shares = scipy.optimize.nnls(lower.T, np.linalg.solve(lower, agreement))[0]
    shares = shares * (shares > 0.05 * shares.sum())
    return {
        each: float(share / shares.sum())
        for each, share in zip(widths, shares, strict=True)
        if share
    } or {widths[-1]: 1.0}


def _standing_out(values: Array, valid: Array) -> Array:
    """A map of physiology, without the part that is its own noise."""
    level = float(np.median(values[valid]))
    scatter = 1.48 * float(np.median(np.abs(values[valid] - level)))
    return level + (values - level) * (divide_or_zero(np.abs(values - level), scatter) - 3).clip(
        0, 1
    )
