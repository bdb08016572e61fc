"""A NIfTI series as the source of an audit."""

import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import ammust
from ammust import InputError
from ammust.arrays import Array
from analysis.audits.figures import map_figures
from analysis.audits.headline import counted
from analysis.noise.estimation import estimate
from analysis.noise.estimation.estimate import NoiseEstimate, NoiseMeasurements
from analysis.noise.estimation.protocol_fit import FALSE_ALARM_RATE
from analysis.noise.maps import object_mask
from analysis.noise.model import NOISE_SOURCES, NoiseModel, UnknownNoise
from analysis.noise.noisy_series import NoisySeries
from analysis.noise.partners import Distant
from analysis.settings.audit import Settings
from analysis.sources.images import trust, words
from analysis.sources.images.acquisition import Acquisition, acquisition_of
from analysis.sources.images.axes import AXES
from analysis.sources.images.protocol import ImageProtocol, read_protocol
from analysis.sources.images.scanner_space import (
    check_magnitudes,
    check_scanner_space,
    declared_processing,
    flattened_mean,
)
from analysis.sources.images.trust import Concern
from analysis.sources.source import Run, RunHeader, Source
from analysis.timeseries.cleaning import FEWEST_FRAMES_TO_TEST
from analysis.timeseries.columns import Columns
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.image_series import ImageSeries
from analysis.timeseries.reconstruction import Progress
from recon.data.levels import empty_frames_warning

