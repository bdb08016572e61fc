"""A raw run as the source of an audit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ammust import Operator
from ammust.lazy import xr
from analysis.noise.model import NoiseModel
from analysis.settings.audit import Settings
from analysis.sources.raw.findings import summarise
from analysis.sources.raw.inputs import RawInputs, replica_plan
from analysis.sources.raw.propagation import PropagatedRun
from analysis.sources.source import Run, RunHeader, Source
from analysis.timeseries.reconstruction import Progress


@dataclass(frozen=True, eq=False, kw_only=True)
class RawRun(Run):
    propagated: PropagatedRun

    @property
    def operator(self) -> Operator | None:
        return next(iter(self.propagated.chains), None)

    @property
    def gfactor(self) -> xr.DataArray | None:
        return self.propagated.gfactor

    def sampled_noise(self) -> NoiseModel:
        return self.propagated.sampled_noise()

    def describe(self) -> dict[str, Any]:
        return summarise(self.propagated)


class RawSource(Source):
    def __init__(self, inputs: RawInputs, settings: Settings) -> None:
        self._inputs = inputs
        self._replicas = replica_plan(settings)
        scan = inputs.scan
        noise = inputs.method.noise
        self.header = RunHeader(
            name=scan.name,
            is_raw=True,
            space=inputs.written.image_space,
            geometry=inputs.written.geometry,
            frames=scan.frames,
            repetition_time=scan.repetition_time,
            slice_times=inputs.written.timing.slice_times,
            fields=inputs.fields,
            empty=scan.references.empty_frames,
            has_noise_scale=not (isinstance(noise, str) and noise == "white"),
        )

    def read(self, progress: Progress | None) -> RawRun:
        propagated = PropagatedRun(self._inputs.fitted(), self._replicas, progress)
        return RawRun(
            series=propagated.series,
            noisy=propagated.noisy,
            noise_samples=propagated.model.noise.samples,
            propagated=propagated,
        )
