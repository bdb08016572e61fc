"""A pipeline fitted to one run, as operators along time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import ammust as am
from ammust import InputError, Operator, Space
from ammust.arrays import Array
from analysis.timeseries.chains import apply_in_pairs
from analysis.timeseries.confounds import Confounds

FEWEST_FRAMES_TO_TEST = 20
# The order and the padding of each program's Butterworth filter.
FILTERS = {"nilearn": (5, "odd"), "xcp-d": (2, "constant")}
# The order of the interpolation across censored frames.
GAP_FILLS = {"spline": 3, "linear": 1}
# Below this share of its size, what the filters leave of a time series is rounding.
VANISHED = 1e-9
# For many short time series, a product with the whole matrix is faster than the steps.
_MOST_DENSE_FRAMES, _SERIES_PER_FRAME = 400, 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Cleaning:
    """Time series are real, with time last. `aligning` drops frames and corrects slice timing,
    before any spatial step, and `operator` does the rest, after them.

    `delays` are those of SliceTiming. Where `global_signal` is set, the caller gives that signal
    to `with_global_signal`. Frames that are `empty` or `censored` are cut off at the ends of the
    run, and become zero within it.
    """

    frames: int
    repetition_time: float | None
    drop: int
    delays: tuple[float, ...] | None
    detrend: bool
    high_pass: float | None
    low_pass: float | None
    confounds: Confounds
    global_signal: bool
    global_series: Array | None = None
    empty: tuple[int, ...] = ()
    censored: tuple[int, ...] = ()
    filter_style: str = "nilearn"
    fill_gaps: str = "spline"

    def __post_init__(self) -> None:
        if len(self.used) < FEWEST_FRAMES_TO_TEST:
            lost = self.frames - len(self.used)
            dropped = f", less {lost} dropped or censored" if lost else ""
            raise InputError(
                f"Testing connections needs at least {FEWEST_FRAMES_TO_TEST} frames, and the run "
                f"has {self.frames}{dropped}. Use a longer run, or leave out the regions and "
                "pipeline."
            )
        self.operator  # noqa: B018 (refuses an impossible filter now)

    @cached_property
    def used(self) -> Array:
        """The frames that count."""
        return np.setdiff1d(np.arange(self.drop, self.frames), [*self.empty, *self.censored])

    @cached_property
    def window(self) -> Array:
        """The frames from the first that counts to the last. XCP-D keeps censored ends."""
        span = self.used
        if self.filter_style == "xcp-d":
            span = np.setdiff1d(np.arange(self.drop, self.frames), self.empty)
        return np.arange(span[0], span[-1] + 1)

    @property
    def kept(self) -> int:
        return len(self.window)

    @cached_property
    def gaps(self) -> Array:
        """The places in the window that do not count."""
        return np.flatnonzero(~np.isin(self.window, self.used))

    def with_global_signal(self, aligned_signal: Array) -> "Cleaning":
        return replace(self, global_series=aligned_signal)

    def aligning(self, image: Space) -> list[Operator]:
        """From the whole series to the window's frames, with the slices at a common time."""
        whole = Space(time=self.frames, **image)
        kept = Space(time=self.kept, **image)
        steps: list[Operator] = []
        if kept != whole:
            steps.append(am.Sampling(whole, "time", self.window))
        if self.delays is not None:
            steps += self._timing_steps(kept, np.array(self.delays))
        return steps

    def slice_timing(self, slices: Array) -> Operator:
        """On (slice, time) over the window, for time series that were acquired in `slices`."""
        space = Space(slice=len(slices), time=self.kept)
        return am.Composition(self._timing_steps(space, np.take(self.delays or (), slices)))

    def _timing_steps(self, space: Space, delays: Array) -> list[Operator]:
        timing = am.SliceTiming(space, delays)
        empty = np.flatnonzero(np.isin(self.window, self.empty))
        # Slice timing would spread an empty frame over its neighbours.
        return [am.FrameInterpolation(space, empty), timing] if len(empty) else [timing]

    def aligned(self, time_series: Array, slices: Array) -> Array:
        """`aligning` for (series, frame), where `slices` says where each was acquired."""
        kept = np.asarray(time_series[:, self.window[0] : self.window[-1] + 1], float)
        return kept if self.delays is None else self.slice_timing(slices).apply(kept).real

    def cleaned(self, aligned: Array) -> Array:
        return apply_to_real(self.operator, aligned)

    def without_gaps(self, space: Space) -> Operator:
        """T along the time dimension of any space, down to the frames that count."""
        if not len(self.gaps):
            return self.on(space)
        return am.Sampling(space, "time", self.used - self.window[0]) @ self.on(space)

    @cached_property
    def operator(self) -> Operator:
        """T, from the kept frames to cleaned time series without a mean."""
        return self.unfiltered if self._is_projection else self.on(Space(time=self.kept))

    @cached_property
    def unfiltered(self) -> Operator:
        """T without its filter and its interpolation: a projection."""
        return self._projection(Space(time=self.kept))

    @property
    def filters(self) -> bool:
        has_edge = self.high_pass is not None or self.low_pass is not None
        return has_edge and self.repetition_time is not None

    @property
    def fills_gaps(self) -> bool:
        """XCP-D also interpolates them to fit its trend."""
        detrends_gaps = self.filter_style == "xcp-d" and self.detrend
        return len(self.gaps) > 0 and (self.filters or detrends_gaps)

    @property
    def _is_projection(self) -> bool:
        return not (self.filters or self.fills_gaps)

    @property
    def _regressors(self) -> Array:
        """(regressor, frame of the window)."""
        given = self.confounds.values[self.window].T
        return given if self.global_series is None else np.vstack([given, self.global_series])

    @property
    def _spikes(self) -> Array:
        """A regressor for each gap makes it zero, and fits the others to the frames that count."""
        return (self.gaps[:, None] == np.arange(self.kept)).astype(float)

    def on(self, space: Space, filtered: bool = True) -> Operator:
        """T along the time dimension of any space, or else `unfiltered`."""
        if self._is_projection or not filtered:
            return self._projection(space)
        # The confounds pass through the same filters, so that they bring no frequency back.
        passed = self._passed(self._filtering(Space(time=self.kept)))
        regressors = np.vstack([passed, self._spikes]).T
        if self.filter_style == "nilearn" or not len(passed):
            return am.ConfoundRegression(space, regressors) @ self._filtering(space)
        # XCP-D fits no constant, and leaves the mean for the correlation to remove.
        regression = am.ConfoundRegression(space, regressors, constant=False)
        return am.ConfoundRegression(space, self._spikes.T) @ regression @ self._filtering(space)

    def _projection(self, space: Space) -> Operator:
        if not len(self.gaps):
            passed = self._passed(am.Detrend(Space(time=self.kept), int(self.detrend)))
            return am.ConfoundRegression(space, passed.T) @ am.Detrend(space, int(self.detrend))
        regressors = [self._regressors, self._spikes]
        if self.detrend:
            times = np.arange(self.kept)
            if self.filter_style == "nilearn":
                # nilearn closes the gaps before it detrends.
                times = times - self._spikes.sum(axis=0).cumsum()
            regressors.append(times)
        return am.ConfoundRegression(space, np.vstack(regressors).T)

    def _filtering(self, space: Space) -> Operator:
        steps: list[Operator] = []
        if len(self.gaps):
            steps.append(am.FrameInterpolation(space, self.gaps, GAP_FILLS[self.fill_gaps]))
        steps.append(am.Detrend(space, int(self.detrend)))
        if self.filters and self.repetition_time is not None:
            edges = self.high_pass, self.low_pass
            steps.append(
                am.BandPass(space, self.repetition_time, *edges, *FILTERS[self.filter_style])
            )
        return am.Composition(steps)

    def _passed(self, filtering: Operator) -> Array:
        """The regressors of which that leaves anything."""
        given = self._regressors
        passed = apply_to_real(filtering, given)
        return passed[np.linalg.norm(passed, axis=1) > VANISHED * np.linalg.norm(given, axis=1)]

    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {
            "drop": self.drop,
            "slice_timing": self.delays is not None,
            "detrend": self.detrend,
            "high_pass_hz": self.high_pass,
            "low_pass_hz": self.low_pass,
            "confounds": list(self.confounds.names),
            "global_signal": self.global_signal,
        }
        if self.empty:
            settings["empty"] = list(self.empty)
        if self.censored:
            settings["censored"] = list(self.censored)
        if self.fills_gaps:
            settings["fill_gaps"] = self.fill_gaps
        return settings


def apply_to_real(operator: Operator, time_series: Array) -> Array:
    """In double precision. Each is scaled first, so that no rounding passes between a pair."""
    count, frames = time_series.shape
    if frames <= _MOST_DENSE_FRAMES and count >= _SERIES_PER_FRAME * frames:
        return time_series @ apply_in_pairs(operator, np.eye(frames))
    sizes = np.abs(time_series).max(axis=1, keepdims=True, initial=0).astype(float)
    return apply_in_pairs(operator, time_series / np.where(sizes > 0, sizes, 1)) * sizes
