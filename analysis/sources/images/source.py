"""A NIfTI series as the source of an audit."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ammust import InputError
from analysis.audits.figures import map_figures
from analysis.noise.model import NOISE_SOURCES
from analysis.noise.noisy_series import NoisySeries
from analysis.output import names
from analysis.sources.images.alias_test import AliasTest
from analysis.sources.images.findings import summarise
from analysis.sources.source import Source
from analysis.timeseries.series import SpooledSeries
from recon.plugins import load_plugins


class ImageSource(Source):
    """`noise` names a registered source of noise figures."""

    def __init__(self, test: AliasTest, noise: str | None) -> None:
        self.test, image = test, test.image
        self.stem, self.owned = image.stem, names.owned_by(image.stem, series=False)
        self.series, self.noisy = SpooledSeries(image.space, np.float32, test.cleaning.empty), None
        load_plugins()
        if noise is None:
            return
        if noise not in NOISE_SOURCES:
            raise InputError(
                f"`noise={noise}` needs raw data, and {image.name} holds finished images. Leave it "
                "out."
            )
        for block in image.blocks():
            self.series.append(np.nan_to_num(block, posinf=0, neginf=0))
        model = NOISE_SOURCES[noise](self.series, test.mask)
        self.noisy = NoisySeries(
            model, self.series, self.series.mean, test.mask, image.geometry, empty=self.series.empty
        )

    @property
    def energies(self) -> list[float]:
        return self.test.energies

    def summarise(self) -> dict[str, Any]:
        figures = map_figures(self.noisy, self.series, None, 0) if self.noisy else {}
        return summarise(self.test) | {"figures": figures}

    @cached_property
    def _section(self) -> dict[str, Any]:
        from analysis.sources.images.alias_files import alias_section

        return alias_section(self.test)

    def write(self, folder: Path, summary: dict[str, Any]) -> None:
        from analysis.sources.images.alias_files import write_alias_files

        write_alias_files(self.test, folder, summary, self._section)

    def page(self, summary: dict[str, Any]) -> dict[str, Any]:
        return self._section
