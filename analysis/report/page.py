"""The report: one HTML file that needs no network."""

from typing import Any

import matplotlib
import numpy as np
import xarray as xr

from analysis.noise.noisy_series import NoisySeries
from analysis.report import volumes
from analysis.report.connections import describe_connections
from analysis.report.templating import render_template
from analysis.timeseries.series import FEWEST_FRAMES_TO_CORRELATE, SpooledSeries

DATA_FORMAT_VERSION = 1
_COLOUR_MAPS = ("gray", "magma", "plasma", "viridis", "cividis", "PuOr_r", "RdBu_r")


def noise_sections(
    noisy: NoisySeries,
    series: SpooledSeries,
    gfactor: xr.DataArray | None,
    connectivity: xr.Dataset | None,
    values: dict[str, Any],
) -> dict[str, Any]:
    """`values` are the source's own, and the viewer. They gain what a noise model can show."""
    viewer = values["viewer"]
    connections = None if connectivity is None else describe_connections(connectivity)
    data = {
        "format_version": DATA_FORMAT_VERSION,
        "geometry": volumes.describe_geometry(noisy.geometry),
        "colours": {
            name: matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3].ravel().tolist()
            for name in _COLOUR_MAPS
        },
        "maps": volumes.maps_of(noisy, series, gfactor, values.get("check")),
        "histogram": volumes.noise_histogram(noisy, series),
        "viewer": viewer and viewer.data,
        "connections": connections and connections.data,
    }
    return values | {
        "data": data | values.get("data", {}),
        "connections": connections,
        "has_observed": series.frames >= FEWEST_FRAMES_TO_CORRELATE,
    }


def render_report(values: dict[str, Any]) -> str:
    """A section appears where its values do."""
    optional = (
        "data",
        "viewer",
        "connections",
        "methods",
        "linearisation",
        "multiband",
        "headline",
    )
    return render_template("report.html", dict.fromkeys(optional) | values)
