"""The report: one HTML file that needs no network."""

import math
from typing import Any

import matplotlib
import numpy as np

from ammust.threads import side_by_side
from analysis.audits.effect_size import NEGLIGIBLE
from analysis.audits.headline import TRUST_OPENING, region_sentences
from analysis.report import connections, volumes
from analysis.report.links import Files
from analysis.report.methods_paragraph import analysis_methods
from analysis.report.templating import render_template
from analysis.report.viewer import Viewer
from analysis.settings.messages import as_flags
from analysis.sources.source import Run
from analysis.timeseries.series import FEWEST_FRAMES_TO_CORRELATE
from analysis.workflow.results import Results

DATA_FORMAT_VERSION = 2
_COLOUR_MAPS = ("gray", "magma", "plasma", "viridis", "cividis", "PuOr_r", "RdBu_r")
_OPTIONAL = (
    "data",
    "viewer",
    "atlas_sections",
    "methods",
    "linearisation",
    "multiband",
    "trust",
    "leakage",
    "full_report",
)


def run_report(
    results: Results, summary: dict[str, Any], parts: dict[str, Any], files: Files
) -> str:
    """`parts` are the source's own values, those of the seeds and the task, and the viewer."""
    values: dict[str, Any] = summary | parts | {"files": files}
    if results.run.noisy.has_noise:
        of_noise, of_regions = side_by_side(
            lambda: _of_noise(results.run, parts["viewer"], parts),
            lambda: _of_regions(results, summary),
        )
        values |= of_noise
        values["atlas_sections"], values["data"]["pairs"] = of_regions
        values["methods"] = f"{parts['methods']} {analysis_methods(results, summary)}".strip()
    return render_report(values)


def render_report(values: dict[str, Any]) -> str:
    """A section appears where its values do."""
    defaults = dict.fromkeys(_OPTIONAL) | {"trust_opening": TRUST_OPENING}
    return render_template("report.html", defaults | values)


def _of_noise(run: Run, viewer: Viewer | None, parts: dict[str, Any]) -> dict[str, Any]:
    """What a noise model can show."""
    data = {
        "format_version": DATA_FORMAT_VERSION,
        "geometry": volumes.describe_geometry(run.noisy.geometry),
        "colours": {
            name: matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3].ravel().tolist()
            for name in _COLOUR_MAPS
        },
        "maps": volumes.maps_of(run.noisy, run.series, run.gfactor, parts.get("check")),
        "histogram": volumes.noise_histogram(run.noisy, run.series),
        "viewer": None if viewer is None else viewer.data,
        "negligible": NEGLIGIBLE,
    }
    return {
        "data": data | parts.get("data", {}),
        "has_observed": run.series.frames >= FEWEST_FRAMES_TO_CORRELATE,
    }


def _of_regions(
    results: Results, summary: dict[str, Any]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """A section for each set of regions, and the pairs of as many sets as fit in the page."""
    sections = []
    held = []
    pairs = 0
    for regional in results.regional:
        if regional.tests is None:
            continue
        count = math.comb(regional.tests.sizes["region_a"], 2)
        fits = pairs + count <= connections.MOST_PAIRS
        if fits:
            pairs += count
            held.append(regional.tests)
        label = regional.series.regions.label
        is_first = regional is results.regional[0]
        own = summary if is_first else summary["atlases"][label]
        sections.append(
            {
                "label": label,
                "prefix": f"atlas-{label}_" if label else "",
                "is_held": fits,
                "connectivity": own["connectivity"],
                "attenuation": own["attenuation"],
                "sentences": [] if is_first else list(map(as_flags, region_sentences(own))),
            }
        )
    return sections, [connections.pack_pairs(tests, pairs) for tests in held]
