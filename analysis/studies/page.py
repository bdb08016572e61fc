"""The group report: one HTML file that needs no network."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import quote

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from analysis.audits.headline import counted
from analysis.audits.significance import LEVEL
from analysis.report import plots
from analysis.report.templating import render_template
from analysis.studies import overview, sentences
from analysis.studies.connections import LEAST_INDUCED, Group
from analysis.studies.differences import Difference
from analysis.studies.inference import FEWEST_SUBJECTS
from analysis.studies.overview import Audited
from analysis.studies.pair_tables import PairTable

_MOST_LISTED = 200
_MOST_LABELLED = 24
_LONGEST_LABEL = 18
_USUAL = "#33618d"
_MARKED = "#c9560a"
Facts = Mapping[str, Any]


def render_page(
    summary: Facts,
    protocols: Sequence[Sequence[Audited]],
    details: Mapping[str, Sequence[Facts]],
    tables: Sequence[str],
) -> str:
    """`details` holds one entry for each of the summary's groups and differences."""
    series = [(number, each) for number, group in enumerate(protocols, 1) for each in group]
    values = {
        **summary,
        "series": series,
        "links": {
            each.name: quote(f"{each.run.folder}/{each.stem}_report.html") for _, each in series
        },
        "facts": list(dict.fromkeys(key for group in protocols for key in group[0].protocol)),
        "spreads": [
            (number, plots.as_png(_spread_figure(group, summary["stand_out"])))
            for number, group in enumerate(protocols, 1)
            if len(group) >= overview.FEWEST_TO_COMPARE and group[0].figures
        ],
        "details": details,
        "tables": tables,
        "overview": overview,
        "sentences": sentences,
        "counted": counted,
        "level": LEVEL,
        "least_induced": LEAST_INDUCED,
        "fewest_subjects": FEWEST_SUBJECTS,
    }
    return render_template("study.html", values, "analysis.studies")


def group_details(
    group: Group, matrices: Mapping[str, str], pooled: Mapping[str, str], effects: Sequence[Facts]
) -> Facts:
    """`matrices` are the group's files by their column, and `pooled` the subjects' by subject."""
    columns = group.table.columns
    suspect = np.flatnonzero(columns["induced_in_all"] | columns["only_uncorrected"])
    order = np.argsort(-np.abs(columns["induced"][suspect]), kind="stable")
    shown = ("observed", "induced", "corrected", "disattenuated")
    active = sorted((each for each in effects if each["q"] < LEVEL), key=lambda each: each["p"])
    return {
        "effects_tested": sum(math.isfinite(each["q"]) for each in effects) if effects else None,
        "effects_found": len(active),
        "effects": active[:_MOST_LISTED],
        "suspect": len(suspect),
        "rows": group.table.rows(suspect[order[:_MOST_LISTED]]),
        "picture": _matrix_picture(group.table, {name: f"mean {name}" for name in shown}),
        "matrices": matrices,
        "pooled": {subject: quote(path) for subject, path in pooled.items()},
    }


def difference_details(difference: Difference) -> Facts:
    columns = difference.table.columns
    differing = np.flatnonzero((columns["q"] < LEVEL) | (columns["q_uncorrected"] < LEVEL))
    # Those that remain without the noise come first.
    order = np.lexsort([columns["p_uncorrected"][differing], ~(columns["q"][differing] < LEVEL)])
    titles = {"observed": "observed difference", "without_noise": "without thermal noise"}
    known = np.where(columns["is_disattenuated"], columns["without_noise"], np.nan)
    shown = replace(difference.table, columns=columns | {"without_noise": known})
    return {
        "differing": len(differing),
        "rows": difference.table.rows(differing[order[:_MOST_LISTED]]),
        "picture": _matrix_picture(shown, titles) if len(shown) else None,
    }


def _spread_figure(group: Sequence[Audited], marked: Mapping[str, Sequence[str]]) -> Figure:
    shown = [name for name in overview.FIGURES if name in group[0].figures]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for place, name in enumerate(shown, 1):
        axes = figure.add_subplot(2, 3, place)
        heading = overview.FIGURES[name][0]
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


def _matrix_picture(table: PairTable, titles: Mapping[str, str]) -> bytes:
    """The columns named in `titles`, on one colour scale."""
    used = table.used_regions()
    size = len(used)
    figure = Figure(figsize=(3 * len(titles) + 1.6, 3.7), layout="constrained")
    panels = figure.subplots(1, len(titles), sharey=True)
    sizes = [np.abs(np.nan_to_num(table.columns[name])) for name in titles]
    limit = max(float(np.percentile(sizes, 99.9)), 0.05) if len(table) else 1.0
    colours = colormaps["RdBu_r"].with_extremes(bad="#c8c8c8")
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        matrix = table.matrix(name)[np.ix_(used, used)]
        edges = (0.5, size + 0.5, size + 0.5, 0.5)
        image = axes.imshow(
            matrix, colours, vmin=-limit, vmax=limit, extent=edges, interpolation="nearest"
        )
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("region", fontsize=8)
        axes.tick_params(labelsize=7)
        if size <= _MOST_LABELLED:
            labels = [table.names[at][:_LONGEST_LABEL] for at in used]
            axes.set_xticks(range(1, size + 1), labels, rotation=90, parse_math=False)
            axes.set_yticks(range(1, size + 1), labels, parse_math=False)
    panels[0].set_ylabel("region", fontsize=8)
    figure.colorbar(image, ax=panels, label="correlation", shrink=0.8)
    return plots.as_png(figure)
