"""The readouts of an EPI scan: reversal, regridding and the ghost, in one matrix per line."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ammust import InputError, Operator, ReadoutCorrection, Space
from ammust.arrays import Array
from ammust.operators.fourier import centred_fft
from recon.corrections.ghost import Ghost, NavigatorFit, has_both_polarities
from recon.corrections.regridding import profile_matrices
from recon.corrections.self_navigation import ghost_from_data
from recon.data.acquisition import EchoTrain
from recon.data.sampling import Pattern
from recon.data.scan import Calibration, Scan

_AVERAGED_FRAMES = 8
_SOURCES = {
    "navigators": "The Nyquist ghost was corrected from the navigators of each slice and frame.",
    "mean-navigators": "The Nyquist ghost was corrected from each slice's mean navigators.",
    "data": "The Nyquist ghost was estimated from the imaging lines of the first frames.",
    "none": "The Nyquist ghost was not corrected.",
}


def is_epi(scan: Scan) -> bool:
    train = scan.echo_train
    return bool(train and train.ramp) or any(each.reversed_lines for each in set(scan.patterns))


def shots_of(scan: Scan) -> Array:
    """The shot of each row of the grid; 0 where the scan does not say."""
    if scan.echo_train is None or scan.echo_train.shots is None:
        return np.zeros(scan.grid.rows, int)
    return np.asarray(scan.echo_train.shots).clip(0)


class LineCorrection:
    """Fitted to a raw scan. Its lines come out on `grid`, without readout oversampling."""

    def __init__(
        self, raw: Scan, source: str, regrid: bool, reference: Callable[[], Calibration] | None
    ) -> None:
        if any(each.mask is not None for each in set(raw.patterns)):
            raise InputError(f"The EPI lines of {raw.name} are incomplete. Give whole readouts.")
        self._raw, train = raw, raw.echo_train or EchoTrain()
        columns = raw.grid.image_columns
        self.grid = replace(raw.grid, columns=columns, first_sample=0, samples=columns)
        self._ramp = train.ramp if regrid else None
        self.profiles = profile_matrices(raw.grid, self._ramp)
        self._shots = shots_of(raw)
        self._shot_count = int(self._shots.max()) + 1
        has_navigators = has_both_polarities(train.navigators)
        self.source = self._chosen(source, has_navigators)
        self.assumptions, self.warnings = [_SOURCES[self.source]], []
        self._navigators: NavigatorFit | None = None
        self.ghost = self._navigators_error = Ghost.none(raw.excitations, self._shot_count)
        if train.navigators and has_navigators and self.source != "none":
            fit = NavigatorFit(
                raw.name, train.navigators, self.profiles, raw.signal_frames, self._shot_count
            )
            self._navigators, self.ghost = fit, fit.mean
            self._note_weak_navigators(fit.usable)
        if self.source == "data":
            self._fit_to_data(reference)
        if self._ramp:
            self.assumptions.append("Ramp samples were regridded by least squares.")
        elif train.ramp:
            self.warnings.append("Ramp samples were not regridded, so the image is too wide.")

    def _chosen(self, source: str, has_navigators: bool) -> str:
        if source.endswith("navigators") and not has_navigators:
            raise InputError(
                f"{self._raw.name} has no navigators of both polarities. Use `ghost=data`."
            )
        first = self._raw.patterns[0]
        if not 0 < len(first.reversed_lines) < len(first.lines) and not has_navigators:
            return "none"
        return source if source != "auto" else "navigators" if has_navigators else "data"

    def _note_weak_navigators(self, usable: Array) -> None:
        if not usable.any():
            self.warnings.append(
                "The navigators show no clear linear phase, so the ghost correction may be wrong. "
                "Look at the image, and try `ghost=data`."
            )
        elif not usable.all():
            self.assumptions.append(
                f"{(~usable).sum()} slices with weak navigators take the ghost of all slices."
            )

    def classes(self, acquired: Pattern, lines: Array) -> Array:
        """2 · shot + polarity. A line that was not acquired takes those of the nearest."""
        nearest = acquired.indices[np.abs(lines[:, np.newaxis] - acquired.indices).argmin(axis=1)]
        return 2 * self._shots[nearest] + np.isin(nearest, acquired.reversed_lines)

    def _matrices(self, ghost: Ghost) -> Array:
        factors = ghost.removal(self.grid.columns)[..., np.newaxis].astype(np.complex64)
        profiles = np.tile(self.profiles.astype(np.complex64), (self._shot_count, 1, 1))
        return centred_fft(factors * profiles, [-2])

    @cached_property
    def _usual_matrices(self) -> Array:
        return self._matrices(self.ghost)

    def ghosts(self, frames: Sequence[int]) -> list[Ghost]:
        """Shots differ from frame to frame by their nature, so their phases are never averaged."""
        is_fixed = self.source == "mean-navigators"
        if self._navigators is None or (is_fixed and self._shot_count == 1):
            return [self.ghost] * len(frames)
        ghosts = self._navigators.of(frames, mean_line=is_fixed)
        return [each.plus(self._navigators_error) for each in ghosts]

    def operator(self, space: Space, frame: int, lines: Array, ghost: Ghost) -> Operator:
        matrices = self._usual_matrices if ghost is self.ghost else self._matrices(ghost)
        return ReadoutCorrection(space, matrices, self.classes(self._raw.patterns[frame], lines))

    @property
    def noise_gain(self) -> float:
        """The mean variance of a regridded sample, over that of a raw one."""
        share = self._raw.grid.samples / self._raw.grid.columns
        return float((np.abs(self.profiles) ** 2).sum(axis=2).mean() / share)

    def _fit_to_data(self, reference: Callable[[], Calibration] | None) -> None:
        """Any navigators give the start, and then only the changes from frame to frame."""
        raw, pattern = self._raw, self._raw.patterns[0]
        frames = [at for at in raw.signal_frames if raw.patterns[at] == pattern]
        # Shots would not add up over frames in which their phases differ.
        frames = frames[: _AVERAGED_FRAMES if self._shot_count == 1 else 1]
        total = np.sum([block.sum(axis=0) for _, block in raw.blocks(frames)], axis=0)
        classes = self.classes(pattern, pattern.indices)
        space = raw.frame_space(pattern)
        profiles = ReadoutCorrection(space, self.profiles[np.newaxis], classes % 2).apply(total)
        start = Ghost.mean(self._navigators.of(frames)) if self._navigators else None
        self.ghost = ghost_from_data(raw, profiles, classes, self._shot_count, start, reference)
        if start is not None:
            self._navigators_error = self.ghost.plus(start, -1)
        # A CAIPI shift may put one slice where another's ghost is, which only a reference reveals.
        if raw.aliases >= max(2, raw.coils / 2) or (raw.multiband and reference is None):
            self.warnings.append(
                f"The data say little about the ghost, with {raw.aliases} aliased voxels and "
                f"{raw.coils} coils. Look at the image; navigators are safer."
            )

    def record(self) -> dict[str, Any]:
        line, columns = self.ghost.line, self._raw.grid.columns
        record = {"regridded": self._ramp is not None, "ghost": self.source}
        if self.source == "none":
            return record
        record["ghost_phase_rad"] = line.offset.round(4).tolist()
        record["ghost_shift_samples"] = (line.slope * columns / (2 * np.pi)).round(4).tolist()
        if self._shot_count > 1:
            record["shot_phases_rad"] = self.ghost.shots.round(4).tolist()
        return record
