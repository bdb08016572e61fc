"""Pictures of an estimate from the images."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ammust.arrays import Array
from analysis.aliasing.correlogram import Correlogram
from analysis.aliasing.findings import Finding
from analysis.audits.headline import counted
from analysis.noise.estimation.search import Search
from analysis.report.mosaic import Mosaic, Panel
from analysis.report.plots import Picture
from analysis.sources.images.protocol import ImageProtocol
from analysis.sources.images.source import ImageRun
from recon.data.geometry import Geometry

_MOST_LAGS, _MOST_SLICES = 4, 8


def offset_figure(
    correlogram: Correlogram, protocol: ImageProtocol, findings: list[Finding]
) -> Figure:
    lags = [0, *protocol.band_lags][:_MOST_LAGS]
    figure = Picture(figsize=(8, 1.1 + 1.7 * len(lags)), layout="constrained")
    panels = figure.subplots(len(lags), sharex=True, squeeze=False)[:, 0]
    offsets = [offset for finding in findings for offset in finding.offsets]
    for axes, lag in zip(panels, lags, strict=True):
        # A voxel's own neighbours would dwarf everything else.
        shown = correlogram.offsets >= (len(correlogram.blur()) + 1 if lag == 0 else -np.inf)
        values = np.sqrt(correlogram.mean_squares(lag))
        axes.plot(correlogram.offsets[shown], values[shown], ".-", color="#33618d", markersize=4)
        for offset in offsets:
            if offset.slices == lag:
                axes.axvline(offset.rows, color="#c98a00", linestyle="--", linewidth=1, zorder=0)
        axes.set_title(f"{counted(lag, 'slice')} apart" if lag else "within a slice", size=9)
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    figure.supylabel("correlation (root mean square)", size=10)
    panels[-1].set_xlabel("offset along the phase-encoding axis (voxel)")
    return figure


def search_figure(search: Search) -> Figure:
    """One panel for each distance in slices that holds an alias."""
    lags = list(dict.fromkeys([0, *(each.slices for each in search.aliases)]))[:_MOST_LAGS]
    signed = np.arange(search.squares.shape[1]) - search.squares.shape[1] // 2
    figure = Picture(figsize=(8, 1.1 + 1.5 * len(lags)))
    panels = figure.subplots(len(lags), sharex=True, squeeze=False)[:, 0]
    figure.subplots_adjust(
        0.1, 0.55 / figure.get_figheight(), 0.98, 1 - 0.3 / figure.get_figheight(), hspace=0.35
    )
    for axes, lag in zip(panels, sorted(lags), strict=True):
        # A voxel's own neighbours would dwarf everything else.
        values = np.where(lag or signed > 2, np.sqrt(search.squares[lag]), np.nan)
        found = np.isin(signed, [each.rows for each in search.aliases if each.slices == lag])
        axes.plot(signed, values, ".-", color="#33618d", markersize=4)
        axes.plot(signed[found], values[found], "o", color="#c9560a", markersize=5)
        axes.set_title(f"{counted(lag, 'slice')} apart" if lag else "within a slice", size=9)
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    figure.supylabel("correlation (RMS)", size=10)
    panels[-1].set_xlabel("offset along the phase-encoding axis (voxels)")
    return figure


def map_figure(run: ImageRun, correlation: Array) -> Figure:
    """As (slice, phase, readout), whichever axes of the file those are."""
    readout, across, phase = run.protocol.order
    order, geometry = (across, phase, readout), run.image.geometry
    values = np.where(run.noisy.mask, correlation, np.nan).transpose(order)
    axes = [2 - axis for axis in order[::-1]]
    size, affine = geometry.voxel_size, geometry.affine
    turned = Geometry(
        size and (size[axes[0]], size[axes[1]], size[axes[2]]),
        None if affine is None else affine[:, [*axes, 3]],
    )
    filled = np.flatnonzero(np.isfinite(values).any(axis=(1, 2)))
    shown = np.unique(filled[np.linspace(0, len(filled) - 1, _MOST_SLICES).round().astype(int)])
    figure = Picture()
    Mosaic(figure, turned, Normalize(-1, 1)).draw(
        [Panel(f"slice {index}", values[index]) for index in shown],
        min(len(shown), 4),
        200 if len(shown) > 2 else 320,
        "estimated correlation",
    )
    return figure
