"""The report: one HTML file that needs no network."""

import base64
from collections.abc import Sequence
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from analysis.report import plots
from analysis.run_noise import RunNoise
from analysis.seeds import FEWEST_FRAMES


def render_report(
    run: RunNoise,
    summary: dict[str, Any],
    seed_pictures: Sequence[dict[str, bytes]],
    connectivity: xr.Dataset | None,
) -> str:
    geometry, mask = run.field.geometry, run.field.mask
    mean, std = run.series.mean_magnitude, run.thermal_std.values

    def top(values: Any) -> float:
        return float(np.percentile(values[mask] if mask.any() else values, 99.5))

    figures = {
        "mean": plots.map_figure(mean, geometry, "mean magnitude", "gray", (0, top(mean))),
        "strongest": plots.map_figure(
            run.strongest.values, geometry, "modulus of the correlation", "magma", (0, 1), mask
        ),
        "thermal_std": plots.map_figure(
            std, geometry, "standard deviation", "plasma", (0, top(std)), mask
        ),
        "coils": plots.coil_figure(run.model.noise.covariance),
    }
    if run.gfactor is not None:
        values = run.gfactor.values
        limits = (float(values[mask].min(initial=1.0)), max(top(values), 1.1))
        figures["gfactor"] = plots.map_figure(values, geometry, "g-factor", "viridis", limits, mask)
    if run.check is not None:
        label = "linearised over sampled standard deviation"
        figures["check"] = plots.map_figure(
            run.check.ratio, geometry, label, "PuOr", (0.5, 1.5), mask
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("analysis.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template("report.html").render(
        summary,
        pictures={name: _data_url(plots.as_png(figure)) for name, figure in figures.items()},
        seed_pictures=[
            {name: _data_url(png) for name, png in each.items()} for each in seed_pictures
        ],
        has_observed=run.series.frames >= FEWEST_FRAMES,
        chain_text=repr(run.chains[0]),
    )


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
