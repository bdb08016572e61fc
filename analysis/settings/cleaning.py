"""The settings of the cleaning of time series."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from analysis.settings.declaring import group, setting


@group
class PipelineSettings:
    """Cleaning of the time series"""

    drop: int = setting(0, "N", "Leave the first frames out of the tests.")
    slice_timing: bool = setting(False, "", "Bring the slices to a common time.")
    detrend: bool = setting(False, "", "Remove a linear trend.")
    high_pass: float | None = setting(None, "HZ", "Keep frequencies above this, such as 0.01.")
    low_pass: float | None = setting(None, "HZ", "Keep frequencies below this, such as 0.1.")
    confounds: Any = setting(
        None, "FILE", "A table to regress out, a row for each frame.", kind=Path
    )
    confound_columns: Sequence[str] = setting(
        (), "A,B", "Its columns, by name or as in 'trans_*'.", kind=list[str]
    )
    strategy: str | None = setting(
        None,
        "NAME",
        "A named choice of confounds: XCP-D's 24P, 27P, 36P, acompcor, acompcor_gsr or gsr_only, "
        "or nilearn's simple or scrubbing.",
    )
    global_signal: bool = setting(False, "", "Regress out the mean over the head.")
    censor: str | float | None = setting(
        None,
        "MM|COLUMN",
        "Leave out frames whose framewise displacement exceeds this, or that a column of the "
        "confounds flags, such as 'motion_outlier*'.",
        kind=str,
    )
    fill_gaps: str = setting(
        "spline",
        "spline|linear",
        "How censored frames are bridged before a filter. The spline is XCP-D's and nilearn's; "
        "across long gaps it costs many degrees of freedom.",
    )
    cleaning: str = setting(
        "nilearn",
        "nilearn|xcp-d",
        "Whose filter, censoring and regression to follow. XCP-D also detrends with confounds, and "
        "averages only voxels in the brain mask.",
    )
