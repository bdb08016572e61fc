"""What the analyst does to the time courses before correlating them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import require_finite
from analysis.settings.declaring import given, group
from analysis.settings.groups import PipelineSettings
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.confounds import Confounds, read_confounds


@group
class Pipeline(PipelineSettings):
    """Steps on the magnitudes, in the order of these fields. They give what nilearn's do.

    `drop` counts first frames. `high_pass` and `low_pass` are in Hz. `confounds` is a table, or an
    array (frame, column), with a row for every frame, dropped ones included; `confound_columns`
    chooses among a table's columns, by name or by a pattern such as "trans_*".
    """

    def __post_init__(self) -> None:
        if self.drop < 0:
            raise InputError(f"`drop` is {self.drop}. Give a number of frames, 0 or more.")
        if self.confound_columns and not isinstance(self.confounds, str | Path):
            raise InputError("`confound_columns` chooses from a table. Give one with `confounds`.")

    @property
    def is_empty(self) -> bool:
        return not given(self, PipelineSettings)

    def for_run(
        self,
        frames: int,
        repetition_time: float | None,
        slice_times: Sequence[float] | None = None,
        empty: Sequence[int] = (),
    ) -> Cleaning:
        """Raises InputError where the steps do not fit the run."""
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
        confounds = self._confounds(frames, empty)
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
        )

    def _confounds(self, frames: int, empty: Sequence[int]) -> Confounds:
        if self.confounds is None:
            return Confounds((), np.zeros((frames, 0)))
        if isinstance(self.confounds, str | Path):
            return read_confounds(self.confounds, self.confound_columns, frames, empty)
        values = require_finite(self.confounds, "Confounds").astype(float)
        if values.ndim not in (1, 2) or len(values) != frames:
            raise InputError(
                f"The confounds have shape {values.shape}. Give one row for each of the {frames} "
                "frames, dropped ones included."
            )
        values = values.reshape(frames, -1)
        return Confounds(tuple(str(each + 1) for each in range(values.shape[1])), values)
