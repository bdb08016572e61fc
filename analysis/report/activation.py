"""A contrast's map with its suspects marked, and the report's section on a task."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from ammust.arrays import Array
from ammust.lazy import xr
from analysis.audits.significance import LEVEL
from analysis.report import plots
from analysis.report.volumes import orientation
from analysis.task.activation import TaskResult
from recon.data.geometry import Geometry

_MOST_SLICES = 12
_ACROSS = 4
_LISTED_CLUSTERS = 10
_PANEL_INCHES = 2.6
_LONE_PANEL_INCHES = 5.2
_COLOURS = LinearSegmentedColormap.from_list(
    "activation",
    [
        (0, "#9ff2ff"),
        (0.3, "#2a7bff"),
        (0.5, "#1030d0"),
        (0.5, "#c00000"),
        (0.7, "#ff4a1b"),
        (1, "#fff05a"),
    ],
)
_SUSPECT_COLOUR = "#2dff6b"
_SUSPECTS_ARE = {
    "leakage": "leakage could explain these voxels",
    "alias positions": "on the alias of a stronger cluster",
}
_LONGEST_TITLE = 70
# Matplotlib's font has Latin, Greek and Cyrillic.
_LAST_DRAWN_LETTER = 0x4FF
_OUTLINED = [patheffects.withStroke(linewidth=2, foreground="black")]
_POINTER = {"arrowstyle": "-", "color": "white", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 2}
_SIDES = {"left": (0.03, 0.5), "right": (0.97, 0.5), "bottom": (0.5, 0.03), "top": (0.5, 0.97)}


def listed_clusters(clusters: xr.Dataset) -> xr.Dataset:
    """The strongest clusters, the strongest that hold suspects, and the sources of those."""
    numbers = set(clusters.cluster.values[:_LISTED_CLUSTERS])
    if "suspect_voxels" in clusters:
        suspects = np.flatnonzero(clusters.suspect_voxels.values)[:_LISTED_CLUSTERS]
        numbers |= {*(suspects + 1), *clusters.source_cluster.values[suspects].astype(int)}
    return clusters.isel(cluster=np.array(sorted(numbers), int) - 1)


def task_section(task: TaskResult) -> dict[str, Any]:
    """The values of sections/activation.html, beside the summary's entry. Both go by label."""
    pictures = {}
    tables = {}
    for label, clusters in task.voxels.clusters.items():
        pictures[label] = plots.as_png(activation_figure(task, label))
        listed = listed_clusters(clusters)
        columns = {str(name): each.values.tolist() for name, each in listed.variables.items()}
        rows = zip(*columns.values(), strict=True)
        tables[label] = [dict(zip(columns, row, strict=True)) for row in rows]
    return {"task_pictures": pictures, "task_clusters": tables}


def activation_figure(task: TaskResult, label: str) -> Figure:
    """The slices are those of the listed clusters' peaks."""
    maps = task.voxels.maps.sel(contrast=label)
    geometry = task.geometry
    listed = listed_clusters(task.voxels.clusters[label])
    slices = sorted(list(dict.fromkeys(listed.k.values.tolist()))[:_MOST_SLICES])
    slices = slices or [int(maps["mask"].sum(("y", "x")).values.argmax())]
    across = min(len(slices), _ACROSS)
    down = math.ceil(len(slices) / across)
    size = geometry.voxel_size or (1, 1, 1)
    shape = np.array([maps.sizes["x"] * size[0], maps.sizes["y"] * size[1]])
    side = max(_PANEL_INCHES, _LONE_PANEL_INCHES / math.sqrt(across))
    width, height = side * shape / shape.max()

    figure = plots.Picture(figsize=(max(across * width, 4) + 1, down * (height + 0.25) + 0.8))
    figure.set_layout_engine("constrained")
    panels = figure.subplots(down, across, squeeze=False).ravel()
    largest = max(float(np.abs(maps.z.values).max()), 5)
    colours = ScalarMappable(Normalize(-largest, largest), _COLOURS)
    for axes in panels:
        axes.set_axis_off()
    for axes, index in zip(panels, slices, strict=False):
        _draw_slice(axes, maps, index, colours, geometry)
        axes.set_aspect(size[1] / size[0])
        _number_peaks(axes, listed, index)
    figure.colorbar(colours, ax=panels, shrink=0.7, label=f"z, where q < {LEVEL}")
    [title] = (each.expression for each in task.design.contrasts if each.label == label)
    if not title.isprintable() or max(map(ord, title)) > _LAST_DRAWN_LETTER:
        title = label
    figure.suptitle(textwrap.shorten(title, _LONGEST_TITLE), size=11, parse_math=False)
    if task.basis is not None and maps.leakage_could_explain.values[slices].any():
        figure.supxlabel(f"Green outline: {_SUSPECTS_ARE[task.basis]}", size=9)
    return figure


def _draw_slice(
    axes: Axes, maps: xr.Dataset, index: int, colours: ScalarMappable, geometry: Geometry
) -> None:
    upwards, marks = orientation(geometry)
    style: dict[str, Any] = {"origin": "lower" if upwards else "upper", "interpolation": "nearest"}
    mean = maps["mean"].values
    brightest = np.percentile(mean[maps["mask"].values], 99)
    axes.imshow(mean[index], cmap="gray", vmin=0, vmax=1.25 * brightest, **style)
    z = np.where(maps.cluster.values[index] > 0, maps.z.values[index], np.nan)
    axes.imshow(colours.to_rgba(np.ma.masked_invalid(z)), **style)
    if "leakage_could_explain" in maps:
        edges = _edges(maps.leakage_could_explain.values[index])
        axes.add_collection(LineCollection(edges, colors=_SUSPECT_COLOUR, linewidths=1.3), False)
    axes.set_title(f"slice {index}", size=9, pad=3)
    for side, letter in marks.items():
        place = _SIDES[side]
        centred: dict[str, Any] = {"ha": "center", "va": "center", "transform": axes.transAxes}
        axes.text(*place, letter, color="white", size=7, path_effects=_OUTLINED, **centred)


def _edges(inside: Array) -> list[list[tuple[float, float]]]:
    """The sides of voxels between the inside and the outside, as pairs of (x, y)."""
    padded = np.pad(inside, 1)
    edges = []
    for row, column in np.argwhere(padded[1:] != padded[:-1]) - [0.5, 1]:
        edges.append([(column - 0.5, row), (column + 0.5, row)])
    for row, column in np.argwhere(padded[:, 1:] != padded[:, :-1]) - [1, 0.5]:
        edges.append([(column, row - 0.5), (column, row + 0.5)])
    return edges


def _number_peaks(axes: Axes, clusters: xr.Dataset, index: int) -> None:
    for row in np.flatnonzero(clusters.k.values == index):
        axes.annotate(
            str(clusters.cluster.values[row]),
            (clusters.i.values[row], clusters.j.values[row]),
            (11, 7),
            textcoords="offset points",
            color="white",
            size=8,
            path_effects=_OUTLINED,
            arrowprops=_POINTER,
        )
