"""What a task predicts in each frame, and which of its effects are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.settings.task import TaskSettings
from analysis.task.contrasts import Contrast, against_rest, read_contrasts
from analysis.task.events import Events, read_events
from analysis.timeseries.confounds import Confounds
from recon.data.haemodynamics import bold_response

# More conditions than this are single trials or stimuli, whose maps nobody wants one by one.
_MOST_DEFAULT_CONTRASTS = 16


@dataclass(frozen=True, eq=False)
class Design:
    """`regressors` is (frame, condition) for every frame of the file, at the `times` in seconds.
    Where the task `is_regressed`, they are also among the confounds of the connectivity."""

    events: Events
    times: Array
    regressors: Array
    contrasts: tuple[Contrast, ...]
    is_regressed: bool

    @property
    def confound_names(self) -> tuple[str, ...]:
        return tuple(f"task: {each}" for each in self.events.conditions)

    def added_to(self, confounds: Confounds) -> Confounds:
        names = (*confounds.names, *self.confound_names)
        return replace(
            confounds, names=names, values=np.hstack([confounds.values, self.regressors])
        )

    def other_confounds(self, confounds: Confounds) -> Array:
        """Without those that `added_to` brought, as (frame, confound)."""
        is_other = [name not in self.confound_names for name in confounds.names]
        return confounds.values[:, np.array(is_other, bool)]


def read_design(
    settings: TaskSettings,
    frames: int,
    repetition_time: float | None,
    slice_times: Sequence[float] | None,
) -> Design | None:
    """None where no task was asked for."""
    if settings.events is None:
        if settings.contrast or settings.regress_task:
            name = "contrast" if settings.contrast else "regress_task"
            raise InputError(f"`{name}` needs the run's events. Give their table with `events`.")
        return None
    if repetition_time is None:
        raise InputError(
            "A task's model needs the repetition time, which the file does not give. Give it "
            "with `tr`, in seconds."
        )
    events = read_events(settings.events, frames * repetition_time)
    # Slice timing brings all slices to the middle of their times, and without it that errs least.
    middle = (min(slice_times) + max(slice_times)) / 2 if slice_times else repetition_time / 2
    times = np.arange(frames) * repetition_time + middle
    regressors = np.zeros((frames, len(events.conditions)))
    for kind in range(len(events.conditions)):
        chosen = events.kinds == kind
        regressors[:, kind] = bold_response(
            times, events.onsets[chosen], events.durations[chosen], events.heights[chosen]
        )
    contrasts = _contrasts(settings, events, regressors)
    return Design(events, times, regressors, contrasts, settings.regress_task)


def _contrasts(settings: TaskSettings, events: Events, regressors: Array) -> tuple[Contrast, ...]:
    if settings.contrast or settings.regress_task:
        texts = [settings.contrast] if isinstance(settings.contrast, str) else settings.contrast
        return read_contrasts(texts, events.conditions)
    if len(events.conditions) > _MOST_DEFAULT_CONTRASTS:
        raise InputError(
            f"There are {len(events.conditions)} conditions in {events.name}, too many to map "
            "each. Choose with `contrast`."
        )
    in_run = [events.conditions[kind] for kind in np.flatnonzero(regressors.any(axis=0))]
    return against_rest(in_run or events.conditions, events.conditions)
