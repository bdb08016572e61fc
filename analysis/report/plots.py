"""Pictures of a seed's maps. Figures are made without pyplot, so that they need no display."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure

from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import ndimage, xr
from analysis.noise.noisy_series import NoisySeries
from analysis.report.mosaic import DPI, Mosaic, Panel

KIND_TITLES = {
    "mag": "magnitude",
    "mag2": "squared magnitude",
    "rr": "real with real",
    "ii": "imaginary with imaginary",
    "ri": "real with imaginary",
    "ir": "imaginary with real",
}
_LEAST_CORRELATION, _LEAST_LEAK = 0.05, 0.005
_MOST_OTHER_SLICES = 7
_MOST_LABELS = 8
_SURROUNDINGS = 6


class Picture(Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def seed_figure(
    induced: xr.Dataset,
    observed: xr.Dataset | None,
    noisy: NoisySeries,
    index: tuple[int, ...],
    kinds: Sequence[str],
) -> Figure:
    """Each kind in the seed's slice; the first also in the other slices that hold an alias."""
    if not kinds or not set(kinds) <= set(KIND_TITLES):
        raise InputError(f"Choose the kinds to plot from {', '.join(KIND_TITLES)}.")
    panels: list[Panel] = []
    sources = {"induced": induced, "observed": observed}
    maps = {name: each for name, each in sources.items() if each is not None}
    for kind in (each for each in KIND_TITLES if each in kinds and each in induced):
        error = induced.coords.get(f"{kind}_standard_error", 0)
        certain = induced[kind].where(abs(induced[kind]) > 3.5 * error, 0).values
        peaks = _aliases(certain * noisy.mask, index, _LEAST_CORRELATION)
        for at in [index[0]] if panels else peaks:
            for name, source in maps.items():
                title = f"{KIND_TITLES[kind]}, {name}"
                panels.append(_panel(title, source[kind].values, noisy.mask, index, at, peaks))
    figure = Picture()
    mosaic = Mosaic(figure, noisy.geometry, Normalize(-1, 1))
    across = min(len(panels), 2 + len(maps))
    mosaic.draw(panels, across, 270, "correlation with the circled seed")
    return figure


def leakage_figure(change: Array, noisy: NoisySeries, index: tuple[int, ...]) -> Figure:
    """The slices that the seed leaks to, on a scale that shows small leaks, and its blur."""
    peaks = _aliases(change * noisy.mask, index, _LEAST_LEAK)
    panels = [_panel("leakage", change, noisy.mask, index, at, peaks) for at in peaks]
    top, left = (max(0, at - _SURROUNDINGS) for at in index[1:])
    near = panels[0].values[top : index[1] + _SURROUNDINGS + 1, left : index[2] + _SURROUNDINGS + 1]
    panels.append(Panel("blur around the seed", near, corner=(top, left)))
    figure = Picture()
    mosaic = Mosaic(figure, noisy.geometry, SymLogNorm(0.01, vmin=-1, vmax=1))
    mosaic.draw(panels, min(len(panels), 3), 330, "change per unit change at the seed")
    return figure


def _panel(
    title: str,
    values: Array,
    mask: Array,
    seed: tuple[int, ...],
    at: int,
    peaks: dict[int, list[int]],
) -> Panel:
    own, row, column = seed
    return Panel(
        f"{title}, slice {at}" if len(peaks) > 1 else title,
        np.where(mask[at], values[at], np.nan),
        (row, column) if at == own else None,
        [(peak, column) for peak in peaks[at]],
    )


def _aliases(values: Array, seed: tuple[int, ...], least: float) -> dict[int, list[int]]:
    """The rows of the peaks in the seed's column, by slice, with the seed's own slice first.

    Single voxels are easy to miss, so these get a label.
    """
    own, row, column = seed
    sizes = np.abs(values[:, :, column])
    reach = max(2, sizes.shape[1] // 12)
    is_peak = (sizes > least) & (sizes >= ndimage.maximum_filter(sizes, (1, 2 * reach + 1)))
    is_peak[own, max(0, row - reach) : row + reach + 1] = False
    # Smoothing carries a peak into the next slices, along with its neighbours in the plane. An
    # alias in the next slice stands alone.
    beside = np.abs(values[:, :, column - 1 if column else min(1, values.shape[2] - 1)])
    is_peak &= (sizes >= ndimage.maximum_filter(sizes, (3, 1))) | (beside < least / 10)
    peaks: dict[int, list[int]] = {own: []}
    for at, peak in np.argwhere(is_peak)[np.argsort(-sizes[is_peak])].tolist():
        if at in peaks or len(peaks) <= _MOST_OTHER_SLICES:
            peaks.setdefault(at, []).append(peak)
    return {at: peaks[at][:_MOST_LABELS] for at in sorted(peaks, key=lambda at: (at != own, at))}
