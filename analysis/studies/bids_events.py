"""Each BIDS run's events, and the contrasts that they allow."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from ammust import InputError
from analysis.files.inheritance import inherited_files
from analysis.files.tables import listed
from analysis.output.names import stem_of
from analysis.studies.values import Values, absolute
from analysis.task.contrasts import read_contrasts
from analysis.task.events import read_events

_NEED_EVENTS = ("contrast", "regress_task")


def with_events(images: Sequence[Path], values: Values) -> tuple[dict[Path, Values], list[str]]:
    """The settings of each run, and warnings of what some go without."""
    if "events" in values or not any(name in values for name in _NEED_EVENTS):
        return dict.fromkeys(images, values), []
    found = {image: inherited_files(image, "events", ".tsv") for image in images}
    events = {image: files[-1] for image, files in found.items() if files}
    if not events:
        usual = stem_of(images[0].name).removesuffix("bold") + "events.tsv"
        raise InputError(
            f"No chosen run has an events file, such as {usual}. Add those, or give `events`."
        )
    contrasts = values.get("contrast", [])
    lacking = _lacking(contrasts, events)
    settings = {}
    for image in images:
        own = {name: value for name, value in values.items() if name not in _NEED_EVENTS}
        if image in events:
            if kept := [each for each in contrasts if image not in lacking[each]]:
                own["contrast"] = kept
            if "regress_task" in values:
                own["regress_task"] = True
            if kept or "regress_task" in values:
                own["events"] = str(absolute(events[image]))
        settings[image] = own
    warnings = [
        f"The contrast {contrast!r} is left out where the events lack a condition: {_names(runs)}."
        for contrast, runs in lacking.items()
        if runs
    ]
    if without := [image for image in images if image not in events]:
        warnings.append(
            "These runs have no events file, and are audited without a task model: "
            f"{_names(without)}."
        )
    return settings, warnings


def _lacking(contrasts: Sequence[str], events: Mapping[Path, Path]) -> dict[str, list[Path]]:
    """For each contrast, the runs that lack one of its conditions, as when nobody made an error.

    A contrast that suits no run stays, as does a file that cannot be read: the audits say why.
    """
    conditions = {file: _conditions(file) for file in set(events.values()) if contrasts}
    lacking = {}
    for contrast in contrasts:
        suits = {file: _suits(contrast, own) for file, own in conditions.items() if own}
        unsuited = [image for image, file in events.items() if not suits.get(file, True)]
        lacking[contrast] = unsuited if any(suits.values()) else []
    return lacking


def _conditions(file: Path) -> tuple[str, ...]:
    try:
        return read_events(file, math.inf).conditions
    except InputError:
        return ()


def _suits(contrast: str, conditions: Sequence[str]) -> bool:
    try:
        read_contrasts([contrast], conditions)
    except InputError:
        return False
    return True


def _names(images: Sequence[Path]) -> str:
    return listed([stem_of(each.name) for each in images], 5)
