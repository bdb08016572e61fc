"""The audited runs side by side: their protocols, and those that stand out."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from analysis.studies.listing import Run
from analysis.studies.protocols import TASK, Protocol, protocol_of, stated_acquisition
from analysis.studies.record import SUMMARY, Record

# A figure's heading, and the least spread among runs that is believed: of itself, and absolute.
FIGURES = {
    "frames": ("frames", 0.01, 0.0),
    "object_voxels": ("voxels in the object", 0.06, 0.0),
    "snr_median": ("median SNR", 0.06, 0.0),
    "gfactor_mean": ("mean g-factor", 0.03, 0.0),
    "strongest_correlation_median": ("median strongest correlation", 0.0, 0.02),
    "observed_over_predicted_std": ("observed over predicted noise", 0.04, 0.0),
}
FEWEST_TO_COMPARE = 5
# Iglewicz and Hoaglin's limit for the modified z-score.
OUTLYING_Z = 3.5
_STD_PER_MAD = 1.4826
# By the first word of the check's name.
_FAILED_CHECKS = {
    "preprocessed": "fMRIPrep's series is not reproduced, so there is no matrix to pool",
    "motion": "the given motion does not fit, and yet the results are pooled",
    "confounds": "the confounds are of another run, and yet the results are pooled",
    "registration": "the regions do not lie on the head, and yet the results are pooled",
}
_LOW_GRADES = {
    "poor": "the noise estimate is graded poor, and yet the results are pooled",
    "none": "the noise cannot be estimated, so there is no matrix to pool",
}


@dataclass(frozen=True, eq=False)
class Audited:
    """One series of a run: there is one for each echo. `doubts` are its failed checks."""

    run: Run
    record: Record
    name: str
    folder: Path
    stem: str
    figures: dict[str, float]
    protocol: Protocol
    warnings: list[str]
    doubts: list[str]


def read_audited(run: Run, folder: Path, record: Record) -> list[Audited]:
    series = []
    for stem in record.stems:
        summary = json.loads((folder / (stem + SUMMARY)).read_text("utf-8"))
        known = summary.get("input", {}) | summary.get("figures", {})
        figures = {name: known[name] for name in FIGURES if known.get(name) is not None}
        acquisition = record.acquisition.get(stem)
        if acquisition is None:
            acquisition = stated_acquisition(run.source, summary, record.settings)
        protocol = protocol_of(record, acquisition, summary)
        if run.task:
            protocol[TASK] = run.task
        name = run.name
        if len(record.stems) > 1:
            protocol["series"] = stem.rpartition("_")[2]
            name = f"{name} ({protocol['series']})"
        remarks = summary["warnings"], list(dict.fromkeys(_doubts(summary)))
        series.append(Audited(run, record, name, folder, stem, figures, protocol, *remarks))
    return series


def _doubts(summary: Mapping[str, Any]) -> Iterator[str]:
    for name, check in summary.get("checks", {}).items():
        if check.get("verdict") in ("does not fit", "not reproduced"):
            yield _FAILED_CHECKS.get(name.partition("_")[0], f"the check {name} fails")
    if doubt := _LOW_GRADES.get(summary.get("trust", {}).get("grade")):
        yield doubt


def by_protocol(series: Sequence[Audited]) -> list[list[Audited]]:
    """The commonest protocol first."""
    groups: dict[str, list[Audited]] = {}
    for each in series:
        groups.setdefault(json.dumps(each.protocol, sort_keys=True), []).append(each)
    return sorted(groups.values(), key=len, reverse=True)


def standing_out(protocols: Sequence[Sequence[Audited]]) -> dict[str, list[str]]:
    """The reasons, by name. A run is compared only with those of its protocol."""
    reasons = {each.name: list(each.doubts) for group in protocols for each in group if each.doubts}
    for group in protocols:
        task = group[0].protocol.get(TASK)
        commonest = next(each for each in protocols if each[0].protocol.get(TASK) == task)
        if len(group) < FEWEST_TO_COMPARE <= len(commonest):
            for each in group:
                reason = _differences(each.protocol, commonest[0].protocol)
                reasons.setdefault(each.name, []).append(reason)
        for figure, (heading, relative, absolute) in FIGURES.items():
            values = {each.name: each.figures[figure] for each in group if figure in each.figures}
            if len(values) < FEWEST_TO_COMPARE:
                continue
            usual = float(np.median(list(values.values())))
            deviation = np.median([abs(value - usual) for value in values.values()])
            spread = max(_STD_PER_MAD * deviation, relative * abs(usual), absolute)
            for name, value in values.items():
                if abs(value - usual) > OUTLYING_Z * spread:
                    reason = f"{heading} {value:g}, where {usual:.5g} is usual"
                    reasons.setdefault(name, []).append(reason)
    return reasons


def _differences(own: Mapping[str, str], usual: Mapping[str, str]) -> str:
    return "another protocol: " + ", ".join(
        f"{key} {own.get(key, 'not set')} instead of {usual.get(key, 'not set')}"
        for key in {**usual, **own}
        if own.get(key) != usual.get(key)
    )
