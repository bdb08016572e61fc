"""The part of the report that only one kind of input has.

Each function gives the `sections` to include, their values, and `data` for the scripts.
"""

from typing import Any

import numpy as np

from analysis.aliasing.pairs import AliasPairs
from analysis.aliasing.summary import WHERE
from analysis.report import alias_figures, plots
from analysis.report.methods_paragraph import reconstruction_methods
from analysis.report.volumes import coil_noise
from analysis.sources.images import words
from analysis.sources.images.source import ImageRun
from analysis.sources.raw.source import RawRun

_MOST_SHOWN_PAIRS = 500


def raw_section(run: RawRun, summary: dict[str, Any]) -> dict[str, Any]:
    propagated = run.propagated
    return {
        "sections": ["raw"],
        "data": {"coils": coil_noise(propagated.model.noise.covariance)},
        "check": propagated.check.ratio if propagated.check else None,
        "multiband": propagated.scan.multiband,
        "methods": reconstruction_methods(propagated, summary),
        "chain_text": None if run.operator is None else repr(run.operator),
    }


def image_section(run: ImageRun, summary: dict[str, Any]) -> dict[str, Any]:
    assert run.measured is not None and run.acquisition is not None
    return {
        "sections": ["aliases"],
        "pictures": {"offsets": plots.as_png(alias_figures.search_figure(run.measured.search))},
        "methods": words.methods_paragraph(summary) if run.noisy.has_noise else None,
        "multiband": run.acquisition.slice_gap,
    }


def with_alias_pairs(section: dict[str, Any], run: ImageRun, pairs: AliasPairs) -> dict[str, Any]:
    """An `image_section` for a page without the noise maps, which shows these in their place."""
    pictures = dict(section["pictures"])
    if pairs.correlation.values.any():
        pictures["map"] = plots.as_png(alias_figures.map_figure(run, pairs.correlation.values))
    shown = []
    if table := pairs.table():
        flagged = np.flatnonzero(table["on_alias_offset"])
        order = np.argsort(-table["aliased_share"][flagged], kind="stable")[:_MOST_SHOWN_PAIRS]
        shown = [{name: each.item(at) for name, each in table.items()} for at in flagged[order]]
    return section | {"pictures": pictures, "flagged": shown, "where": WHERE, "methods": None}
