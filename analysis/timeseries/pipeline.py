"""What the analyst does to the time series before correlating them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array, require_finite
from analysis.files.tables import Table, is_number
from analysis.settings.declaring import given, group
from analysis.settings.groups import PipelineSettings
from analysis.timeseries.cleaning import FILTERS, GAP_FILLS, Cleaning
from analysis.timeseries.confounds import Confounds, MissingColumnError, read_confounds
from analysis.timeseries.strategies import SCRUBBING_LIMITS, strategy_named, with_short_stretches


@dataclass(frozen=True)
class _Tables:
    """Where a run's columns are looked for: the user's table, then the one that was found."""

    sources: list[str | Path | Table]
    frames: int
    empty: Sequence[int]
    missing_as_zero: bool

    def read(self, columns: Sequence[str]) -> tuple[Confounds, str | Path | Table]:
        """From the first table that has them, and that table."""
        needing_none: list[tuple[Confounds, str | Path | Table]] = []
        for source in self.sources:
            try:
                found = self._from(source, columns)
            except MissingColumnError:
                if source is self.sources[-1] and not needing_none:
                    raise
                continue
            if found.names:
                return found, source
            needing_none.append((found, source))
        return needing_none[-1]

    def _from(self, source: str | Path | Table, columns: Sequence[str]) -> Confounds:
        return read_confounds(source, columns, self.frames, self.empty, self.missing_as_zero)

    def above(self, column: str, limit: float) -> Array:
        """For a measure of the change from the frame before, which the first frame lacks."""
        exceeds = _in_any_column(self.read([column])[0].values > limit)
        exceeds[0] = False
        return exceeds


def _in_any_column(flags: Array) -> Array:
    return np.asarray(flags.any(axis=1))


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
    strategy : str, optional
        A named choice of fMRIPrep's columns, such as XCP-D's "36P" or nilearn's "scrubbing".
    global_signal : bool
        Regress out the mean over the head too.
    censor : float or str, optional
        Leave out frames whose framewise displacement exceeds this many mm, or that these columns of
        the confounds flag.
    fill_gaps : {"spline", "linear"}
        How censored frames are bridged before a filter.
    cleaning : {"nilearn", "xcp-d"}
        Whose filter, censoring and regression to follow.
    """

    def __post_init__(self) -> None:
        if self.drop < 0:
            raise InputError(f"`drop` is {self.drop}. Give a number of frames, 0 or more.")
        if self.cleaning not in FILTERS:
            raise InputError(f"`cleaning` is {' or '.join(FILTERS)}, not {self.cleaning!r}.")
        if self.fill_gaps not in GAP_FILLS:
            raise InputError(f"`fill_gaps` is {' or '.join(GAP_FILLS)}, not {self.fill_gaps!r}.")
        if self.strategy is not None:
            strategy_named(self.strategy)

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
            Without `confounds`, it has the columns of `confound_columns`, `strategy` and `censor`.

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
        tables = _Tables(
            [each for each in (self.confounds, table) if isinstance(each, str | Path | Table)],
            frames,
            empty,
            missing_as_zero=self.cleaning == "xcp-d",
        )
        confounds = self._confounds(tables)
        censored = self._flagged(tables) | self._censored_by_strategy(tables)
        regresses = bool(confounds.names) or self.global_signal
        return Cleaning(
            frames=frames,
            repetition_time=repetition_time,
            drop=self.drop,
            delays=delays,
            detrend=self.detrend or (self.cleaning == "xcp-d" and regresses),
            high_pass=self.high_pass,
            low_pass=self.low_pass,
            confounds=confounds,
            global_signal=self.global_signal,
            empty=tuple(empty),
            censored=tuple(np.flatnonzero(censored).tolist()),
            filter_style=self.cleaning,
            fill_gaps=self.fill_gaps,
        )

    def _flagged(self, tables: _Tables) -> Array:
        if self.censor is None:
            return np.zeros(tables.frames, bool)
        text = str(self.censor)
        limit = float(text.replace(",", ".").replace("−", "-")) if is_number(text) else None
        if not tables.sources or (limit is not None and limit < 0):
            raise InputError(
                "`censor` is a displacement in mm or a column's name, and needs `fmriprep`, "
                "`realign`, `motion` or `confounds`."
            )
        if limit is not None:
            return tables.above("framewise_displacement", limit)
        values = tables.read([text])[0].values
        if len(np.unique(values)) > 2:
            raise InputError(
                f"The column {text!r} holds more than 0 and 1. Give `censor` a column of flags."
            )
        return _in_any_column(values > 0)

    def _censored_by_strategy(self, tables: _Tables) -> Array:
        censored = np.zeros(tables.frames, bool)
        if self.strategy is None:
            return censored
        strategy = strategy_named(self.strategy)
        if strategy.scrubs:
            for column, limit in SCRUBBING_LIMITS.items():
                censored |= tables.above(column, limit)
            censored = with_short_stretches(censored)
        if strategy.censors_unsteady:
            censored |= _in_any_column(tables.read(["non_steady_state_outlier*"])[0].values > 0)
        return censored

    def _confounds(self, tables: _Tables) -> Confounds:
        if self.strategy is None:
            return self._chosen_confounds(tables)
        strategy = strategy_named(self.strategy)
        if not tables.sources:
            raise InputError(
                f"`strategy={strategy.name}` chooses from a table of confounds. Add `fmriprep` or "
                "`confounds`; for 24P, `realign=True` or `motion` will do."
            )
        try:
            named, source = tables.read(strategy.columns)
        except MissingColumnError as error:
            raise InputError(
                f"{error} `strategy={strategy.name}` needs that column of fMRIPrep's confounds. "
                "Motion parameters alone allow 24P."
            ) from error
        if source is self.confounds and not self.confound_columns:
            return named
        return named.joined(self._chosen_confounds(tables))

    def _chosen_confounds(self, tables: _Tables) -> Confounds:
        frames = tables.frames
        is_table = isinstance(self.confounds, str | Path | Table)
        if is_table or (self.confounds is None and self.confound_columns and tables.sources):
            return replace(tables, sources=tables.sources[:1]).read(self.confound_columns)[0]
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
