"""A NIfTI series as the source of an audit."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import ammust
from ammust import InputError
from ammust.arrays import Array
from analysis.audits.figures import map_figures
from analysis.noise.estimation.estimate import Survey
from analysis.noise.maps import object_mask
from analysis.noise.model import NOISE_SOURCES, NoiseModel, UnknownNoise
from analysis.noise.noisy_series import NoisySeries
from analysis.noise.partners import Distant
from analysis.settings.audit import Settings
from analysis.sources.images import words
from analysis.sources.images.protocol import AXES, ImageProtocol, read_protocol
from analysis.sources.images.scanner_space import check_scanner_space
from analysis.sources.images.suggestion import Suggestion
from analysis.sources.source import Run, RunHeader, Source
from analysis.timeseries.cleaning import FEWEST_FRAMES_TO_TEST
from analysis.timeseries.columns import Columns
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.image_series import ImageSeries
from analysis.timeseries.reconstruction import Progress
from recon.data.levels import empty_frames_warning

FORMAT_VERSION = 1
# Of a voxel's intensity: what varies less is the rounding of single precision.
_CONSTANT = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageRun(Run):
    """`survey` is None until the noise has been estimated."""

    series: ImageSeries
    image: ImageFile
    protocol: ImageProtocol
    repetition_time: float | None
    survey: Survey | None = None
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    @property
    def suggestion(self) -> Suggestion:
        assert self.survey is not None
        return Suggestion.of(self.survey.search.aliases, self.protocol)

    def describe(self) -> dict[str, Any]:
        assert self.survey is not None
        search = self.survey.search
        kernels = zip(("readout", "slices", "phase"), self.survey.neighbours.kernels, strict=True)
        warnings = list(self.warnings)
        if search.p is None:
            warnings.append(words.UNTESTED)
        return {
            "format_version": FORMAT_VERSION,
            "ammust_version": ammust.__version__,
            "obtained": "estimated",
            "finding": words.finding(self.survey, self.suggestion),
            "aliasing_found": None if search.p is None else bool(search.aliases),
            "p": search.p,
            "alias_offsets": [each._asdict() for each in search.aliases],
            "suggested_protocol": {
                "acceleration": self.suggestion.acceleration,
                "multiband": self.suggestion.multiband,
            },
            "neighbour_correlation": {axis: each.round(3).tolist()[1:] for axis, each in kernels},
            "figures": map_figures(self.noisy, self.series, None, 0)
            if self.noisy.has_noise
            else {},
            "input": self._input(),
            "protocol": {
                "phase_encoding_axis": AXES[self.protocol.phase_axis],
                "slice_axis": AXES[self.protocol.slice_axis],
                "encoded_rows": self.protocol.encoded_rows,
                "acceleration": self.protocol.acceleration,
                "multiband": self.protocol.multiband,
                "caipi_shift": self.protocol.caipi_shift,
            },
            "assumptions": list(self.assumptions),
            "warnings": warnings,
        }

    def _input(self) -> dict[str, Any]:
        image = self.image
        sizes = image.geometry.voxel_size
        return {
            "file": image.name,
            "sidecars": image.sidecar_names,
            "shape": list(image.space.shape[::-1]),
            "frames": image.frames,
            "repetition_time_s": self.repetition_time,
            "voxel_size_mm": None if sizes is None else [round(each, 5) for each in sizes],
            "object_voxels": int(self.noisy.mask.sum()),
        }


class ImageSource(Source):
    """The setting `noise` names a registered source of noise figures, to use in place of the
    estimate."""

    def __init__(self, image: ImageFile, protocol: ImageProtocol, settings: Settings) -> None:
        if settings.tr is not None and not 0 < settings.tr < math.inf:
            raise InputError(f"The repetition time must be above 0 s, not {settings.tr}.")
        if image.frames < FEWEST_FRAMES_TO_TEST:
            raise InputError(
                f"An estimate from the images needs at least {FEWEST_FRAMES_TO_TEST} frames, and "
                f"{image.name} has {image.frames}. Give the whole run."
            )
        self._image = image
        self._protocol = protocol
        self._registered = NOISE_SOURCES.get(settings.noise)
        stated = _stated_fields(protocol, settings)
        self.header = RunHeader(
            name=image.name,
            is_raw=False,
            space=image.space,
            geometry=image.geometry,
            frames=image.frames,
            repetition_time=settings.tr or image.repetition_time,
            slice_times=protocol.slice_times,
            fields=image.sidecar | stated,
            stated=stated,
        )

    @classmethod
    def open(cls, path: Path, settings: Settings, acceleration: float | None) -> "ImageSource":
        image = ImageFile(path)
        check_scanner_space(image)
        protocol = read_protocol(
            image, acceleration, settings.phase_encoding, settings.multiband, settings.caipi_shift
        )
        return cls(image, protocol, settings)

    def read(self, progress: Progress | None) -> ImageRun:
        image = self._image
        series = ImageSeries(image, progress)
        warnings = list(self._protocol.warnings)
        if series.empty:
            warnings.append(empty_frames_warning(series.empty))
        if broken := int((~series.usable & (series.intensity > 0)).sum()):
            warnings.append(f"{broken} voxels lack a value in some frame, and are left out.")
        mask = object_mask(series.intensity, np.zeros(())) & series.usable
        mask &= series.magnitude_std > _CONSTANT * series.intensity
        if not mask.any():
            raise InputError(
                "No voxel of the object varies over time. Give a series of a whole run."
            )
        noise = UnknownNoise(mask.shape)
        return ImageRun(
            series=series,
            noisy=NoisySeries(noise, series, series.mean, mask, image.geometry, empty=series.empty),
            usable=None if series.usable.all() else series.usable,
            series_path=image.path,
            image=image,
            protocol=self._protocol,
            repetition_time=self.header.repetition_time,
            warnings=tuple(warnings),
            assumptions=self._protocol.assumptions,
        )

    def estimate_noise(self, run: Run, frames: Array) -> ImageRun:
        assert isinstance(run, ImageRun)
        run = _with_aliases(run, frames)
        assert run.survey is not None
        if self._registered:
            return _with_noise(run, self._registered(run.series, run.noisy.mask))
        if obstacle := run.survey.obstacle():
            warning = (
                f"No corrected figures are given, because the series {obstacle}. Give the whole "
                "run as it came from the scanner."
            )
            return replace(run, warnings=(*run.warnings, warning))
        model, has_noise_frames = run.survey.noise(run.series)
        return replace(
            _with_noise(run, model),
            warnings=(*run.warnings, *run.suggestion.contradictions(run.protocol)),
            assumptions=(
                *run.assumptions,
                *words.estimate_assumptions(run.survey, has_noise_frames),
            ),
        )


def _stated_fields(protocol: ImageProtocol, settings: Settings) -> dict[str, Any]:
    """The user's options as BIDS fields, so that what is made from the audit keeps them."""
    fields: dict[str, Any] = {}
    if settings.tr is not None:
        fields["RepetitionTime"] = settings.tr
    if settings.accelerate != 1:
        fields["ParallelReductionFactorInPlane"] = settings.accelerate
    if settings.multiband is not None:
        fields["MultibandAccelerationFactor"] = settings.multiband
    if settings.phase_encoding is not None:
        fields["PhaseEncodingAxis"] = AXES[protocol.phase_axis]
    return fields


