"""Signs in the noise that a series is not as it left the scanner."""

import math
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.spectra import (
    FastFluctuations,
    spread_columns,
    thermal_share,
    unit_length,
)

_SAMPLED_VOXELS = 12_000
_FEWEST_COLUMNS = 6
# In cycles per frame: the top of the spectrum, and the bands that it is compared with.
_TOP = 7 / 16
_BANDS = ((1 / 32, 1 / 16), (1 / 16, 1 / 8), (1 / 8, 1 / 4), (1 / 4, 3 / 8))
# Standard errors of a slice's power, doubled for the dependence of neighbours.
_ERRORS = 2 * 3
# Slice-time correction moves half the slices by a quarter of a frame or more.
_FEWEST_DAMPED = 0.2
# With this many, noise's eigenvalues span a factor of 9, and adjacent ones differ by far less.
_VOXELS_PER_FRAME = 4
_EMPTY_JUMP = 4.0


@dataclass(frozen=True)
class TemporalFilters:
    """`damped` is the share of slices whose highest frequencies are too weak to be as acquired.
    `high_pass` is the frequency, in cycles per frame, below which noise has been taken out.
    `regressors` counts the further time series of which no voxel holds any."""

    damped: float
    high_pass: float
    regressors: int

    @property
    def is_low_pass(self) -> bool:
        return self.damped >= _FEWEST_DAMPED


def find_temporal_filters(fast: FastFluctuations) -> TemporalFilters:
    """White noise plus any decaying physiology falls no faster than a random walk, 1 / sin² πf.
    Interpolation between frames, and every low-pass filter, falls faster towards the top."""
    sums, voxels = _spectra_of_slices(fast)
    spectra, voxels = sums[voxels > 0] / voxels[voxels > 0, None], voxels[voxels > 0]
    if not len(spectra):
        return TemporalFilters(0.0, 0.0, 0)
    frequencies = np.arange(fast.length) / (2 * fast.length)
    is_top = frequencies >= _TOP
    top = spectra[:, is_top].mean(axis=1) * (1 + _ERRORS * np.sqrt(2 / (voxels * is_top.sum())))
    is_damped = np.zeros(len(spectra), bool)
    for start, stop in _BANDS:
        if (in_band := (frequencies >= start) & (frequencies < stop)).any():
            # The median passes over the peaks of breathing and of a task.
            walk = spectra[:, in_band] * np.sin(math.pi * frequencies[in_band]) ** 2
            is_damped |= top < np.median(walk, axis=1)

    # Nothing but a filter leaves less than half the white level. A trend's removal takes one term.
    overall = voxels @ spectra
    is_missing = overall[2:] < 0.5 * np.median(overall[frequencies >= 1 / 4])
    missing = int(np.argmin(np.append(is_missing, False)))
    cutoff = (missing + 2) / (2 * fast.length) if missing > 1 else 0.0
    regressors = max(0, _missing_dimensions(fast) - int(2 * fast.length * cutoff))
    return TemporalFilters(float(np.average(is_damped, weights=voxels)), cutoff, regressors)


def _missing_dimensions(fast: FastFluctuations) -> int:
    """Noise fills every direction in time, with eigenvalues that lie close together. Regression
    and repeated frames empty some, which leaves a jump among the lower ones."""
    wanted = _VOXELS_PER_FRAME * fast.length
    count = max(_FEWEST_COLUMNS, math.ceil(2 * wanted / fast.mask.sum(axis=(1, 2)).max()))
    chosen = spread_columns(fast.mask, count)
    if not (step := int(fast.mask[chosen].sum()) // wanted):
        return 0
    voxels = np.hstack([fast.columns.read(at)[:, fast.mask[at]][:, ::step] for at in chosen])
    sample = unit_length(fast.all_coefficients(voxels)[:, 1:]).astype(float)
    powers = np.linalg.eigvalsh(sample.T @ sample)
    # Single precision leaves eigenvalues below this to rounding.
    powers = powers.clip(1e-6 * powers.mean())[: 3 * len(powers) // 4]
    jumps = np.flatnonzero(powers[1:] > _EMPTY_JUMP * powers[:-1])
    return int(jumps[-1]) + 1 if len(jumps) else 0


def _spectra_of_slices(fast: FastFluctuations) -> tuple[Array, Array]:
    """Summed over the differences of quiet neighbours, which hold little but thermal noise, as
    (slice, frequency); and the number of those."""
    count = max(_FEWEST_COLUMNS, _SAMPLED_VOXELS // int(fast.mask.sum(axis=(1, 2)).max()))
    sums, voxels = np.zeros((fast.mask.shape[1], fast.length)), np.zeros(fast.mask.shape[1])
    for index in spread_columns(fast.mask, count):
        values = np.diff(fast.all_coefficients(fast.columns.read(index)), axis=1)
        inside = fast.mask[index][:, 1:] & fast.mask[index][:, :-1]
        weights = thermal_share(values[..., -fast.count :], inside) ** 2
        power = np.vecdot(values[..., -fast.count :], values[..., -fast.count :])
        sums += np.einsum("zy,zyk->zk", divide_or_zero(weights, power), values**2)
        voxels += weights.sum(axis=1)
    return sums, voxels


def noise_floor(fast: FastFluctuations, neighbours: Neighbours) -> float:
    """The median eigenvalue of small patches: near 1 for noise, and near 0 after local PCA.

    Motion gives a patch a few strong patterns too. They are smooth, so rows' differences are used.
    """
    across, through, along = (neighbours.reach(axis) + 1 for axis in range(3))
    [middle] = spread_columns(fast.mask, 1)
    chosen = [at for at in (middle - across, middle, middle + across) if 0 <= at < len(fast.mask)]
    values = np.stack([fast.column(at)[::through, ::along] for at in chosen])
    values = unit_length(np.diff(values, axis=2))
    mask = fast.mask[chosen][:, ::through, ::along]
    mask = mask[..., 1:] & mask[..., :-1]
    depth = min(2, mask.shape[1])
    floors = []
    for z, y in np.ndindex(mask.shape[1] // depth, mask.shape[2] // 4):
        patch = np.s_[:, z * depth : (z + 1) * depth, 4 * y : 4 * y + 4]
        if mask[patch].all():
            voxels = values[patch].reshape(-1, fast.count)
            floors.append(np.median(np.linalg.eigvalsh(voxels @ voxels.T)))
    return float(np.median(floors)) if floors else 1.0
