"""What changes a run's matrix: its acquisition as stated, its task, and its settings.

No estimate is among these facts, since chance would then decide which runs are pooled.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ammust import InputError
from analysis.files.bids import entities_of
from analysis.settings.audit import DECLARED
from analysis.sources.applicable import kind_of
from analysis.studies.record import Record
from analysis.studies.values import Values, values_in
from analysis.timeseries.image_file import ImageFile

# Facts, as text, by their headings.
Protocol = dict[str, str]
TASK = "task"
_HEADINGS = {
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
    "partial_fourier": "partial Fourier",
    "flip_angle_degrees": "flip angle (°)",
    "field_strength_t": "field (T)",
    "phase_encoding": "phase encoding",
    "slices_stacked": "slices stacked",
}
_OF_A_RAW_SCAN = (
    "matrix", "slices", "voxel_size_mm", "repetition_time_s", "coils", "acceleration", "multiband",
    "caipi_shift", "shots", "echo_time_s", "lines_per_frame",
)  # fmt: skip
_OF_A_SIDECAR = {
    "EchoTime": "echo_time_s",
    "PartialFourier": "partial_fourier",
    "FlipAngle": "flip_angle_degrees",
    "MagneticFieldStrength": "field_strength_t",
}
_BY_FMRIPREP = {"slice_timing": "fMRIPrep's slice timing", "field_map": "fMRIPrep's field map"}
_DIRECTIONS = {"L": "L-R", "R": "L-R", "A": "A-P", "P": "A-P", "S": "S-I", "I": "S-I"}
# Settings that say where the data lie, that choose outputs and regions, or that the acquisition
# shows already. Any other setting keeps runs apart.
_OUTSIDE_THE_PROTOCOL = (
    "axes", "variable", "maps_axes", "measurement", "drop", "seed_voxel", "seed_mm", "replicas",
    "atlas", "atlas_names", "spheres", "regions_aligned", "all_regions", "events", "contrast",
    "method", "tr", "multiband", "caipi_shift", "phase_encoding", "accelerate",
)  # fmt: skip
# Each run has its own, and not always as many.
_ONLY_WHETHER_GIVEN = ("fmriprep", "motion", "transform")
# fMRIPrep writes these columns only for runs that need them.
_OCCASIONAL_CONFOUNDS = re.compile("motion_outlier|non_steady_state|cosine")
_OF_THE_ANALYSIS = (TASK, "echo", "series", "confounds")


def stated_acquisition(
    source: Path, summary: Mapping[str, Any], settings: Values
) -> dict[str, Any]:
    """From the file's header and sidecars, and from the settings that replace those."""
    scan = summary.get("input", {})
    facts = {key: scan.get(key) for key in _OF_A_RAW_SCAN}
    if kind_of(source) == "images":
        stated = summary.get("protocol", {})
        facts |= {key: stated.get(key) for key in ("acceleration", "multiband")}
        facts |= {"matrix": scan.get("shape"), "caipi_shift": settings.get("caipi_shift")}
        facts |= _of_sidecar(source)
        if direction := settings.get("phase_encoding"):
            facts["phase_encoding"] = direction.strip("+-")
    elif scan.get("affine"):
        _, phase, across = nib.orientations.aff2axcodes(np.array(scan["affine"]))
        facts["phase_encoding"] = _DIRECTIONS.get(phase, "unknown")
        facts["slices_stacked"] = _DIRECTIONS.get(across, "unknown")
    return {key: value for key, value in facts.items() if value}


def protocol_of(
    record: Record, acquisition: Mapping[str, Any], summary: Mapping[str, Any]
) -> Protocol:
    facts = {text: _text(acquisition[key]) for key, text in _HEADINGS.items() if key in acquisition}
    entities = entities_of(record.inputs[0].name) if record.inputs else {}
    facts |= {key: entities[key] for key in (TASK, "echo") if key in entities}
    facts["method"] = summary.get("method", "estimate from images")
    by_fmriprep = summary.get("checks", {}).get("preprocessed_series", {})
    facts |= {text: "yes" for key, text in _BY_FMRIPREP.items() if by_fmriprep.get(key)}
    values: dict[str, set[str]] = {}
    for name, value in values_in(record.settings):
        if name not in _OUTSIDE_THE_PROTOCOL:
            values.setdefault(DECLARED[name].long_flag, set()).update(_texts(record, name, value))
    facts |= {flag: "; ".join(sorted(texts)) for flag, texts in values.items()}
    if "confounds" in record.settings and not {"confound_columns", "strategy"} & {*record.settings}:
        facts["confounds"] = _kinds_of_confounds(summary.get("pipeline", {}).get("confounds", ()))
    return facts


def analysis_of(protocol: Protocol) -> Protocol:
    """The task and all that is done to the images. Groups are compared only where this agrees."""
    flags = {
        each.long_flag
        for each in DECLARED.values()
        if each.applies_to is None and each.name != "noise"
    }
    return {key: text for key, text in protocol.items() if key in (*flags, *_OF_THE_ANALYSIS)}


def differing(protocols: Sequence[Protocol]) -> list[str]:
    """The headings of the facts in which these do not all agree."""
    headings = dict.fromkeys(key for each in protocols for key in each)
    return [key for key in headings if len({each.get(key) for each in protocols}) > 1]


def values_in_words(heading: str, protocols: Iterable[Protocol]) -> str:
    absent = "not given" if heading.startswith("--") else "not stated"
    texts = (each.get(heading, absent) for each in protocols)
    return " or ".join(dict.fromkeys("given" if text == "yes" else text for text in texts))


def contrasted(own: Sequence[Protocol], others: Sequence[Protocol]) -> list[str]:
    """Such as "acceleration (3 against 2)", for each fact in which the two sides differ."""
    return [
        f"{key} ({values_in_words(key, own)} against {values_in_words(key, others)})"
        for key in differing([*own, *others])
        if {each.get(key) for each in own} != {each.get(key) for each in others}
    ]


def _of_sidecar(source: Path) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    with suppress(InputError):
        image = ImageFile(source)
        fields = image.sidecar
        facts = {key: fields.get(field) for field, key in _OF_A_SIDECAR.items()}
        # Runs with opposite polarities have the same aliases, and are pooled by custom.
        if direction := fields.get("PhaseEncodingDirection") or fields.get("PhaseEncodingAxis"):
            facts["phase_encoding"] = str(direction).strip("+-")
    return facts


def _texts(record: Record, name: str, value: Any) -> list[str]:
    if name in _ONLY_WHETHER_GIVEN:
        return ["yes"]
    if name == "confound_columns":
        return [each.strip() for each in value.split(",")]
    if isinstance(value, str) and not DECLARED[name].runs_code:
        # Each run may have its own confounds, noise scan or maps.
        key = re.match(r"(\w+=)?", value)[0]  # type: ignore[index]
        given = value.removeprefix(key).partition(":")[0]
        if any(each.role == name and each.name.startswith(given) for each in record.inputs):
            return [f"{key}FILE"]
    return [f"{value:g}" if isinstance(value, float) else _text(value)]


def _kinds_of_confounds(columns: Iterable[str]) -> str:
    """Without their numbers, since runs have different numbers of components."""
    kinds = {re.sub(r"[ _]?\d\d+$", "", name) for name in columns}
    return ", ".join(sorted(each for each in kinds if not _OCCASIONAL_CONFOUNDS.match(each)))


def _text(value: object) -> str:
    if isinstance(value, list):
        return " × ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
