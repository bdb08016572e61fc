"""What the analyst does to the time courses before correlating them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import require_finite
from analysis.files.tables import Table, is_number
from analysis.settings.declaring import given, group
from analysis.settings.groups import PipelineSettings
from analysis.timeseries.cleaning import FILTERS, Cleaning
from analysis.timeseries.confounds import Confounds, read_confounds


@group
class Pipeline(PipelineSettings):
    """How the time series are cleaned before the tests. The result is what nilearn's maskers give.

    Parameters
    ----------
    drop : int
        Leave out this many first frames.
    slice_timing : bool
        Bring the slices to the middle of their times.
    detrend : bool
        Remove a straight line. The mean is always removed.
    high_pass, low_pass : float, optional
        Keep the frequencies above the first and below the second, in Hz.
    confounds : str, Path or array_like of shape (frame, column), optional
        To regress out, with a row for every frame, dropped ones included.
    confound_columns : sequence of str
        Which columns of the table, by name or by a pattern such as "trans_*".
    global_signal : bool
        Regress out the mean over the head too.
    censor : float or str, optional
        Leave out frames whose framewise displacement exceeds this many mm, or that these columns of
        the confounds flag.
    cleaning : {"nilearn", "xcp-d"}
        Whose filter and censoring to follow.
    """

    def __post_init__(self) -> None:
        if self.drop < 0:
            raise InputError(f"`drop` is {self.drop}. Give a number of frames, 0 or more.")
        if self.cleaning not in FILTERS:
            raise InputError(f"`cleaning` is {' or '.join(FILTERS)}, not {self.cleaning!r}.")

    @property
    def is_empty(self) -> bool:
        """Whether no step was asked for."""
        return not given(self, PipelineSettings)

    def for_run(
        self,
        frames: int,
        repetition_time: float | None,
        slice_times: Sequence[float] | None = None,
        empty: Sequence[int] = (),
        table: Path | Table | None = None,
    ) -> Cleaning:
        """Fit the steps to one run, or raise `InputError` where they do not suit it.

        Parameters
        ----------
        frames : int
            Its length.
        repetition_time : float or None
            Seconds between frames.
        slice_times : sequence of float, optional
            Each slice's time within a frame, in seconds.
        empty : sequence of int
            Frames without signal, which are left out.
        table : Path or Table, optional
            Without `confounds`, it has the columns that `confound_columns` and `censor` name.

        Returns
        -------
        Cleaning
            The steps as operators along time.
        """
        filters = self.high_pass is not None or self.low_pass is not None
        if repetition_time is None and (filters or self.slice_timing):
            raise InputError(
                "Filtering and slice-timing correction need the repetition time, which the file "
                "does not give. Give it with `tr`, in seconds."
            )
        delays = None
        if self.slice_timing and repetition_time is not None:
            if slice_times is None:
                raise InputError(
                    "The file does not say when each slice was acquired. Leave out `slice_timing`."
                )
            middle = (min(slice_times) + max(slice_times)) / 2
            delays = tuple((each - middle) / repetition_time for each in slice_times)
        confounds = self._confounds(frames, empty, table)
        return Cleaning(
            frames=frames,
            repetition_time=repetition_time,
            drop=self.drop,
            delays=delays,
            detrend=self.detrend,
            high_pass=self.high_pass,
            low_pass=self.low_pass,
            confounds=confounds,
            global_signal=self.global_signal,
            empty=tuple(empty),
            censored=self._censored(frames, empty, table),
            filter_style=self.cleaning,
        )

    def _censored(
        self, frames: int, empty: Sequence[int], table: Path | Table | None
    ) -> tuple[int, ...]:
        if self.censor is None:
            return ()
        text = str(self.censor)
        column, limit = (
            ("framewise_displacement", float(text.replace(",", ".")))
            if is_number(text)
            else (text, 0.0)
        )
        tables = [each for each in (self.confounds, table) if isinstance(each, str | Path | Table)]
        if not tables or limit < 0:
            raise InputError(
                "`censor` is a displacement in mm or a column's name, and needs `fmriprep`, "
                "`realign`, `motion` or `confounds`."
            )
        for each in tables:
            with suppress(*[InputError] * (each is not tables[-1])):
                values = read_confounds(each, [column], frames, empty).values
                break
        if is_number(text):
            # The first frame has no displacement, and must not take that of the second.
            values[0] = 0
        elif len(np.unique(values)) > 2:
            raise InputError(
                f"The column {text!r} holds more than 0 and 1. Give `censor` a column of flags."
            )
        return tuple(np.flatnonzero((values > limit).any(axis=1)).tolist())

    def _confounds(
        self, frames: int, empty: Sequence[int], table: Path | Table | None
    ) -> Confounds:
        source = table if self.confounds is None and self.confound_columns else self.confounds
        if isinstance(source, str | Path | Table):
            return read_confounds(source, self.confound_columns, frames, empty)
        if self.confound_columns:
            raise InputError("`confound_columns` chooses from a table. Give one with `confounds`.")
        if self.confounds is None:
            return Confounds((), np.zeros((frames, 0)))
        values = require_finite(self.confounds, "Confounds").astype(float)
        if values.ndim not in (1, 2) or len(values) != frames:
            raise InputError(
                f"The confounds have shape {values.shape}. Give one row for each of the {frames} "
                "frames, dropped ones included."
            )
        values = values.reshape(frames, -1)
        return Confounds(tuple(str(each + 1) for each in range(values.shape[1])), values)
