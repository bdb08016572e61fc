"""A pipeline fitted to one run, as operators along time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import ammust as am
from ammust import InputError, Operator, Space
from ammust.arrays import Array
from analysis.timeseries.confounds import Confounds

FEWEST_FRAMES = 20
# Below this share of its size, what the filters leave of a course is rounding.
VANISHED = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class Cleaning:
    """Courses are real, with time last. `aligned` drops frames and corrects slice timing; `cleaned`
    does the rest. `delays` are those of SliceTiming. Where `global_signal` is set, the caller
    gives that signal to `with_global_signal`."""

    frames: int
    repetition_time: float | None
    drop: int
    delays: tuple[float, ...] | None
    detrend: bool
    high_pass: float | None
    low_pass: float | None
    confounds: Confounds
    global_signal: bool
    global_course: Array | None = None

    def __post_init__(self) -> None:
        if self.kept < FEWEST_FRAMES:
            dropped = f", less {self.drop} dropped" if self.drop else ""
            raise InputError(
                f"Testing connections needs at least {FEWEST_FRAMES} frames, and the run has "
                f"{self.frames}{dropped}. Use a longer run, or leave out the regions and pipeline."
            )
        self.operator  # noqa: B018 (refuses an impossible filter now)

    @property
    def kept(self) -> int:
        return self.frames - self.drop

    def with_global_signal(self, aligned_course: Array) -> "Cleaning":
        return replace(self, global_course=aligned_course)

    def aligned(self, courses: Array, slices: Array) -> Array:
        """`courses` is (course, frame), and `slices` says where each was acquired."""
        kept = np.asarray(courses[:, self.drop :], float)
        return kept if self.delays is None else self.slice_timing(slices).apply(kept).real

    def slice_timing(self, slices: Array) -> Operator:
        delays = np.take(self.delays or (), slices)
        return am.SliceTiming(Space(slice=len(slices), time=self.kept), delays)

    def cleaned(self, aligned: Array) -> Array:
        return apply_to_real(self.operator, aligned)

    def aligning(self, image: Space) -> list[Operator]:
        """The steps of `aligned`, on a whole series."""
        whole, kept = (Space(time=count, **image) for count in (self.frames, self.kept))
        dropping = [am.Sampling(whole, "time", np.arange(self.drop, self.frames))] * bool(self.drop)
        return dropping + ([] if self.delays is None else [am.SliceTiming(kept, self.delays)])

    @cached_property
    def operator(self) -> Operator:
        """T, from the kept frames to cleaned time series without a mean."""
        return self.on(Space(time=self.kept)) if self._filters else self.unfiltered

    @cached_property
    def unfiltered(self) -> Operator:
        """T without its filter: a projection."""
        return self.on(Space(time=self.kept), filtered=False)

    @property
    def _filters(self) -> bool:
        return self.high_pass is not None or self.low_pass is not None

    def on(self, space: Space, filtered: bool = True) -> Operator:
        """T along the time dimension of any space."""

        def filters(space: Space) -> Operator:
            trend = am.Detrend(space, int(self.detrend))
            if not (filtered and self._filters and self.repetition_time):
                return trend
            return am.BandPass(space, self.repetition_time, self.high_pass, self.low_pass) @ trend

        # The confounds pass through the same filters, so that they bring no frequency back.
        given = self.confounds.values[self.drop :].T
        if self.global_course is not None:
            given = np.vstack([given, self.global_course])
        passed = apply_to_real(filters(Space(time=self.kept)), given)
        left = np.linalg.norm(passed, axis=1) > VANISHED * np.linalg.norm(given, axis=1)
        return am.ConfoundRegression(space, passed[left].T) @ filters(space)

    def settings(self) -> dict[str, Any]:
        return {
            "drop": self.drop,
            "slice_timing": self.delays is not None,
            "detrend": self.detrend,
            "high_pass_hz": self.high_pass,
            "low_pass_hz": self.low_pass,
            "confounds": list(self.confounds.names),
            "global_signal": self.global_signal,
        }


def apply_to_real(operator: Operator, courses: Array) -> Array:
    """A real operator takes two real courses at once, as the parts of a complex one."""
    sizes = np.abs(courses).max(axis=1, keepdims=True, initial=0)
    scaled = courses / np.where(sizes > 0, sizes, 1)
    half = (len(courses) + 1) // 2
    packed = scaled[:half].astype(complex)
    packed.imag[: len(courses) - half] = scaled[half:]
    result = operator.apply(packed)
    return np.concatenate([result.real, result.imag[: len(courses) - half]]) * sizes
