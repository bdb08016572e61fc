"""From a series to its aliases and its noise model, or to the reason why it has none."""

import math
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.noise.estimated import EstimatedNoise
from analysis.noise.estimation.maps import estimate_maps, smoothed
from analysis.noise.estimation.neighbours import Neighbours, measure_neighbours
from analysis.noise.estimation.search import Search, search_aliases
from analysis.noise.estimation.spectra import FastFluctuations, unit_length
from analysis.timeseries.columns import Columns
from analysis.timeseries.series import SpooledSeries

FEWEST_FRAMES = 40
# In voxels. Blur beyond this hides the maps' detail, and is no longer told from physiology.
_WIDEST_BLUR = 3.5


@dataclass(frozen=True, eq=False)
class Survey:
    """What one choice of the phase-encoding axis shows."""

    fast: FastFluctuations
    neighbours: Neighbours
    search: Search

    @classmethod
    def of(cls, columns: Columns, mask: Array, frames: Array, tries: int) -> "Survey":
        fast = FastFluctuations(columns, columns.turned(mask), frames)
        neighbours = measure_neighbours(fast)
        return cls(fast, neighbours, search_aliases(fast, neighbours, tries))

    def obstacle(self) -> str | None:
        """Why the thermal noise cannot be estimated, as the middle of a sentence."""
        neighbours, search = self.neighbours, self.search
        if (frames := self.fast.length) < FEWEST_FRAMES:
            return f"is too short, with {frames} usable frames of the {FEWEST_FRAMES} needed"
        if neighbours.white_share < 0.3:
            return "has almost no white noise left, so it has been filtered in time or denoised"
        is_blurred = max(neighbours.fwhm(axis) for axis in range(3)) > _WIDEST_BLUR
        if _noise_floor(self.fast, neighbours) < 0.25 and not is_blurred:
            return "seems to be denoised: nearby voxels share a few patterns, and hold little else"
        if (blur := max(neighbours.fwhm(axis) for axis in range(3))) > _WIDEST_BLUR:
            return f"is smoothed to a FWHM of {blur:.1f} voxels, beyond the limit of {_WIDEST_BLUR}"
        if neighbours.reach(1) and not search.aliases:
            return (
                "has been resampled or smoothed across slices, and shows no aliases, which "
                "resampling may have moved off their offsets"
            )
        return None

    def noise(self, series: SpooledSeries) -> tuple[EstimatedNoise, bool]:
        """The model, and whether frames without signal set its level."""
        fast, neighbours = self.fast, self.neighbours
        variance, maps, dilution, window = estimate_maps(fast, neighbours, self.search.aliases)
        factor = _from_empty_frames(series, fast, variance)
        if factor is not None:
            # The covariances stay as they were measured.
            variance = variance * factor
            maps = {
                key: each / np.float32(np.median(factor[fast.mask])) for key, each in maps.items()
            }
        model = EstimatedNoise(
            fast.columns.order, np.sqrt(variance), list(neighbours.kernels), list(maps),
            list(maps.values()), fast.length, window, dilution,
            neighbours.doubt,
        )  # fmt: skip
        return model, factor is not None


def _noise_floor(fast: FastFluctuations, neighbours: Neighbours) -> float:
    """The median eigenvalue of small patches: near 1 for noise, and near 0 after local PCA."""
    across, through, along = (neighbours.reach(axis) + 1 for axis in range(3))
    [middle], floors = fast.spread_columns(1), []
    chosen = [
        at for at in range(middle - across, middle + 2 * across, across) if 0 <= at < len(fast.mask)
    ]
    values = np.stack([unit_length(fast.column(at))[::through, ::along] for at in chosen])
    mask = fast.mask[chosen][:, ::through, ::along]
    depth = min(2, mask.shape[1])
    for z, y in np.ndindex(mask.shape[1] // depth, mask.shape[2] // 4):
        if mask[patch := np.s_[:, z * depth : (z + 1) * depth, 4 * y : 4 * y + 4]].all():
            voxels = values[patch].reshape(-1, fast.count)
            floors.append(np.median(np.linalg.eigvalsh(voxels @ voxels.T)))
    return float(np.median(floors)) if floors else 1.0


def _from_empty_frames(
    series: SpooledSeries, fast: FastFluctuations, variance: Array
) -> Array | None:
    """A smooth factor that takes out white physiology too, which no spectrum can show.

    Without signal a magnitude has Rayleigh's distribution, whose mean square is 2σ². Sums of
    squares over coils, or frames with a remnant of signal, have another, and are not used.
    """
    if not series.empty:
        return None
    frames = np.stack([fast.columns.turned(series.read(at, 1)[0]) for at in series.empty])
    scaled = divide_or_zero(frames, np.sqrt(variance))
    inside = scaled[:, fast.mask]
    if not abs(divide_or_zero(inside.mean() ** 2, np.mean(inside**2)) - math.pi / 4) < 0.04:
        return None
    factor = smoothed(np.mean(scaled**2, axis=0) / 2, fast.mask, 6)
    return np.where(fast.mask, factor, 1)
