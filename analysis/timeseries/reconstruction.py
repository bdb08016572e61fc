"""A scan, a fitted model and the steps around it: the series that gets written."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import ammust
import recon
from ammust import Composition, Operator
from ammust.arrays import Array
from analysis.timeseries.own_steps.placed import OwnSteps
from analysis.timeseries.smoothing import Smoothing
from recon import Model, Scan, estimate_noise
from recon.corrections.lines import is_epi, shots_of
from recon.corrections.maps import prepared_sensitivities
from recon.data.acquisition import EchoTrain
from recon.data.sampling import Pattern

SUMMARY_FORMAT_VERSION = 1
_BATCH_SAMPLES = 2_000_000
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
    """In order: the scan's corrections, `before`, the model, its finishing, `after`, smoothing.

    Patterns and frames are those of `scan`. The model is fitted to `steps.to_fit(scan)`.
    """

    scan: Scan
    model: Model
    smoothing: Smoothing
    steps: OwnSteps = field(default_factory=OwnSteps)

    @cached_property
    def written(self) -> Scan:
        """Describes the grid and the geometry of the result."""
        return self.steps.written(self.scan)

    @property
    def is_outside(self) -> bool:
        """Whether the method is a user's, whose claims the audit checks."""
        is_black_box = isinstance(self.model.method, recon.BlackBox)
        return is_black_box or not type(self.model).__module__.startswith("recon.")

    @property
    def names_its_reference(self) -> bool:
        """Whether a user's model says what its g-factor refers to."""
        return not type(self.model).unaccelerated.__module__.startswith("recon.")

    @cached_property
    def sensitivities(self) -> Array:
        """On the scan's own grid, whichever the model was fitted on."""
        if self.steps.before is None or self.steps.before.keeps_sensitivities:
            return self.model.sensitivities
        noise = estimate_noise(self.scan, self.model.method.noise)
        return prepared_sensitivities(self.scan, "espirit", noise.weighting, None)[0]

    @property
    def frames_at_a_time(self) -> int:
        return max(1, _BATCH_SAMPLES // self.scan.frame_space(self.scan.patterns[0]).size)

    @cached_property
    def smoother(self) -> Operator | None:
        return self.smoothing.operator(self.written)

    def smooth(self, images: Array) -> Array:
        return Composition([self.smoother]).apply(images) if self.smoother else images

    def prepared(self, pattern: Pattern) -> Operator | None:
        """From the raw samples, in which the noise is known, to a frame."""
        if not self.steps.needs_new_fit:
            return self.model.prepared(pattern)
        return self.scan.preparation.operator(pattern) if self.scan.preparation else None

    def seen(self, pattern: Pattern, frames: Array) -> tuple[Pattern, Array]:
        """What the model gets of some frames."""
        before = self.steps.before
        return self.steps.pattern_after(pattern), before.apply(
            pattern, frames
        ) if before else frames

    def images(self, pattern: Pattern, frames: Array, method: Operator | None = None) -> Array:
        """From frames to written images, by the model or by `method` in its place."""
        pattern, frames = self.seen(pattern, frames)
        images = self.model.apply(pattern, frames) if method is None else method.apply(frames)
        for step in filter(None, (self.model.finished(pattern), self.steps.after)):
            images = step.apply(images)
        return self.smooth(images)

    def around(self, pattern: Pattern, method: Operator) -> Operator:
        """`images` as one operator, with `method` for the model. All steps must be operators."""
        before, after = self.steps.before, self.steps.after
        assert after is None or isinstance(after, Operator)
        finish = self.model.finished(self.steps.pattern_after(pattern))
        steps = (before.operator(pattern) if before else None, method, finish, after, self.smoother)
        present = [each for each in steps if each is not None]
        return method if len(present) == 1 else Composition(present)

    def whole(self, pattern: Pattern, method: Operator) -> Operator:
        """From the raw samples to the written image."""
        if self.steps.before is None and self.steps.after is None:
            chain = self.model.corrected(pattern, method)
            return self.smoother @ chain if self.smoother else chain
        chain = self.around(pattern, method)
        prepare = self.prepared(pattern)
        return chain @ prepare if prepare else chain

    def blocks(self, progress: Progress | None = None) -> Iterator[tuple[Array, Array]]:
        """The frames before and after smoothing."""
        before, after = self.steps.before, self.steps.after
        for block in self.model.blocks(before.stepped if before else self.scan):
            images = after.apply(block) if after else block
            yield images, self.smooth(images)
            if progress:
                progress(len(block))

    def summary(self) -> dict[str, Any]:
        scan, model, misfit = self.scan, self.model, self.model.misfit
        return {
            "format_version": SUMMARY_FORMAT_VERSION,
            "ammust_version": ammust.__version__,
            "input": describe_scan(scan),
            "method": model.method.name,
            **({"own_steps": own_steps} if (own_steps := self.steps.record()) else {}),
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
                *self.steps.assumptions(scan),
            ],
            "warnings": [
                *scan_warnings(scan),
                *model.warnings,
                *self.smoothing.warnings(scan),
                *self.steps.warnings(scan),
            ],
        }
