"""An audit's results as plain values: its figures, sentences, assumptions and warnings."""

import re
from typing import Any

import numpy as np

from analysis.aliasing.summary import aliasing_entries
from analysis.audits import findings
from analysis.audits.attenuation import attenuation_figures
from analysis.audits.headline import opening
from analysis.files.tables import listed
from analysis.sources.images.source import ImageRun
from analysis.sources.images.trust import with_checks
from analysis.task.summary import with_task_entries
from analysis.timeseries.spectra import gap_warnings
from analysis.workflow.results import RegionalResult, Results
from recon.data.levels import unsteady_frames


def summarise(results: Results) -> dict[str, Any]:
    """The top level speaks of the first set of regions. Several are listed under `atlases`."""
    plan = results.plan
    of_regions = [_of_regions(results, each) for each in results.regional]
    summary = results.run.describe()
    if isinstance(results.run, ImageRun):
        first = results.regional[0].series if results.regional else None
        summary |= aliasing_entries(results.run, first)
        summary["trust"] = with_checks(summary["trust"], results.checks)
    summary |= {
        "slice_signal": results.slice_signal,
        "effect_size": None,
        "attenuation": None,
        "pipeline": results.voxels.cleaning.settings() if results.voxels else None,
        "connectivity": None,
        "motion": results.motion.record if results.motion else None,
        "space": plan.spatial.target.name if plan.spatial.target else None,
        "checks": {each.name: each.record for each in results.checks},
        "audit_settings": _without_folders(plan.settings.to_dict()),
    }
    if of_regions:
        summary |= of_regions[0]
    if len(of_regions) > 1:
        labels = [each.series.regions.label for each in results.regional]
        summary["atlases"] = dict(zip(labels, of_regions, strict=True))
    summary["assumptions"] = list(dict.fromkeys(summary["assumptions"] + _assumptions(results)))
    summary["warnings"] = list(dict.fromkeys(summary["warnings"] + _warnings(results)))
    summary = with_task_entries(summary, plan.design, results.task)
    return summary | opening(summary, is_withheld=not results.is_corrected)


def _of_regions(results: Results, regional: RegionalResult) -> dict[str, Any]:
    if regional.tests is None:
        return {"effect_size": None, "attenuation": None, "connectivity": None}
    connectivity = findings.summarise_regions(
        regional.cleaned, regional.series, regional.tests, results.plan.spatial
    )
    return {
        "effect_size": regional.effect_size,
        "attenuation": attenuation_figures(regional.tests),
        "connectivity": connectivity,
    }


def _assumptions(results: Results) -> list[str]:
    assumptions: list[str] = []
    if results.voxels:
        assumptions += results.voxels.cleaning.confounds.assumptions
    assumptions += results.plan.spatial.assumptions
    for each in results.regional:
        assumptions += each.series.regions.assumptions
    return assumptions


def _warnings(results: Results) -> list[str]:
    warnings = [warning for check in results.checks for warning in check.warnings]
    if isinstance(results.run, ImageRun) and results.plan.settings.tr is None:
        warnings += results.run.image.repetition_time_warnings
    if results.voxels is None or results.motion is None:
        return warnings + _slice_warnings(results)
    cleaned = results.regional[0].cleaned if results.regional else results.voxels
    warnings += findings.pipeline_warnings(cleaned)
    warnings += gap_warnings(cleaned.spectra)
    warnings += results.motion.warnings
    unsteady = unsteady_frames(np.array(results.run.series.energies))
    if cleaned.cleaning.used[0] < unsteady:
        frames = "frame is" if unsteady == 1 else f"{unsteady} frames are"
        warnings.append(
            f"The first {frames} brighter than the steady state, which makes all regions "
            f"correlate. Add `drop={unsteady}`."
        )
    for each in results.regional:
        warnings += each.series.regions.warnings
    warnings += _slice_warnings(results)
    for each in results.regional:
        if constant := each.series.left_out:
            warnings.append(f"These regions are constant, and were left out: {listed(constant)}.")
        if each.tests is not None:
            warnings += findings.region_warnings(results.run.noisy, each.series, each.tests)
    return warnings


def _slice_warnings(results: Results) -> list[str]:
    tests = results.regional[0].tests if results.regional else None
    removes = results.plan.settings.remove_slice_signal
    return findings.slice_warnings(results.slice_signal, tests, removes)


def _without_folders(value: Any) -> Any:
    """Folders may name a participant, and reports get passed on."""
    if isinstance(value, dict):
        return {
            name: each if name in ("caipi_shift", "contrast") else _without_folders(each)
            for name, each in value.items()
        }
    if isinstance(value, list):
        return list(map(_without_folders, value))
    return re.sub(r"^(\w+=)?.*[/\\]", r"\1", value) if isinstance(value, str) else value
