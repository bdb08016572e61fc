"""The audited runs side by side: their protocols, and those that stand out."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from analysis.settings.audit import DECLARED
from analysis.studies.listing import Run
from analysis.studies.values import file_in, values_in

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
_SCAN_FACTS = {
    "matrix": "matrix",
    "slices": "slices",
    "voxel_size_mm": "voxel (mm)",
    "repetition_time_s": "TR (s)",
    "coils": "coils",
    "acceleration": "acceleration",
    "multiband": "multiband",
    "caipi_shift": "CAIPI shift",
    "shots": "shots",
    "echo_time_s": "TE (s)",
    "lines_per_frame": "lines per frame",
}
# Options that say where a run's data lie, or that choose outputs and regions.
_OUTSIDE_THE_PROTOCOL = (
    "axes", "variable", "maps_axes", "measurement", "drop", "seed_voxel", "seed_mm", "replicas",
    "atlas", "atlas_names", "spheres", "fmriprep", "motion", "transform",
)  # fmt: skip
_DIRECTIONS = {"L": "L-R", "R": "L-R", "A": "A-P", "P": "A-P", "S": "S-I", "I": "S-I"}


@dataclass(frozen=True, eq=False)
class Audited:
    """One series of a run: there is one for each echo."""

    run: Run
    name: str
    folder: Path
    stem: str
    figures: dict[str, float]
    protocol: dict[str, str]
    warnings: list[str]

    @property
    def connectivity(self) -> Path:
        return self.folder / f"{self.stem}_connectivity.tsv"


def read_audited(run: Run, folder: Path, stems: Sequence[str]) -> list[Audited]:
    series = []
    for stem in stems:
        summary = json.loads((folder / f"{stem}_summary.json").read_text("utf-8"))
        known = summary.get("input", {}) | summary.get("figures", {})
        figures = {name: known[name] for name in FIGURES if known.get(name) is not None}
        protocol, name = _protocol(run, summary), run.name
        if len(stems) > 1:
            protocol["series"] = stem.rpartition("_")[2]
            name = f"{name} ({protocol['series']})"
        series.append(Audited(run, name, folder, stem, figures, protocol, summary["warnings"]))
    return series


def by_protocol(series: Sequence[Audited]) -> list[list[Audited]]:
    """The commonest protocol first."""
    groups: dict[str, list[Audited]] = {}
    for each in series:
        groups.setdefault(json.dumps(each.protocol, sort_keys=True), []).append(each)
    return sorted(groups.values(), key=len, reverse=True)


def standing_out(protocols: Sequence[Sequence[Audited]]) -> dict[str, list[str]]:
    """The reasons, by name. A run is compared only with those of its protocol."""
    reasons: dict[str, list[str]] = {}
    for group in protocols:
        if len(group) < FEWEST_TO_COMPARE <= len(protocols[0]):
            for each in group:
                reasons[each.name] = [_differences(each.protocol, protocols[0][0].protocol)]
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


def _protocol(run: Run, summary: Mapping[str, Any]) -> dict[str, str]:
    scan = summary.get("input", {})
    facts = {text: _text(scan[key]) for key, text in _SCAN_FACTS.items() if scan.get(key)}
    if scan.get("affine"):
        _, phase, across = nib.orientations.aff2axcodes(np.array(scan["affine"]))
        facts["phase encoding"] = _DIRECTIONS.get(phase, "unknown")
        facts["slices stacked"] = _DIRECTIONS.get(across, "unknown")
    for key, value in summary.get("suggested_protocol", {}).items():
        facts[_SCAN_FACTS[key]] = _text(round(2 * value) / 2)
    if "shape" in scan:
        facts["matrix"] = _text(scan["shape"])
    facts["method"] = summary.get("method", "estimate from images")
    for name, value in values_in(run.settings):
        if name not in (*_OUTSIDE_THE_PROTOCOL, "method"):
            # Each run may have its own confounds, noise scan or maps.
            path, flag = file_in(value), DECLARED[name].long_flag
            text = _text(value) if path is None else f"{value.partition(path.anchor)[0]}FILE"
            facts[flag] = f"{facts[flag]}; {text}" if flag in facts else text
    return facts


def _text(value: object) -> str:
    if isinstance(value, list):
        return " × ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
