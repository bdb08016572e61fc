"""What the analyst does to the time courses before correlating them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ammust import InputError
from ammust.arrays import require_finite
from analysis.connectivity.cleaning import Cleaning
from analysis.connectivity.confounds import Confounds, read_confounds


@dataclass(frozen=True, kw_only=True, eq=False)
class Pipeline:
    """Steps on the magnitudes, in the order of these fields. They give what nilearn's do.

    `drop` counts first frames. `high_pass` and `low_pass` are in Hz. `confounds` is a table, or an
    array (frame, column), with a row for every frame, dropped ones included; `confound_columns`
    chooses among a table's columns, by name or by a pattern such as "trans_*".
    """

    drop: int = 0
    slice_timing: bool = False
    detrend: bool = False
    high_pass: float | None = None
    low_pass: float | None = None
    confounds: str | Path | ArrayLike | None = None
    confound_columns: Sequence[str] = ()
    global_signal: bool = False

    def __post_init__(self) -> None:
        if self.drop < 0:
            raise InputError(f"--drop is {self.drop}. Give a number of frames, 0 or more.")
        if self.confound_columns and not isinstance(self.confounds, str | Path):
            raise InputError("--confound-columns chooses from a table. Give one with --confounds.")

    @property
    def is_empty(self) -> bool:
        flags = (self.drop, self.slice_timing, self.detrend, self.global_signal)
        given = (self.high_pass, self.low_pass, self.confounds)
        return not any(flags) and all(each is None for each in given)

    def for_run(
        self,
        frames: int,
        repetition_time: float | None,
        slice_times: Sequence[float] | None = None,
    ) -> Cleaning:
        """Raises InputError where the steps do not fit the run."""
        filters = self.high_pass is not None or self.low_pass is not None
        if repetition_time is None and (filters or self.slice_timing):
            raise InputError(
                "Filtering and slice-timing correction need the repetition time, which the file "
                "does not give. Add --tr SECONDS."
            )
        delays = None
        if self.slice_timing and repetition_time is not None:
            if slice_times is None:
                raise InputError(
                    "The file does not say when each slice was acquired. Leave out --slice-timing."
                )
            middle = (min(slice_times) + max(slice_times)) / 2
            delays = tuple((each - middle) / repetition_time for each in slice_times)
        confounds = self._confounds(frames)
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
        )

    def _confounds(self, frames: int) -> Confounds:
        if self.confounds is None:
            return Confounds((), np.zeros((frames, 0)))
        if isinstance(self.confounds, str | Path):
            columns = self.confound_columns
            return read_confounds(
                self.confounds, [columns] if isinstance(columns, str) else columns, frames
            )
        values = require_finite(self.confounds, "Confounds").astype(float)
        if values.ndim not in (1, 2) or len(values) != frames:
            raise InputError(
                f"The confounds have shape {values.shape}. Give one row for each of the {frames} "
                "frames, dropped ones included."
            )
        values = values.reshape(frames, -1)
        return Confounds(tuple(str(each + 1) for each in range(values.shape[1])), values)