def _with_aliases(run: ImageRun, frames: Array) -> ImageRun:
    """The stated phase-encoding axis is a hint. If it shows nothing, the other is searched."""

    def along(protocol: ImageProtocol) -> Survey:
        return Survey.of(Columns(run.series, protocol.order), run.noisy.mask, frames, 2)

    def has_aliases(survey: Survey) -> bool:
        return any(abs(each.rows) > 2 for each in survey.search.aliases)

    stated = run.protocol
    survey = along(stated)
    protocol = stated
    if not has_aliases(survey):
        turned = stated.turned(run.noisy.mask.shape)
        if has_aliases(other := along(turned)):
            protocol, survey = turned, other
    run = replace(run, protocol=protocol, survey=survey)
    axis = AXES[protocol.phase_axis]
    if not stated.is_phase_stated and has_aliases(survey):
        note = f"The aliases show that the phase encoding runs along {axis}."
        return replace(run, assumptions=(*run.assumptions, note))
    if protocol is not stated:
        warning = (
            f"The phase encoding is stated to run along {AXES[stated.phase_axis]}, but the "
            f"aliases lie along {axis}. The audit goes by the data."
        )
        return replace(run, warnings=(*run.warnings, warning))
    return run


def _with_noise(run: ImageRun, model: NoiseModel) -> ImageRun:
    protocol = run.protocol
    gap = run.suggestion.gap or (protocol.band_gap if protocol.multiband > 1 else None)
    groups = []
    if gap and protocol.slice_axis == 2:
        groups = [range(first, protocol.slices, gap) for first in range(gap)]
    rows = math.ceil(protocol.rows / max(run.suggestion.acceleration, 2) / 2)
    distant = Distant(rows, protocol.rows, 1, groups)
    return replace(run, noisy=replace(run.noisy, noise=model, distant=distant))
