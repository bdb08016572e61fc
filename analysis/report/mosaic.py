"""Slices side by side in a Matplotlib figure.

All panels share one Axes, at places that are fixed here. An Axes for each, with a layout engine,
would take longer to draw than the rest of a small audit takes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import IdentityTransform

from ammust.arrays import Array
from analysis.report.volumes import orientation
from recon.data.geometry import Geometry

DPI = 110
_COLOURS = matplotlib.colormaps["RdBu_r"].with_extremes(bad="#9a9a9a")
# Lengths are in pixels.
_LEFT, _BOTTOM, _RIGHT, _GAP, _TITLE, _TICK = 62, 52, 110, 26, 32, 4
_SIDES = {"left": (0, 0.5), "right": (1, 0.5), "bottom": (0.5, 0), "top": (0.5, 1)}


@dataclass(frozen=True, eq=False)
class Panel:
    """A (y, x) slice that is NaN where it has nothing to show, or the part of one from `corner`.

    The `seed` is circled, and the `peaks` are labelled with their values.
    """

    title: str
    values: Array
    seed: tuple[int, int] | None = None
    peaks: Sequence[tuple[int, int]] = ()
    corner: tuple[int, int] | None = None


class _Pixels(AxesImage):
    """RGBA bytes. Drawn at their own size, they skip a resampling that takes most of the time."""

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        pixels, box = np.asarray(self.get_array()), self.get_window_extent(renderer)
        own_size = 0, 0, pixels.shape[1], pixels.shape[0]
        if unsampled or magnification != 1 or not np.allclose(box.extents, own_size, 0, 0.01):
            return super().make_image(renderer, magnification, unsampled)
        return pixels, 0, 0, IdentityTransform()


class Mosaic:
    """Panels to scale, with anterior or superior at the top where that is known."""

    def __init__(self, figure: Figure, geometry: Geometry, norm: Normalize) -> None:
        self._figure, self._colours = figure, ScalarMappable(norm, _COLOURS)
        self._upwards, self._marks = orientation(geometry)
        size = geometry.voxel_size or (1, 1, 1)
        self._aspect = size[1] / size[0]
        self._axes = figure.add_axes((0, 0, 1, 1))
        self._axes.set_axis_off()

    def draw(self, panels: Sequence[Panel], across: int, side: int, label: str) -> None:
        """`side` is the length of a panel's longer side, and `label` that of the colour bar."""
        rows, columns = panels[0].values.shape
        shape = np.array([columns, rows * self._aspect])
        slot = np.maximum(side * shape / shape.max(), (0.85 * side, 0.4 * side)).astype(int)
        down = math.ceil(len(panels) / across)
        width = _LEFT + across * (slot[0] + _GAP) - _GAP + _RIGHT
        height = _BOTTOM + down * (slot[1] + _TITLE)
        pixels = np.full((height, width, 4), 255, np.uint8)
        for at, panel in enumerate(panels):
            left = _LEFT + at % across * (slot[0] + _GAP)
            bottom = height - (at // across + 1) * (slot[1] + _TITLE)
            ticked = (at + across >= len(panels), at % across == 0 or panel.corner is not None)
            self._panel(
                pixels, panel, np.array([left, bottom]), slot, ticked, marked=at % across == 0
            )
        figure, axes = self._figure, self._axes
        figure.set_size_inches(width / DPI, height / DPI)
        image = _Pixels(axes, origin="lower", extent=(0, width, 0, height), interpolation="none")
        image.set_data(pixels)
        axes.add_image(image)
        axes.set_aspect("equal")
        axes.set(xlim=(0, width), ylim=(0, height))
        self._text("readout (voxel)", (_LEFT + width - _RIGHT) / 2, 14)
        self._text("phase encoding (voxel)", 14, (_BOTTOM + height - _TITLE) / 2, rotation=90)
        length = min(height - _BOTTOM - _TITLE, 400) / height
        place = ((width - _RIGHT + 16) / width, 1 - _TITLE / height - length, 14 / width, length)
        bar = figure.colorbar(self._colours, figure.add_axes(place), format="%g")
        bar.minorticks_off()
        bar.set_label(label, size=9)
        bar.ax.tick_params(labelsize=8)

    def _panel(
        self,
        pixels: Array,
        panel: Panel,
        origin: Array,
        slot: Array,
        ticked: tuple[bool, bool],
        marked: bool,
    ) -> None:
        cells = np.array(panel.values.shape[::-1])
        extent = cells * (1, self._aspect)
        size = np.maximum(extent * (slot / extent).min(), 1).astype(int)
        x, y = (
            ((np.arange(n) + 0.5) * count / n).astype(int)
            for n, count in zip(size, cells, strict=True)
        )
        colours = self._colours.to_rgba(np.ma.masked_invalid(panel.values), bytes=True)
        (left, bottom), (right, top) = origin, origin + size
        pixels[bottom:top, left:right] = colours[y if self._upwards else y[::-1]][:, x]
        first = np.array(panel.corner or (0, 0))[::-1]

        def point(row: float, column: float) -> Array:
            share = ((column, row) - first + 0.5) / cells
            return origin + size * (share if self._upwards else (share[0], 1 - share[1]))

        self._text(
            panel.title, left + size[0] / 2, top + 11, size=9 if len(panel.title) < 38 else 8
        )
        for axis in np.flatnonzero(ticked).tolist():
            span = first[axis], first[axis] + cells[axis] - 1
            for tick in MaxNLocator(4, integer=True).tick_values(*span):
                if span[0] <= tick <= span[1]:
                    self._tick(pixels, f"{tick:.0f}", axis, origin, int(point(tick, tick)[axis]))
        for side, letter in self._marks.items() if marked else ():
            x, y = origin + 9 + _SIDES[side] * (size - 18)
            self._text(letter, x, y, size=7, boxed=True)
        if panel.seed:
            self._axes.plot(*point(*panel.seed), "ko", markersize=13, markerfacecolor="none")
        for peak in panel.peaks:
            value, (x, y) = panel.values[peak], point(*peak)
            fill = colours[peak] / 255
            self._axes.plot(x, y, "o", markersize=7, color=fill, markeredgecolor="k", mew=0.4)
            shift = 36 if x < right - 66 else -36
            self._text(f"{value:+.2f}".replace("-", "−"), x + shift, y, size=8, boxed=True)

    def _tick(self, pixels: Array, text: str, axis: int, origin: Array, at: int) -> None:
        left, bottom = origin
        if axis:
            pixels[at, left - _TICK : left, :3] = 0
            self._text(text, left - _TICK - 2 - 3.5 * len(text), at, size=7)
        else:
            pixels[bottom - _TICK : bottom, at, :3] = 0
            self._text(text, at, bottom - _TICK - 9, size=7)

    def _text(
        self, text: str, x: float, y: float, size: int = 9, rotation: int = 0, boxed: bool = False
    ) -> None:
        box = {"facecolor": "black", "alpha": 0.65, "pad": 1, "linewidth": 0} if boxed else None
        style = {
            "color": "white" if boxed else "black",
            "bbox": box,
            "ha": "center",
            "va": "center",
        }
        self._axes.text(x, y, text, style, size=size, rotation=rotation, parse_math=False)
