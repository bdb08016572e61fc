"""A fitted model, a scan and the smoothing that follows: the series that gets written."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import ammust
from ammust import Composition, Operator
from ammust.arrays import Array
from analysis.timeseries.smoothing import Smoothing
from recon import Model, Scan
from recon.corrections.lines import is_epi, shots_of
from recon.data.acquisition import EchoTrain

SUMMARY_FORMAT_VERSION = 1
Progress = Callable[[int], None]


def describe_scan(scan: Scan) -> dict[str, Any]:
    """The acquisition as the file has it, before any correction."""
    raw, affine, timing = scan.raw, scan.geometry.affine, scan.timing
    grid = raw.grid
    return {
        "file": scan.name,
        "format": scan.format,
        "matrix": [grid.image_columns, grid.image_rows],
        "encoded_matrix": [grid.columns, grid.rows],
        "slices": scan.slices,
        "frames": scan.frames,
        "coils": raw.coils,
        "acceleration": scan.reduction,
        "lines_per_frame": len(scan.patterns[0].lines),
        "samples_per_line": grid.samples,
        "calibration_lines": len(scan.available_calibration_lines),
        "noise_scan_samples": 0 if scan.noise_samples is None else scan.noise_samples.shape[1],
        "voxel_size_mm": scan.geometry.voxel_size
        and [round(each, 5) for each in scan.geometry.voxel_size],
        "affine": None if affine is None else (affine.round(5) + 0.0).tolist(),
        "repetition_time_s": scan.repetition_time,
        "echo_time_s": timing.echo_time,
        "slice_times_s": timing.slice_times and [round(each, 6) for each in timing.slice_times],
        "multiband": scan.multiband.factor if scan.multiband else 1,
        **({"caipi_shift": round(scan.multiband.shift, 6)} if scan.multiband else {}),
        **(_describe_echo_train(raw) if is_epi(raw) else {}),
        "reference_scan": raw.reference is not None,
    }


def _describe_echo_train(raw: Scan) -> dict[str, Any]:
    train = raw.echo_train or EchoTrain()
    return {
        "shots": len(set(shots_of(raw)[raw.patterns[0].indices])),
        "reversed_lines": len(raw.patterns[0].reversed_lines),
        "navigators": len(train.navigators.shots) if train.navigators else 0,
        "ramp_sampling": train.ramp is not None,
        "echo_spacing_s": train.echo_spacing,
    }


def scan_warnings(scan: Scan) -> list[str]:
    warnings = list(scan.warnings)
    if scan.geometry.affine is None:
        unknown = "orientation" if scan.geometry.voxel_size else "geometry"
        warnings.append(f"The scanner {unknown} is unknown, so the NIfTI files claim none.")
    if scan.repetition_time is None and scan.frames > 1:
        warnings.append("The repetition time is unknown, so none is written. Give it with `tr`.")
    return warnings


@dataclass(frozen=True, eq=False)
class Reconstruction:
    scan: Scan
    model: Model
    smoothing: Smoothing

    @cached_property
    def smoother(self) -> Operator | None:
        return self.smoothing.operator(self.scan)

    def smoothed(self, operator: Operator) -> Operator:
        return self.smoother @ operator if self.smoother else operator

    def smooth(self, images: Array) -> Array:
        return Composition([self.smoother]).apply(images) if self.smoother else images

    def blocks(self, progress: Progress | None = None) -> Iterator[tuple[Array, Array]]:
        """The frames before and after smoothing."""
        for block in self.model.blocks(self.scan):
            yield block, self.smooth(block)
            if progress:
                progress(len(block))

    def summary(self) -> dict[str, Any]:
        scan, model, misfit = self.scan, self.model, self.model.misfit
        return {
            "format_version": SUMMARY_FORMAT_VERSION,
            "ammust_version": ammust.__version__,
            "input": describe_scan(scan),
            "method": model.method.name,
            "settings": model.method.settings(),
            "corrections": scan.preparation.record() if scan.preparation else {},
            "fitted": model.fitted,
            "unexplained": misfit and misfit.record(),
            "smoothing": asdict(self.smoothing) | {"fwhm": float(self.smoothing.fwhm)},
            "noise": {
                "source": model.noise.source,
                "samples": model.noise.samples,
                "independent_channels": model.noise.covariance.rank,
            },
            "assumptions": [
                *scan.assumptions,
                *model.assumptions,
                *self.smoothing.assumptions(scan),
            ],
            "warnings": [*scan_warnings(scan), *model.warnings, *self.smoothing.warnings(scan)],
        }
