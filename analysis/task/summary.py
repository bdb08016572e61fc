"""A task's results as plain values and sentences."""

from typing import Any

import numpy as np

from analysis.audits.headline import counted, percent
from analysis.audits.significance import LEVEL
from analysis.task.activation import TaskResult
from analysis.task.design import Design

# With a steady phase the two models have the same noise, and at low SNR the ratio is below 1.
_UNSTEADY_PHASE = 1.25
_ENOUGH_FOLLOWED = 0.8
_MOSTLY_THERMAL = 0.5


def with_task_entries(
    summary: dict[str, Any], design: Design | None, result: TaskResult | None
) -> dict[str, Any]:
    """`result` is None where the task was only regressed out."""
    if design is None:
        return summary | {"task": None}
    entry = _entry(design, result)
    return summary | {
        "task": entry,
        "assumptions": summary["assumptions"] + _assumptions(design, result),
        "warnings": summary["warnings"] + _warnings(design, result),
    }


def _entry(design: Design, result: TaskResult | None) -> dict[str, Any]:
    events = design.events
    counts = np.bincount(events.kinds).tolist()
    entry: dict[str, Any] = {
        "conditions": dict(zip(events.conditions, counts, strict=True)),
        "response": "spm",
        "first_frame_time_s": round(float(design.times[0]), 4),
        "regressed_from_connectivity": design.is_regressed,
        "contrasts": {},
    }
    if result is None:
        return entry
    for contrast in design.contrasts:
        figures = result.voxels.figures[contrast.label]
        entry["contrasts"][contrast.label] = {
            "expression": contrast.expression,
            "weights": dict(zip(events.conditions, contrast.weights.tolist(), strict=True)),
            **figures,
            "finding": finding(contrast.expression, figures, result.basis),
        }
    return entry | {
        "method": _method(result),
        "residual_degrees_of_freedom": result.model.degrees,
        "suspects_judged_by": result.basis,
    }


def _method(result: TaskResult) -> str:
    *others, last = result.model.nuisance
    nuisance = f"{', '.join(others)} and {last}" if others else last
    sentences = [
        "The task was modelled with SPM's canonical response, in one linear model with "
        f"{nuisance}.",
        "Effects were estimated with AR(1) prewhitening, and their variance under a model of white "
        "plus AR(1) noise, with Satterthwaite's degrees of freedom.",
        f"Voxels were tested on both sides, at a false-discovery rate of {LEVEL}.",
    ]
    if result.basis == "leakage":
        sentences.append(
            "Active voxels were flagged if they fell below that threshold without the signal that "
            "the reconstruction leaks to them from other active voxels."
        )
    return " ".join(sentences)


def finding(expression: str, figures: dict[str, Any], basis: str | None) -> str:
    if not figures["active_voxels"]:
        sentences = [f"No voxel is active for {expression!r} at q < {LEVEL}."]
    else:
        sentences = [
            f"The contrast {expression!r} is active at q < {LEVEL} in "
            f"{counted(figures['active_voxels'], 'voxel')}, in "
            f"{counted(figures['clusters'], 'cluster')}.",
            _about_suspects(figures, basis),
        ]
    if "thermal_share_median" in figures:
        sentences.append(_about_thermal_noise(figures))
    return " ".join(sentences)


def _about_suspects(figures: dict[str, Any], basis: str | None) -> str:
    if basis is None:
        return "No aliases are known for this run, so none of them is judged."
    voxels, clusters = figures["suspect_voxels"], figures["suspect_clusters"]
    if basis == "leakage":
        if not voxels:
            return "The reconstruction's leakage explains none of them."
        return (
            f"Leakage could explain {voxels:,} of those voxels, and at least half of "
            f"{counted(clusters, 'cluster')}."
        )
    if not clusters:
        return "None of the clusters lies on the alias of a stronger one."
    return (
        f"Of the clusters, {clusters:,} {'lies' if clusters == 1 else 'lie'} on the alias of a "
        f"stronger one; {percent(figures['share_of_head_on_aliases'])} of the head lies on an "
        "alias of some active voxel. Images cannot tell whether signal leaked."
    )


def _about_thermal_noise(figures: dict[str, Any]) -> str:
    share, place = figures["thermal_share_median_where_active"], "active voxel"
    if share is None:
        share, place = figures["thermal_share_median"], "voxel"
    advice = "would help" if share > _MOSTLY_THERMAL else "would help little"
    return (
        f"Thermal noise makes {percent(share)} of the effect's variance in the median {place}, so "
        f"less of it, as from larger voxels or less acceleration, {advice}."
    )


def _assumptions(design: Design, result: TaskResult | None) -> list[str]:
    assumptions = [
        *design.events.assumptions,
        "The task's response is SPM's canonical one. Onsets count from the start of the file's "
        f"first frame, and each frame is taken {design.times[0]:.3g} s after its start.",
    ]
    if result is not None and result.basis == "leakage":
        assumptions.append(
            "Suspects follow from the run's leakage figures, and miss whatever those leave out."
        )
    return assumptions


def _warnings(design: Design, result: TaskResult | None) -> list[str]:
    warnings = list(design.events.warnings)
    if result is None:
        return warnings
    warnings += result.model.warnings
    ratios = []
    for contrast in design.contrasts:
        figures = result.voxels.figures[contrast.label]
        ratios.append(figures.get("complex_variance_ratio", 1))
        if (followed := figures.get("share_of_activation_followed", 1)) < _ENOUGH_FOLLOWED:
            warnings.append(
                f"The contrast {contrast.expression!r} has so many clusters that only the "
                f"strongest, with {followed:.0%} of the squared effects, were followed through "
                "the reconstruction. Copies of the weaker ones are not flagged."
            )
    if max(ratios) > _UNSTEADY_PHASE:
        warnings.append(
            f"The phase is not constant: the complex model has {max(ratios):.1f} times the "
            "variance of the magnitude model. Use the magnitude's maps, or add `drift=True`."
        )
    return warnings