FORMAT_VERSION = 2
# Of a voxel's intensity: what varies less is the rounding of single precision.
_CONSTANT = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageRun(Run):
    """`measured` and `acquisition` are None until the noise has been estimated, and `estimate`
    stays so where it cannot be. `concerns` lower the trust in it."""

    series: ImageSeries
    image: ImageFile
    protocol: ImageProtocol
    repetition_time: float | None
    measured: NoiseMeasurements | None = None
    acquisition: Acquisition | None = None
    estimate: NoiseEstimate | None = None
    concerns: tuple[Concern, ...] = ()
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    def describe(self) -> dict[str, Any]:
        assert self.measured is not None and self.acquisition is not None
        search, acquisition = self.measured.search, self.acquisition
        kernels = zip(("readout", "slices", "phase"), self.measured.neighbours.kernels, strict=True)
        multiband = acquisition.multiband
        has_noise = self.noisy.has_noise
        return {
            "format_version": FORMAT_VERSION,
            "ammust_version": ammust.__version__,
            "obtained": "estimated",
            "finding": words.finding(search, acquisition, self.protocol, not has_noise),
            "aliasing_found": None if search.p is None else bool(search.aliases),
            "p": search.p,
            "alias_offsets": [each._asdict() for each in search.aliases],
            "acquisition": {
                "phase_encoding_axis": asdict(acquisition.phase_axis),
                "acceleration": asdict(acquisition.acceleration),
                "multiband": asdict(multiband),
                "alias_period_rows": acquisition.folding.period,
                "alias_gap_slices": acquisition.folding.gap,
                "unseen_alias_rms_below": search.unseen_below if has_noise else None,
                "description": words.description(acquisition, self.protocol),
            },
            "suggested_protocol": {
                "acceleration": acquisition.acceleration.value,
                "multiband": 1 if multiband.source == "unknown" else multiband.value,
            },
            "trust": trust.graded(self.concerns) | {"checks": self._checks(self.measured)},
            "neighbour_correlation": {axis: each.round(3).tolist()[1:] for axis, each in kernels},
            "figures": map_figures(self.noisy, self.series, None, 0) if has_noise else {},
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
            "warnings": [*self.warnings, *(each.sentence for each in self.concerns if each.warns)],
        }

    def _checks(self, measured: NoiseMeasurements) -> dict[str, Any]:
        found = self.estimate
        return {
            "second_half_over_first": round(math.exp(found.halves), 3) if found else None,
            "thermal_variance_error": round(found.error, 3) if found else None,
            "spike_frames": list(measured.spikes.frames),
            "share_of_slices_low_passed": round(measured.filters.damped, 3),
            "high_pass_cycles_per_frame": round(measured.filters.high_pass, 4),
            "regressors_removed": measured.filters.regressors,
            "adjacent_slice_correlation": round(measured.neighbours.adjacent_slices, 3),
            "unevenness_in_plane": round(measured.neighbours.unevenness, 3),
            "masked_share": round(float(np.mean(self.series.intensity == 0)), 3),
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
        if settings.slice_timing and protocol.slice_axis != 2:
            raise InputError(
                f"The slices of {image.name} are stacked along {AXES[protocol.slice_axis]}, and "
                "slice timing needs them along k. Leave out `slice_timing`."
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
        check_magnitudes(image, series)
        warnings = list(self._protocol.warnings)
        if series.empty:
            warnings.append(empty_frames_warning(series.empty))
        if broken := int((~series.usable & (series.intensity > 0)).sum()):
            warnings.append(
                f"Left out for lacking a value in some frame: {counted(broken, 'voxel')}."
            )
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
        measured = run.measured
        assert measured is not None
        if self._registered:
            return _with_noise(run, self._registered(run.series, run.noisy.mask))
        if obstacle := estimate.obstacle(measured, run.protocol.is_3d):
            withheld = Concern(
                "none",
                f"No corrected figures are given, because the series {obstacle}. Give the whole "
                "run as it came from the scanner.",
            )
            return replace(run, concerns=(withheld, *run.concerns))
        found = estimate.estimate_noise(measured, run.series)
        concerns = (
            *run.concerns,
            *declared_processing(run.image),
            *flattened_mean(run.series, run.noisy.mask),
            *trust.of_the_series(measured, run.protocol, run.repetition_time),
            *trust.of_the_estimate(found),
        )
        return replace(
            _with_noise(run, found.model),
            estimate=found,
            concerns=concerns,
            assumptions=(*run.assumptions, *words.estimate_assumptions(measured, found)),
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
    """If the stated phase-encoding axis shows no alias, the other is searched too."""
    stated = protocol = run.protocol
    mean, mask = run.series.intensity, run.noisy.mask
    columns = Columns(run.series, stated.order)
    measured = estimate.measure_noise(columns, mean, mask, frames, stated.for_fit())
    is_refuted = False
    if not measured.search.shows_axis:
        turned = stated.turned(mask.shape)
        columns = Columns(run.series, turned.order)
        other = estimate.along_other_axis(measured, columns, mean, turned.for_fit())
        # The stated axis is overruled at the odds of any other protocol that was not stated.
        level = FALSE_ALARM_RATE**2 if stated.is_phase_stated else FALSE_ALARM_RATE
        is_refuted = other.search.shows_axis and other.search.fit.p < level
        is_doubted = (
            other.search.ghost and not stated.is_phase_stated and not measured.search.aliases
        )
        if (is_refuted or is_doubted) and "phase_encoding" not in stated.options:
            protocol, measured = turned, other
    acquisition = acquisition_of(measured.search, stated, protocol, is_refuted)
    concerns = list(words.protocol_concerns(measured.search, acquisition, stated, protocol))
    if measured.search.p is None:
        concerns.append(words.UNTESTED)
    assumptions = run.assumptions
    if acquisition.phase_axis.source == "estimated" and not stated.is_phase_stated:
        axis = acquisition.phase_axis.value
        assumptions += (f"The aliases show that the phase encoding runs along {axis}.",)
    return replace(
        run,
        protocol=protocol,
        measured=measured,
        acquisition=acquisition,
        concerns=tuple(concerns),
        assumptions=assumptions,
    )


def _with_noise(run: ImageRun, model: NoiseModel) -> ImageRun:
    assert run.acquisition is not None
    protocol, gap = run.protocol, run.acquisition.slice_gap
    groups = []
    if gap and protocol.slice_axis == 2:
        groups = [range(first, protocol.slices, gap) for first in range(gap)]
    period = min(run.acquisition.folding.period or math.inf, protocol.rows / 2)
    distant = Distant(math.ceil(period / 2), protocol.rows, 1, groups)
    return replace(run, noisy=replace(run.noisy, noise=model, distant=distant))
