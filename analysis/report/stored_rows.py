"""Every voxel's induced magnitude correlations, in a form that fits in a page.

Smoothing spreads each correlation over thousands of voxels. So the page holds the covariance from
before the smoothing, which has few offsets, and works out a voxel's row when it is clicked:
K Σ Kᵀ e, and from that the magnitudes' correlation. scripts/induced.js mirrors `StoredRows.row`.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from math import prod
from typing import Any

import numpy as np

from ammust import GaussianSmoothing, Space
from ammust.arrays import Array, divide_or_zero, multiply_axis
from ammust.statistics.magnitude import MagnitudeMoments
from ammust.statistics.moments import Moments
from ammust.threads import parallel_map
from analysis.noise.estimated import EstimatedNoise, region
from analysis.noise.noisy_series import NoisySeries
from analysis.report.offsets import Offset, OffsetCorrelations
from analysis.report.packing import packed, packed_codes, quantised

_STEP = 1 / 250
_FINE_STEP = 1 / 1000
_KERNEL_STEP = 1 / 30_000
_WEAKEST = 0.003
# What bounds the viewer's time, memory and size.
_MOST_PAIRS = 12_000_000
_MOST_OFFSETS = 600
_MOST_COLUMN_OFFSETS = 12
_MOST_SAMPLED_COLUMN_OFFSETS = 3
_MOST_CHARACTERS, _MOST_ESTIMATED_CHARACTERS = 14_000_000, 6_000_000


def excited_together(noisy: NoisySeries) -> Array:
    together = np.eye(len(noisy.mask), dtype=bool)
    for group in noisy.distant.groups if noisy.distant else ():
        together[np.ix_(group, group)] = True
    return together


@dataclass(frozen=True, eq=False)
class Band:
    """The correlation of each voxel from `start` on with the one at `offset` from it.

    `codes` has its real and imaginary part, then those of the pseudo-correlation if there is any.
    """

    offset: Offset
    start: tuple[int, ...]
    codes: Array

    def at(self, voxels: Array) -> Array:
        """Both complex correlations of (voxel, 3) indices; zero outside the band."""
        local = voxels - self.start
        inside = ((local >= 0) & (local < self.codes.shape[1:])).all(axis=1)
        parts = np.zeros((4, len(voxels)))
        parts[: len(self.codes), inside] = self.codes[:, *local[inside].T] * _STEP
        return parts[::2] + 1j * parts[1::2]


class StoredRows:
    """`left_out` is about the largest correlation at any offset that did not fit."""

    def __init__(self, noisy: NoisySeries, whole: Moments) -> None:
        self.mask = noisy.mask & (whole.variance().values > 0)
        self.draws = noisy.noise.draws
        moments, self._kernels = _before_smoothing(noisy, whole)
        together = moments.coupled_indices("slice")
        if together.all():
            together = excited_together(noisy)
        support = _smoothed([each.T for each in self._kernels], self.mask.astype(float)) > 0
        source = OffsetCorrelations(moments, support, together, self.draws)
        self._bands: list[Band] = []
        self._packed_bands: list[dict[str, Any]] = []
        self.left_out = 0.0
        if self.mask.any():
            self._store(source)
        unit = source.std.max() or 1.0
        self._std = _log_codes(source.std / unit)
        std = np.sqrt(whole.variance().values[self.mask])
        self._final_std = _log_codes(std / unit)
        self._terms = _magnitude_terms(whole, noisy.mean, self.mask)

    def _store(self, source: OffsetCorrelations) -> None:
        strengths = {(0, 0, 0): np.inf} | source.strengths(_MOST_PAIRS)
        ranked = sorted(strengths, key=strengths.__getitem__, reverse=True)
        most = _MOST_SAMPLED_COLUMN_OFFSETS if self.draws else _MOST_COLUMN_OFFSETS
        by_column: dict[tuple[int, int], list[Offset]] = defaultdict(list)
        pairs = 0
        for offset in ranked[:_MOST_OFFSETS]:
            column = offset[::2]
            fits = (
                not column[1] or column in by_column or sum(dx != 0 for _, dx in by_column) < most
            )
            if fits and strengths[offset] >= _WEAKEST and pairs < _MOST_PAIRS:
                by_column[column].append(offset)
                pairs += prod(side.stop - side.start for side in source.region(offset))
        bands = list(chain(*parallel_map(partial(_bands, source), list(by_column.values()))))
        for band in bands[1:]:
            strengths[band.offset] = float(np.abs(band.codes).max()) * _STEP
        characters = 0
        bands.sort(key=lambda band: -strengths[band.offset])
        records = parallel_map(lambda band: packed_codes(band.codes, _STEP), bands)
        for band, record in zip(bands, records, strict=True):
            if (characters := characters + len(record["packed"])) > _MOST_CHARACTERS:
                break
            del strengths[band.offset]
            if band.codes.any():
                self._bands.append(band)
                self._packed_bands.append(
                    {"offset": band.offset, "start": band.start, "values": record}
                )
        self.left_out = max(strengths.values(), default=0.0)

    def for_page(self) -> dict[str, Any]:
        return {
            "bands": self._packed_bands,
            "kernels": [packed(each, _KERNEL_STEP) for each in self._kernels],
            "logStd": packed_codes(self._std, _FINE_STEP),
            "logFinalStd": packed_codes(self._final_std, _FINE_STEP),
            "terms": packed_codes(self._terms, _FINE_STEP),
        }

    def row(self, index: tuple[int, ...]) -> Array:
        """The correlations that the page shows for the object's voxel at (slice, y, x)."""
        shape, std = self.mask.shape, np.exp(self._std * _FINE_STEP)
        spread = (kernel[at] for kernel, at in zip(self._kernels, index, strict=True))
        weights = reduce(np.multiply.outer, spread) * std
        sources, rows = np.argwhere(weights), np.zeros((2, *shape), complex)
        for band in self._bands:
            for sign in (1, -1) if any(band.offset) else (1,):
                targets = sources + sign * np.array(band.offset)
                inside = ((targets >= 0) & (targets < shape)).all(axis=1)
                values = band.at((sources if sign > 0 else targets)[inside])
                values[0].imag *= sign
                rows[:, *targets[inside].T] += values * weights[*sources[inside].T]
        own = int(self.mask.ravel()[: np.ravel_multi_index(index, shape)].sum())
        final, terms = np.exp(self._final_std * _FINE_STEP), self._terms * _FINE_STEP
        plain, pseudo = (
            _smoothed(self._kernels, each * std)[self.mask] / (final * final[own]) for each in rows
        )
        slope, twist = terms[[0, 3]] + 1j * terms[[1, 4]]
        unused = np.zeros(len(final))
        moments = MagnitudeMoments(unused, unused, slope, terms[2], twist, terms[5])
        result = np.zeros(shape)
        result[self.mask] = moments.at(own).covariance_with(moments, plain, pseudo).clip(-1, 1)
        result[index] = 1
        return result


