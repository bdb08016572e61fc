"""The Source contract: an input supplies a series and its noise, and nothing else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ammust import Operator, Space
from ammust.arrays import Array
from ammust.lazy import xr
from analysis.noise.model import NoiseModel
from analysis.noise.noisy_series import NoisySeries
from analysis.timeseries.reconstruction import Progress
from analysis.timeseries.series import SpooledSeries
from recon.data.geometry import Geometry


@dataclass(frozen=True, eq=False, kw_only=True)
class RunHeader:
    """What is known of a run before its frames are read.

    `fields` are its BIDS fields, and `stated` those among them that the user's options gave.
    `empty` lists the frames without signal, and is None if only the frames can tell.
    """

    name: str
    is_raw: bool
    space: Space
    geometry: Geometry
    frames: int
    repetition_time: float | None
    slice_times: Sequence[float] | None
    fields: Mapping[str, Any]
    stated: Mapping[str, Any] = field(default_factory=dict)
    empty: Sequence[int] | None = None
    has_noise_scale: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(ABC):
    """A series and its noise.

    `usable` marks the voxels that have a value in every frame, where some do not. `series_path`
    is the series that later seeds must read, where the audit does not write it.
    """

    series: SpooledSeries
    noisy: NoisySeries
    usable: Array | None = None
    noise_samples: int | None = None
    series_path: Path | None = None

    @property
    def operator(self) -> Operator | None:
        """The reconstruction of one frame, if it is known."""
        return None

    @property
    def gfactor(self) -> xr.DataArray | None:
        return None

    def sampled_noise(self) -> NoiseModel | None:
        """What is stored in place of a noise model that cannot be."""
        return None

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The source's part of the summary, with a `finding`, `assumptions` and `warnings`."""


class Source(ABC):
    header: RunHeader

    @abstractmethod
    def read(self, progress: Progress | None) -> Run:
        """The slow pass over the input. The noise may still be unknown."""

    def estimate_noise(self, run: Run, frames: Array) -> Run:
        """The run with its noise, where that has to come from these `frames` of the series."""
        return run
