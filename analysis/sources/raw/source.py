"""A raw run as the source of an audit."""

from pathlib import Path
from typing import Any

import xarray as xr

from ammust import Operator
from analysis.noise.model import NoiseModel
from analysis.output import names
from analysis.sources.raw.findings import summarise
from analysis.sources.raw.methods_paragraph import methods_paragraph
from analysis.sources.raw.propagation import PropagatedRun
from analysis.sources.raw.series_files import write_series
from analysis.sources.source import Source


class RawSource(Source):
    def __init__(self, run: PropagatedRun) -> None:
        self.run, self.series, self.noisy = run, run.series, run.noisy
        self.stem, self.noise_samples = names.stem_of(run.scan.name), run.model.noise.samples
        self.owned = names.owned_by(self.stem)

    @property
    def operator(self) -> Operator:
        return self.run.chains[0]

    @property
    def gfactor(self) -> xr.DataArray | None:
        return self.run.gfactor

    def sampled_noise(self) -> NoiseModel:
        return self.run.sampled_noise()

    def summarise(self) -> dict[str, Any]:
        return summarise(self.run)

    def write(self, folder: Path, summary: dict[str, Any]) -> None:
        write_series(folder, self.stem, self.run.reconstruction, self.series.blocks())

    def page(self, summary: dict[str, Any]) -> dict[str, Any]:
        from analysis.report.volumes import coil_noise

        run = self.run
        return {
            "sections": ["raw"],
            "data": {"coils": coil_noise(run.model.noise.covariance)},
            "check": run.check and run.check.ratio,
            "multiband": run.scan.multiband,
            "methods": methods_paragraph(run.scan, summary),
            "chain_text": repr(self.operator),
        }