class EstimatedRows(StoredRows):
    """An estimate has the page's form already, with real bands in units of correlation."""

    def __init__(self, noisy: NoisySeries, noise: EstimatedNoise) -> None:
        self.mask, self.draws, self._kernels = (
            noisy.mask & (noise.variance > 0),
            None,
            noise.spreading,
        )
        shape, count = self.mask.shape, int(self.mask.sum())
        self._std, self._final_std = np.zeros(shape, np.int16), np.zeros(count, np.int16)
        self._terms = quantised(np.outer([2**0.5, 0, 0, 0, 0, 0], np.ones(count)), _FINE_STEP)
        self._bands, self._packed_bands, self.left_out, characters = [], [], 0.0, 0
        bands = [((0, 0, 0), np.ones(shape)), *noise.bands()]
        for offset, values in sorted(bands, key=lambda each: -float(np.abs(each[1]).sum())):
            if characters > _MOST_ESTIMATED_CHARACTERS:
                self.left_out = max(self.left_out, float(np.abs(values).max(initial=0)))
            elif values.any():
                start = tuple(side.start for side in region(offset, shape))
                self._bands.append(band := Band(offset, start, quantised(values[None], _STEP)))
                record = packed_codes(band.codes, _STEP)
                self._packed_bands.append({"offset": offset, "start": start, "values": record})
                characters += len(record["packed"])


def _before_smoothing(noisy: NoisySeries, whole: Moments) -> tuple[Moments, list[Array]]:
    """The moments to store, and the matrix along each axis that makes the run's own of them."""
    space, noise = noisy.space, noisy.noise
    kernels = [np.eye(size) for size in space.shape]
    if noise.draws or not (split := noise.unsmoothed()):
        return whole, kernels
    unsmoothed, smoother = split
    for dim, width in smoother.fwhm.items():
        along = GaussianSmoothing(Space({dim: space[dim]}), {dim: width}, smoother.preserve)
        kernels[space.axis(dim)] = along.apply(np.eye(space[dim])).real.T
    return unsmoothed, kernels


def _smoothed(kernels: list[Array], volume: Array) -> Array:
    for axis, kernel in enumerate(kernels if volume.any() else ()):
        if np.count_nonzero(kernel) > len(kernel):
            volume = multiply_axis(kernel, volume, axis)
    return volume


def _bands(source: OffsetCorrelations, offsets: list[Offset]) -> list[Band]:
    regions = [source.region(offset) for offset in offsets]
    codes = [np.zeros((2, *source.support[region].shape), np.int16) for region in regions]
    for position, start, values in source.at(offsets):
        if len(codes[position]) < 2 * len(values):
            codes[position] = np.concatenate([codes[position], np.zeros_like(codes[position])])
        for part, each in enumerate(values):
            piece = codes[position][2 * part : 2 * part + 2, start : start + len(each)]
            piece[:] = quantised(np.stack([each.real, each.imag]), _STEP)
    return [
        Band(offset, tuple(side.start for side in region), each if each[2:].any() else each[:2])
        for offset, region, each in zip(offsets, regions, codes, strict=True)
    ]


def _log_codes(values: Array) -> Array:
    return quantised(np.log(values.clip(1e-14)), _FINE_STEP)


def _magnitude_terms(moments: Moments, mean: Array, mask: Array) -> Array:
    """Each voxel's slope, bend, twist and remainder, for turning correlations into correlations."""
    variance, pseudo = (each[mask] for each in moments.entries({}))
    std = np.sqrt(variance.real)
    unit = MagnitudeMoments.of(
        mean[mask] / std, np.ones(len(std)), pseudo / std**2 if pseudo.any() else None
    )
    terms = np.stack(
        [unit.slope.real, unit.slope.imag, unit.bend, unit.twist.real, unit.twist.imag]
    )
    scaled = divide_or_zero(terms, np.sqrt(unit.variance.clip(0)))
    return quantised(np.vstack([scaled, unit.remainder * unit.variance]), _FINE_STEP)
