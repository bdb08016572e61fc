"""The settings of a task's model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from analysis.settings.declaring import group, setting


@group
class TaskSettings:
    """Task fMRI"""

    events: Any = setting(
        None, "FILE", "BIDS events: onset and duration in seconds, and trial_type.", kind=Path
    )
    contrast: Sequence[str] = setting(
        (),
        "'A - B'",
        "An effect to map, such as 'faces - houses' or 'seen = (faces + houses) / 2'. Repeatable; "
        "by default each condition against rest.",
        kind=list[str],
    )
    regress_task: bool = setting(
        False, "", "Take the modelled response to the events out before the connectivity."
    )
