"""A NIfTI series as the source of an audit."""

import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import ammust
from ammust import InputError
from analysis.audits.figures import map_figures
from analysis.noise.estimation.estimate import Survey
from analysis.noise.maps import object_mask
from analysis.noise.model import NOISE_SOURCES, NoiseModel
from analysis.noise.noisy_series import NoisySeries
from analysis.noise.partners import Distant
from analysis.output import names
from analysis.regions.placement import Regions
from analysis.sources.images import stated_tests, words
from analysis.sources.images.alias_test import AliasTest
from analysis.sources.images.protocol import AXES, ImageProtocol
from analysis.sources.images.suggestion import Suggestion
from analysis.sources.source import Source
from analysis.timeseries.cleaning import FEWEST_FRAMES, Cleaning
from analysis.timeseries.columns import Columns
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.image_series import ImageSeries
from recon.data.levels import empty_frames_warning
from recon.plugins import load_plugins

FORMAT_VERSION = 1


class ImageSource(Source):
    """`noise` names a registered source of noise figures, to use in place of the estimate.

    `cleaning_for(series)` fits the pipeline to the run.
    """

    series: ImageSeries

    def __init__(
        self,
        image: ImageFile,
        protocol: ImageProtocol,
        cleaning_for: Callable[[ImageSeries], Cleaning],
        noise: str | None,
        progress: Callable[[int], None] | None,
    ) -> None:
        load_plugins()
        if noise not in (None, "auto", *NOISE_SOURCES):
            raise InputError(
                f"`noise={noise}` needs raw data, and {image.name} holds finished images. Leave it "
                "out."
            )
        if image.frames < FEWEST_FRAMES:
            raise InputError(
                f"An estimate from the images needs at least {FEWEST_FRAMES} frames, and "
                f"{image.name} has {image.frames}. Give the whole run."
            )
        self.image, self.protocol, self.series_path = image, protocol, image.path
        self.stem, self.owned = image.stem, names.owned_by(image.stem, series=False)
        self.series = series = ImageSeries(image, progress)
        self.cleaning = cleaning_for(series)
        self.warnings, self.assumptions = list(protocol.warnings), list(protocol.assumptions)
        self.warnings += [empty_frames_warning(series.empty)] * bool(series.empty)
        if broken := int((~series.usable & (series.intensity > 0)).sum()):
            self.warnings.append(f"{broken} voxels lack a value in some frame, and are left out.")
        self.mask = object_mask(series.intensity, np.zeros(())) & series.usable
        self.mask &= series.magnitude_std > 1e-6 * series.intensity
        if not self.mask.any():
            raise InputError(
                "No voxel of the object varies over time. Give a series of a whole run."
            )
        self.survey = self._surveyed()
        self.aliases = self.survey.search.aliases
        self.suggestion = Suggestion.of(self.aliases, self.protocol)
        model = (
            NOISE_SOURCES[noise](series, self.mask) if noise in NOISE_SOURCES else self._estimated()
        )
        self.noisy = (
            None
            if model is None
            else NoisySeries(
                model,
                series,
                series.mean,
                self.mask,
                image.geometry,
                None,
                self._distant(),
                series.empty,
            )
        )

    def _surveyed(self) -> Survey:
        """The stated phase-encoding axis is a hint. If it shows nothing, the other is searched."""

        def along(protocol: ImageProtocol) -> Survey:
            return Survey.of(Columns(self.series, protocol.order), self.mask, self.cleaning.used, 2)

        def weight(survey: Survey) -> float:
            return sum(each.rms**2 for each in survey.search.aliases if abs(each.rows) > 2)

        stated, survey = self.protocol, along(self.protocol)
        if not weight(survey) and weight(other := along(turned := stated.turned(self.mask.shape))):
            self.protocol, survey = turned, other
        axis = AXES[self.protocol.phase_axis]
        if not stated.is_phase_stated and weight(survey):
            self.assumptions.append(f"The aliases show that the phase encoding runs along {axis}.")
        elif self.protocol is not stated:
            self.warnings.append(
                f"The phase encoding is stated to run along {AXES[stated.phase_axis]}, but the "
                f"aliases lie along {axis}. The audit goes by the data."
            )
        return survey

    def _estimated(self) -> NoiseModel | None:
        if obstacle := self.survey.obstacle():
            self.warnings.append(
                f"No corrected figures are given, because the series {obstacle}. Give the whole "
                "run as it came from the scanner."
            )
            return None
        model, has_noise_frames = self.survey.noise(self.series)
        self.warnings += self.suggestion.contradictions(self.protocol)
        self.assumptions += words.estimate_assumptions(self.survey, has_noise_frames)
        return model

    def _distant(self) -> Distant:
        protocol, slices = self.protocol, self.protocol.slices
        gap = self.suggestion.gap or (protocol.band_gap if protocol.multiband > 1 else None)
        groups = (
            [range(first, slices, gap) for first in range(gap)]
            if gap and protocol.slice_axis == 2
            else []
        )
        rows = math.ceil(protocol.rows / max(self.suggestion.acceleration, 2) / 2)
        return Distant(rows, protocol.rows, 1, groups)

    def test_stated_offsets(self, regions: Regions | None) -> AliasTest:
        columns = self.survey.fast.columns
        self.test = AliasTest(
            self.image,
            self.series,
            columns,
            self.mask,
            self.protocol,
            self.cleaning,
            regions,
            self.aliases,
        )
        if not self.noisy:
            self.warnings += self.test.warnings
        return self.test

    def summarise(self) -> dict[str, Any]:
        figures = map_figures(self.noisy, self.series, None, 0) if self.noisy else {}
        p = self.survey.search.p
        return {
            "format_version": FORMAT_VERSION,
            "ammust_version": ammust.__version__,
            "obtained": "estimated",
            "finding": words.finding(self.survey, self.suggestion),
            "aliasing_found": None if p is None else bool(self.aliases),
            "p": p,
            "alias_offsets": [each._asdict() for each in self.aliases],
            "suggested_protocol": {
                "acceleration": self.suggestion.acceleration,
                "multiband": self.suggestion.multiband,
            },
            "neighbour_correlation": {
                axis: each.round(3).tolist()[1:]
                for axis, each in zip(
                    ("readout", "slices", "phase"), self.survey.neighbours.kernels, strict=True
                )
            },
            "figures": figures,
            **stated_tests.summarise(self.test),
            "assumptions": list(self.assumptions),
            "warnings": self.warnings + [words.UNTESTED] * (p is None),
        }

    @cached_property
    def _section(self) -> dict[str, Any]:
        from analysis.sources.images.alias_files import alias_section

        return alias_section(self.test, self.survey.search)

    def write(self, folder: Path, summary: dict[str, Any]) -> None:
        from analysis.sources.images.alias_files import write_alias_files

        write_alias_files(self.test, folder, summary, self._section)

    def page(self, summary: dict[str, Any]) -> dict[str, Any]:
        methods = words.methods_paragraph(summary, self.suggestion) if self.noisy else None
        return self._section | {"methods": methods, "multiband": self.suggestion.gap}
