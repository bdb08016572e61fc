"""The figure of a comparison: one line for each protocol."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ammust.lazy import xr
from analysis.report.plots import Picture

_COLOUR = "#33618d"
# Lengths are in inches.
_LINE = 0.27
_LETTER = 0.075
_PANELS = 14.0
_TOP = 0.8
_BOTTOM = 0.7


def comparison_figure(table: xr.Dataset, settings: dict[str, Any]) -> Figure:
    labels, places = table.protocol.values.tolist(), np.arange(table.sizes["protocol"])
    left = 0.3 + _LETTER * max(map(len, labels))
    width, height = left + _PANELS, _TOP + _BOTTOM + _LINE * max(len(labels), 3)
    figure = Picture(figsize=(width, height))
    margins = {
        "left": left / width,
        "right": 0.98,
        "top": 1 - _TOP / height,
        "bottom": _BOTTOM / height,
    }
    panels = figure.subplots(1, 5, gridspec_kw=margins | {"wspace": 0.12})
    gfactor, correlation, false, power, leaked = panels
    spreads = [(gfactor, "gfactor", "mean"), (correlation, "correlation", "median")]
    for axes, name, middle in spreads:
        values = table[f"{name}_{middle}"].values
        axes.hlines(places, values, table[f"{name}_p95"].values, color=_COLOUR)
        axes.plot(values, places, "o", color=_COLOUR, clip_on=False)
        axes.set_xlabel(f"{middle}, and line to the 95th percentile", size=9)
    if (table.gfactor_p95 > 5).any():
        gfactor.set_xscale("log", base=2)
        gfactor.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    correlation.set_xlim(0, 1)
    counts = np.nan_to_num(table.false_connections.values)
    false.barh(places, counts, 0.6, color=_COLOUR)
    false.set_xlim(0, 1.45 * max(counts.max(), 1))
    false.xaxis.set(major_locator=MaxNLocator(4, integer=True), major_formatter="{x:,.0f}")
    false.set_xlabel(f"pairs of voxels with p < {settings['level']}, beyond chance", size=9)
    for place, count, obtained in zip(places, counts, table.obtained.values, strict=True):
        bound = "≥ " if obtained == "sampled" else ""
        text = f"{bound}{count:,.0f}" if obtained else "cannot run"
        false.text(count, place, f" {text}", va="center", size=8)
    for axes, name in ((power, "detection_power"), (leaked, "leaked_activation")):
        shares = table[name].values
        bars = axes.barh(places, np.nan_to_num(shares), 0.6, color=_COLOUR)
        texts = [f" {each:.2f}" if np.isfinite(each) else "" for each in shares]
        axes.bar_label(bars, texts, size=8)
        axes.set_xlim(0, 1.2 * np.nanmax([1, *shares]))
    power.set_xlabel(f"share of active voxels with p < {settings['detection_level']}", size=9)
    leaked.set_xlabel("false voxels for each active one", size=9)
    titles = (
        "g-factor",
        "Strongest induced correlation",
        "Expected false connections",
        f"Detection of a {100 * settings['task_amplitude']:g}% task",
        "Leaked activation",
    )
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, size=10)
        axes.set(ylim=(len(labels) - 0.5, -0.5), yticks=[], axisbelow=True)
        axes.tick_params(labelsize=9)
        axes.grid(axis="x", color="#e6eaee")
        for place in places[1::2]:
            axes.axhspan(place - 0.5, place + 0.5, color="#f3f5f7", zorder=0)
    gfactor.set_yticks(places, labels, parse_math=False)
    heading = (
        f"{settings['file']}: {settings['frames']} frames, {settings['object_voxels']:,} voxels, "
        f"{settings['physiological_share']:.0%} of the variance physiological"
    )
    figure.suptitle(heading, y=1 - 0.12 / height, size=11, parse_math=False)
    return figure
