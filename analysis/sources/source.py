"""The Source contract: what an audit needs from its input."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import xarray as xr

from ammust import Operator
from analysis.noise.model import NoiseModel
from analysis.noise.noisy_series import NoisySeries
from analysis.timeseries.series import SpooledSeries


class Source(ABC):
    """A source fills the audit as far as it can. Without `noisy`, nothing is corrected.

    `stem` begins the names of its files, and `owned` is a pattern for all of them.
    """

    stem: str
    owned: str
    series: SpooledSeries
    noisy: NoisySeries | None
    noise_samples: int | None = None
    # The series that later seeds must read, where the audit does not write it.
    series_path: Path | None = None

    @property
    def energies(self) -> list[float]:
        """The sum of squares of each frame."""
        return self.series.energies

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
    def summarise(self) -> dict[str, Any]: ...

    @abstractmethod
    def write(self, folder: Path, summary: dict[str, Any]) -> None:
        """The files that only this kind of source has."""

    @abstractmethod
    def page(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Its part of the report: `sections` to include, their values, and `data` for scripts."""
