"""The group report: one HTML file that needs no network."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from analysis.report import plots
from analysis.report.templating import render_template
from analysis.studies import connections, overview
from analysis.studies.connections import Pool
from analysis.studies.overview import Audited

_MOST_LISTED, _MOST_LABELLED, _LONGEST_LABEL = 200, 24, 18
_USUAL, _MARKED = "#33618d", "#c9560a"


def render_page(
    summary: Mapping[str, Any], protocols: Sequence[Sequence[Audited]], pools: Sequence[Pool]
) -> str:
    values = {
        **summary,
        "series": [
            (number, each, quote(f"{each.run.folder}/{each.stem}_report.html"))
            for number, group in enumerate(protocols, 1)
            for each in group
        ],
        "facts": list(dict.fromkeys(key for group in protocols for key in group[0].protocol)),
        "spreads": [
            (number, plots.as_png(_spread_figure(group, summary["stand_out"])))
            for number, group in enumerate(protocols, 1)
            if len(group) >= overview.FEWEST_TO_COMPARE and group[0].figures
        ],
        "details": [_details(pool) for pool in pools],
        "overview": overview,
        "connections": connections,
    }
    return render_template("study.html", values, "analysis.studies")


def _details(pool: Pool) -> dict[str, Any]:
    suspect = np.flatnonzero(pool.columns["induced_in_all"] | pool.columns["only_uncorrected"])
    order = np.argsort(-np.abs(pool.columns["induced"][suspect]), kind="stable")
    headings = ("region_a", "region_b", *pool.columns)
    rows = pool.rows(suspect[order[:_MOST_LISTED]])
    return {
        "suspect": len(suspect),
        "rows": [dict(zip(headings, row, strict=True)) for row in rows],
        "picture": plots.as_png(_matrix_figure(pool)),
    }


def _spread_figure(group: Sequence[Audited], marked: Mapping[str, Sequence[str]]) -> Figure:
    shown = [name for name in overview.FIGURES if name in group[0].figures]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for place, name in enumerate(shown, 1):
        axes, heading = figure.add_subplot(2, 3, place), overview.FIGURES[name][0]
        colours = [
            _MARKED if any(why.startswith(heading) for why in marked.get(each.name, ())) else _USUAL
            for each in group
        ]
        values = [each.figures.get(name, np.nan) for each in group]
        axes.scatter(np.arange(1, len(group) + 1), values, 16, colours)
        axes.set_title(heading, fontsize=10)
        axes.set_xlabel("run, in the table's order", fontsize=8)
        axes.set_ylim(0, 1.15 * np.nanmax(values) or 1)
        axes.locator_params("x", integer=True)
        axes.tick_params(labelsize=8)
    return figure


def _matrix_figure(pool: Pool) -> Figure:
    size = len(pool.regions)
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    shown = {name: pool.columns[name] for name in ("observed", "induced", "corrected")}
    finite = np.abs(np.nan_to_num(np.concatenate(list(shown.values()))))
    limit = max(float(np.percentile(finite, 99.9)), 0.05) if finite.size else 1.0
    colours = colormaps["RdBu_r"].with_extremes(bad="#c8c8c8")
    for axes, (name, values) in zip(panels, shown.items(), strict=True):
        matrix = np.full((size, size), np.nan)
        matrix[pool.pairs] = matrix[pool.pairs[::-1]] = values
        edges = (0.5, size + 0.5, size + 0.5, 0.5)
        image = axes.imshow(
            matrix, colours, vmin=-limit, vmax=limit, extent=edges, interpolation="nearest"
        )
        axes.set_title(f"mean {name}", fontsize=10)
        axes.set_xlabel("region", fontsize=8)
        axes.tick_params(labelsize=7)
        if size <= _MOST_LABELLED:
            labels = [each[:_LONGEST_LABEL] for each in pool.regions]
            axes.set_xticks(range(1, size + 1), labels, rotation=90, parse_math=False)
            axes.set_yticks(range(1, size + 1), labels, parse_math=False)
    panels[0].set_ylabel("region", fontsize=8)
    figure.colorbar(image, ax=panels, label="correlation", shrink=0.8)
    return figure
