"""The summary's entries `tests` and `region_pairs`."""

from fractions import Fraction
from typing import Any

import numpy as np

from analysis.aliasing.findings import Finding, findings_of
from analysis.aliasing.pairs import linked_regions, steps_to_aliases
from analysis.audits.regional import RegionalSeries
from analysis.sources.images.source import ImageRun

WHERE = {"in_plane": "within slices", "across_slices": "across slices"}


def aliasing_entries(run: ImageRun, series: RegionalSeries | None) -> dict[str, Any]:
    findings = findings_of(run)
    counts = None
    if series is not None and series.regions.space_name is None:
        linked, _ = linked_regions(series, steps_to_aliases(run, findings), run.series.space.shape)
        counts = {
            "regions": len(linked),
            "pairs": len(linked) * (len(linked) - 1) // 2,
            "on_alias_offset": int(np.triu(linked > 0, 1).sum()),
        }
    return {"tests": [_figures(finding) for finding in findings], "region_pairs": counts}


def _figures(finding: Finding) -> dict[str, Any]:
    peak = finding.peak
    return {
        "kind": finding.kind,
        "description": _described(finding),
        "tried": list(finding.tried),
        "best": finding.value,
        "found": finding.found,
        "p": finding.p,
        "t": None,
        "degrees_of_freedom": None,
        "estimated_rms_correlation": peak.excess if peak else None,
        "offsets": [each._asdict() for each in finding.offsets],
    }


def _described(finding: Finding) -> str:
    is_shift = finding.kind == "across_slices"
    tried = finding.tried

    def named(value: float) -> str:
        return str(Fraction(value).limit_denominator(64)) if is_shift else f"{value:g}"

    what = "a CAIPI shift" if is_shift else "an acceleration"
    if finding.value is not None:
        return f"{what} of {named(finding.value)}"
    if len(tried) == 1:
        return f"{what} of {named(tried[0])}"
    *others, last = map(named, tried)
    return f"{what} of {', '.join(others)} or {last}"
