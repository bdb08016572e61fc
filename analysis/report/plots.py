"""Pictures of maps. Figures are made without pyplot, so that they need no display."""

import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from ammust import CoilCovariance, InputError
from ammust.arrays import Array, divide_or_zero
from recon.scan import Geometry

if TYPE_CHECKING:
    from analysis.seeds import NoiseField, SeedMaps

KIND_TITLES = {
    "mag": "magnitude",
    "mag2": "squared magnitude",
    "rr": "real with real",
    "ii": "imaginary with imaginary",
    "ri": "real with imaginary",
    "ir": "imaginary with real",
}
_OPPOSITE = dict(zip("LRAPSI", "RLPAIS", strict=True))
_MOST_SLICES = 9
_BACKGROUND = "#9a9a9a"


class Picture(Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
    return buffer.getvalue()


def show_slice(axes: Axes, values: Array, geometry: Geometry, **style: Any) -> AxesImage:
    """One (y, x) slice, to scale, with anterior or superior at the top where that is known."""
    size = geometry.voxel_size or (1, 1, 1)
    axes.set_facecolor(_BACKGROUND)
    image = axes.imshow(values, aspect=size[1] / size[0], interpolation="nearest", **style)
    axes.tick_params(labelsize=7, length=2)
    if geometry.affine is not None:
        right, bottom, _ = nib.orientations.aff2axcodes(geometry.affine)
        if bottom in "AS":
            axes.invert_yaxis()
            bottom = _OPPOSITE[bottom]
        marks = {
            right: (0.96, 0.5),
            _OPPOSITE[right]: (0.04, 0.5),
            bottom: (0.5, 0.04),
            _OPPOSITE[bottom]: (0.5, 0.96),
        }
        box = {"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0}
        for letter, (x, y) in marks.items():
            axes.text(
                x,
                y,
                letter,
                transform=axes.transAxes,
                color="white",
                size=7,
                ha="center",
                va="center",
                bbox=box,
            )
    return image


def _panels(
    rows: int, columns: int, shape: tuple[int, ...], geometry: Geometry, width: float
) -> tuple[Figure, Array]:
    size = geometry.voxel_size or (1, 1, 1)
    height = width * np.clip(shape[-2] * size[1] / (shape[-1] * size[0]), 0.4, 1.6)
    figure = Picture(
        figsize=(columns * width + 1.2, rows * (height + 0.4) + 0.4), layout="compressed"
    )
    figure.supxlabel("readout (voxel)", size=9)
    figure.supylabel("phase encoding (voxel)", size=9)
    return figure, figure.subplots(rows, columns, squeeze=False)


def map_figure(
    values: Array,
    geometry: Geometry,
    label: str,
    colours: str,
    limits: tuple[float, float],
    mask: Array | None = None,
) -> Figure:
    """Up to nine evenly spaced slices of a map."""
    shown = np.unique(np.linspace(0, len(values) - 1, _MOST_SLICES).round().astype(int))
    columns = math.ceil(math.sqrt(len(shown)))
    figure, panels = _panels(
        math.ceil(len(shown) / columns), columns, values.shape, geometry, 4.6 / columns
    )
    data = values if mask is None else np.ma.masked_where(~mask, values)
    for axes, index in zip(panels.flat, shown, strict=False):
        image = show_slice(
            axes, data[index], geometry, cmap=colours, vmin=limits[0], vmax=limits[1]
        )
        axes.label_outer()
        if len(values) > 1:
            axes.set_title(f"slice {index}", size=8, pad=2)
    for axes in panels.flat[len(shown) :]:
        axes.set_visible(False)
    figure.colorbar(image, ax=panels, label=label)
    return figure


def seed_figure(seed: "SeedMaps", field: "NoiseField", kinds: Sequence[str]) -> Figure:
    if not kinds or not set(kinds) <= set(KIND_TITLES):
        raise InputError(f"Choose the kinds to plot from {', '.join(KIND_TITLES)}.")
    ordered = [kind for kind in KIND_TITLES if kind in kinds]
    column, row, index = seed.voxel
    sources = {"induced": seed.induced, "observed": seed.observed}
    maps = {name: each for name, each in sources.items() if each is not None}
    count = len(ordered) * len(maps)
    across = min(count, 2 + len(maps))
    figure, panels = _panels(
        math.ceil(count / across), across, field.mask.shape, field.geometry, 2.8
    )
    shown = field.mask[index]
    for axes in panels.flat:
        axes.set_visible(False)
    for position, kind in enumerate(ordered):
        for offset, (name, source) in enumerate(maps.items()):
            axes = panels.flat[position * len(maps) + offset]
            values = np.ma.masked_where(~shown, source[kind].values[index])
            axes.set_visible(True)
            image = show_slice(axes, values, field.geometry, cmap="RdBu_r", vmin=-1, vmax=1)
            axes.set_title(f"{KIND_TITLES[kind]}, {name}", size=9)
            axes.plot(
                column, row, "o", markersize=13, markerfacecolor="none", markeredgecolor="black"
            )
            error = seed.induced.coords.get(f"{kind}_standard_error", 0)
            induced = seed.induced[kind].where(abs(seed.induced[kind]) > 3.5 * error, 0)
            _mark_aliases(image, induced.values[index] * shown, values.data, row, column)
    figure.colorbar(image, ax=panels, label="correlation with the circled seed", shrink=0.7)
    return figure


def _mark_aliases(
    image: AxesImage, induced: Array, values: Array, row: int, column: int, least: float = 0.05
) -> None:
    """Single voxels are easy to miss, so induced peaks in the seed's column get a label."""
    axes, profile = image.axes, np.abs(induced[:, column])
    reach = max(2, len(profile) // 12)
    for peak in np.argsort(-profile)[:60]:
        is_peak = profile[peak] >= profile[max(0, peak - reach) : peak + reach + 1].max()
        if is_peak and abs(peak - row) > reach and profile[peak] > least:
            colour = image.to_rgba(values[peak, column])
            axes.plot(
                column,
                peak,
                "o",
                markersize=7,
                color=colour,
                markeredgecolor="black",
                markeredgewidth=0.4,
            )
            axes.annotate(
                f"{values[peak, column]:+.2f}", (column, peak), (22, 0), textcoords="offset points",
                size=8, va="center", arrowprops={"arrowstyle": "-", "shrinkB": 4, "linewidth": 0.7},
                bbox={"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0},
            )  # fmt: skip


def leakage_figure(change: Array, field: "NoiseField", index: tuple[int, ...]) -> Figure:
    """The whole slice on a scale that shows small leaks, and the seed's surroundings."""
    image, (_, row, column) = change[index[0]], index
    figure, panels = _panels(1, 2, image.shape, field.geometry, 3.6)
    norm = SymLogNorm(0.01, vmin=-1, vmax=1)
    for axes, title in zip(panels.flat, ("leakage", "blur around the seed"), strict=True):
        values = np.ma.masked_where(~field.mask[index[0]], image)
        shown = show_slice(axes, values, field.geometry, cmap="RdBu_r", norm=norm)
        axes.set_title(title, size=9)
        if title == "leakage":
            axes.plot(column, row, "ko", markersize=13, markerfacecolor="none")
            _mark_aliases(shown, values.filled(0), image, row, column, 0.005)
    direction = -1 if axes.yaxis_inverted() else 1
    axes.set(xlim=(column - 6.5, column + 6.5), ylim=(row - 6.5 * direction, row + 6.5 * direction))
    figure.colorbar(shown, ax=panels, label="change per unit change at the seed", format="%g")
    return figure


def coil_figure(noise: CoilCovariance) -> Figure:
    figure = Picture(figsize=(8, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    std = np.sqrt(np.diag(noise.matrix).real.clip(0))
    left.bar(range(len(std)), std, color="#33618d")
    left.set(xlabel="channel", ylabel="noise standard deviation")
    correlation = np.abs(divide_or_zero(noise.matrix, np.outer(std, std)))
    figure.colorbar(right.imshow(correlation, vmin=0, vmax=1), label="modulus of the correlation")
    right.set(xlabel="channel", ylabel="channel")
    for axis in (left.xaxis, right.xaxis, right.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure
