"""A run's events, read from a BIDS table and checked against the run's length."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.audits.headline import counted
from analysis.files.tables import Table, listed, numbers_in, read_table

ONLY_CONDITION = "task"
# "none" and "null" are missing numbers, but they are also names that conditions really have.
_NO_CONDITION = ("", "n/a", "na", "nan", "#n/a")
# Times in milliseconds are 1000 times too long. A run that was cut short is not ten times so.
_FAR_BEYOND = 10
# A block of one condition is rarely longer, and a stimulus rarely shorter in milliseconds.
_LONG_BLOCK_SECONDS = 50
# Stimulus programs log times to about a frame of the display, so that blocks seem to overlap.
_JITTER_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class Events:
    """One entry of each array for each event. Times are seconds from the start of the first
    frame of the file. `conditions` are sorted, and `kinds` are places among them."""

    name: str
    conditions: tuple[str, ...]
    kinds: Array
    onsets: Array
    durations: Array
    heights: Array
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_events(source: Any, run_seconds: float) -> Events:
    """`source` is a file, or its columns as a mapping or a DataFrame."""
    if isinstance(source, str | Path):
        events = _from_table(read_table(source, spaces=True), Path(source).name)
    else:
        events = _from_table(_as_table(source), "the table of events")
    _check_units(events, run_seconds)
    doubts = [
        *_about_coverage(events, run_seconds),
        *_about_overlap(events),
        *_about_spelling(events),
        *_about_modulation(events),
    ]
    return replace(events, warnings=(*events.warnings, *doubts))


def _as_table(columns: Any) -> Table:
    try:
        names = list(columns.keys())
        rows = zip(*(columns[name] for name in names), strict=True)
        cells = [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            "`events` is a file, a DataFrame, or a mapping of onset, duration and trial_type to "
            "lists of one length."
        ) from None
    cells = [["" if cell == "<NA>" else cell for cell in row] for row in cells]
    return Table(tuple(map(str, names)), cells)


def _numbers(table: Table, column: str, name: str) -> Array:
    place = table.find(column)
    if place is None:
        raise InputError(
            f"There is no column {column!r} in {name}, whose first row has "
            f"{listed([repr(each) for each in table.columns])}. Events need the headings onset "
            "and duration, with times in seconds, and trial_type for the conditions."
        )
    return np.array(numbers_in([row[place] for row in table.rows], f"column {column!r} in {name}"))


def _from_table(table: Table, name: str) -> Events:
    onsets = _numbers(table, "onset", name)
    durations = _numbers(table, "duration", name)
    assumptions = list(table.assumptions)
    warnings = []

    place = table.find("trial_type", "trial type")
    cells = ["" if place is None else row[place] for row in table.rows]
    labels = np.array([unicodedata.normalize("NFC", each) for each in cells], str)
    has_condition = ~np.isin(np.char.lower(labels), _NO_CONDITION)
    if not has_condition.any():
        labels = np.full(len(labels), ONLY_CONDITION)
        has_condition[:] = True
        warnings.append(
            f"There is no trial_type in {name}, so all events are one condition, "
            f"{ONLY_CONDITION!r}. Add that column to tell conditions apart."
        )

    heights = np.ones(len(onsets))
    if table.find("modulation") is not None:
        heights = _numbers(table, "modulation", name)
        assumptions.append(f"The column modulation of {name} scales the response to each event.")
        if np.isnan(heights).any():
            warnings.append(f"Events of {name} whose modulation is n/a count with a height of 1.")
        heights = np.nan_to_num(heights, nan=1.0)

    has_onset = ~np.isnan(onsets)
    for column, is_known in (("onset", has_onset), ("trial_type", has_condition)):
        if not is_known.all():
            warnings.append(
                f"The {column} is n/a in {_events(~is_known)} of {name}. The model leaves those "
                "out, so their time counts as rest."
            )
    used = has_onset & has_condition
    if not used.any():
        raise InputError(f"There is no event with an onset in {name}. Give this run's events.")
    if (unknown := np.isnan(durations) & used).any():
        warnings.append(
            f"The duration is n/a in {_events(unknown)} of {name}. Those are modelled as instants."
        )
    durations = np.nan_to_num(durations[used])
    if (durations < 0).any():
        raise InputError(f"A duration in {name} is {durations.min():g}. Give 0 s or more.")

    conditions, kinds = np.unique(labels[used], return_inverse=True)
    return Events(
        name,
        tuple(conditions.tolist()),
        kinds,
        onsets[used],
        durations,
        heights[used],
        tuple(assumptions),
        tuple(warnings),
    )


def _events(chosen: Array) -> str:
    return counted(int(chosen.sum()), "event")


def _check_units(events: Events, run_seconds: float) -> None:
    onsets = events.onsets
    span = f"from {onsets.min():g} to {onsets.max():g}, and the run lasts {run_seconds:g} s"
    later = onsets[onsets > 0]
    if len(later) and np.median(later) > _FAR_BEYOND * run_seconds and np.ptp(onsets) > run_seconds:
        raise InputError(
            f"The onsets in {events.name} go {span}. They seem to be in milliseconds: give "
            "onsets and durations in seconds."
        )
    if not ((onsets < run_seconds) & (onsets + events.durations >= 0)).any():
        raise InputError(
            f"No event of {events.name} lies within the run: the onsets go {span}. Give them in "
            "seconds from the start of the first frame, not in milliseconds or by another clock, "
            "and check the repetition time."
        )
    lasting = events.durations[events.durations > 0]
    usual = np.median(lasting) if len(lasting) else 0.0
    mostly_overlap = _overlapping(events).sum() > (len(onsets) - len(events.conditions)) / 2
    is_too_long = usual > run_seconds or (usual >= _LONG_BLOCK_SECONDS and mostly_overlap)
    if is_too_long and _look_like_ends(events):
        raise InputError(
            f"The durations in {events.name} grow with the onsets, so they seem to be the times at "
            "which the events end. Give how long each lasts, in seconds."
        )
    if is_too_long:
        raise InputError(
            f"The events in {events.name} last about {usual:g}, which is longer than the run of "
            f"{run_seconds:g} s or the time between them. The durations seem to be in "
            "milliseconds: give them in seconds."
        )


def _look_like_ends(events: Events) -> bool:
    lengths = events.durations - events.onsets
    return bool((lengths >= 0).all() and np.ptp(lengths) < np.ptp(events.onsets) / 2)


def _overlapping(events: Events) -> Array:
    """For each event but the first in order, whether its condition's last one is still on."""
    order = np.lexsort((events.onsets, events.kinds))
    gaps = np.diff(events.onsets[order])
    is_still_on = gaps < events.durations[order][:-1] - _JITTER_SECONDS
    return (np.diff(events.kinds[order]) == 0) & (is_still_on | (gaps == 0))


def _about_coverage(events: Events, run_seconds: float) -> list[str]:
    if (late := events.onsets >= run_seconds).any():
        return [
            f"The run ends at {run_seconds:g} s, before the onset of {_events(late)} of "
            f"{events.name}; the last is at {events.onsets.max():g} s. The model leaves those out. "
            "Unless the run was cut short, check the repetition time and that this is its file."
        ]
    end = (events.onsets + events.durations).max()
    if end <= run_seconds / 2:
        return [
            f"The events of {events.name} end at {end:g} s, and the run at {run_seconds:g} s. "
            "Check that their times are in seconds, not in frames or minutes."
        ]
    return []


def _about_overlap(events: Events) -> list[str]:
    if not (overlapping := _overlapping(events)).any():
        return []
    return [
        f"In {events.name}, an earlier event of the same condition is still on at the onset of "
        f"{_events(overlapping)}, and their responses add. Check for repeated rows, and that the "
        "durations are in seconds."
    ]


def _about_spelling(events: Events) -> list[str]:
    def plain(condition: str) -> str:
        return re.sub(r"[\s_]|\.$", "", unicodedata.normalize("NFKC", condition).casefold())

    counts = Counter(map(plain, events.conditions))
    alike = [repr(each) for each in events.conditions if counts[plain(each)] > 1]
    if not alike:
        return []
    return [
        f"The conditions {listed(alike)} of {events.name} differ only in capitals, spaces or a "
        "full stop, and are modelled apart. Spell them alike if they are one."
    ]


def _about_modulation(events: Events) -> list[str]:
    """Values of one sign, such as reaction times, mostly model that the events happened."""
    uncentred = []
    for kind, condition in enumerate(events.conditions):
        heights = events.heights[events.kinds == kind]
        has_one_sign = (heights > 0).all() or (heights < 0).all()
        if has_one_sign and (np.abs(heights) != 1).any():
            uncentred.append(f"{condition!r} (mean {heights.mean():.3g})")
    if not uncentred:
        return []
    return [
        f"In {events.name}, the modulation is not centred for {listed(uncentred)}. Effects are for "
        "a modulation of 1, and hold the response to the events themselves. To test what varies "
        "with it, subtract its mean, and list the events again as another condition with 1."
    ]
