"""The report: one HTML file that needs no network."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr

from analysis.report import volumes
from analysis.report.connections import describe_connections
from analysis.report.methods import methods_paragraph
from analysis.report.templating import render_template
from analysis.report.viewer import make_viewer
from analysis.run_noise import RunNoise
from analysis.seeds import FEWEST_FRAMES

DATA_FORMAT_VERSION = 1
_COLOUR_MAPS = ("gray", "magma", "plasma", "viridis", "cividis", "PuOr_r", "RdBu_r")


def render_report(
    run: RunNoise,
    summary: dict[str, Any],
    seed_pictures: Sequence[dict[str, bytes]],
    connectivity: xr.Dataset | None,
) -> str:
    viewer = make_viewer(run, summary["seeds"])
    connections = None if connectivity is None else describe_connections(connectivity)
    data = {
        "format_version": DATA_FORMAT_VERSION,
        "geometry": volumes.describe_geometry(run.field.geometry),
        "colours": {
            name: matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3].ravel().tolist()
            for name in _COLOUR_MAPS
        },
        "maps": volumes.maps_of(run),
        "histogram": volumes.noise_histogram(run),
        "coils": volumes.coil_noise(run.model.noise.covariance),
        "viewer": viewer and viewer.data,
        "connections": connections and connections.data,
    }
    values = {
        "data": data,
        "viewer": viewer,
        "connections": connections,
        "seed_pictures": seed_pictures,
        "has_observed": run.series.frames >= FEWEST_FRAMES,
        "multiband": run.scan.multiband,
        "methods": methods_paragraph(run.scan, summary),
        "chain_text": repr(run.chains[0]),
    }
    return render_template("report.html", summary | values)
