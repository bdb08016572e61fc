"""The figures of an estimate from the images, and its verdict in words."""

from fractions import Fraction
from typing import Any

import numpy as np

import ammust
from analysis.sources.images.alias_test import AliasTest
from analysis.sources.images.detection import LEVEL, Finding, overall_p
from analysis.sources.images.protocol import AXES

FORMAT_VERSION = 1
WHERE = {"in_plane": "within slices", "across_slices": "across slices"}


def summarise(audit: AliasTest) -> dict[str, Any]:
    image, protocol = audit.image, audit.protocol
    p, counts = overall_p(audit.findings), None
    if audit.pairs is not None:
        flags = audit.pairs["on_alias_offset"].values
        counts = {
            "regions": len(flags),
            "pairs": len(flags) * (len(flags) - 1) // 2,
            "on_alias_offset": int(np.triu(flags, 1).sum()),
        }
    return {
        "format_version": FORMAT_VERSION,
        "ammust_version": ammust.__version__,
        "obtained": "estimated",
        "finding": _verdict(audit.findings, p, counts),
        "aliasing_found": None if p is None else p < LEVEL,
        "p": p,
        "tests": [_figures(finding) for finding in audit.findings],
        "region_pairs": counts,
        "input": {
            "file": image.name,
            "sidecars": image.sidecar_names,
            "shape": list(image.space.shape[::-1]),
            "frames": image.frames,
            "repetition_time_s": audit.cleaning.repetition_time,
            "object_voxels": int(audit.mask.sum()),
        },
        "protocol": {
            "phase_encoding_axis": AXES[protocol.phase_axis],
            "slice_axis": AXES[protocol.slice_axis],
            "encoded_rows": protocol.encoded_rows,
            "acceleration": protocol.acceleration,
            "multiband": protocol.multiband,
            "caipi_shift": protocol.caipi_shift,
        },
        "assumptions": [
            "The series lies on the grid on which it was reconstructed, with evenly spaced lines. "
            "Motion and distortion correction move voxels off their offsets, and weaken the test.",
            f"The {audit.components} leading principal components are taken out before voxels are "
            "correlated. They stay in the observed correlation of regions.",
            *protocol.assumptions,
        ],
        "warnings": [
            *protocol.warnings,
            *audit.warnings,
            *(text for each in audit.findings if (text := _doubt(each, protocol.acceleration))),
        ],
    }


def _figures(finding: Finding) -> dict[str, Any]:
    peak = finding.peak
    return {
        "kind": finding.kind,
        "description": _described(finding),
        "tried": list(finding.tried),
        "best": finding.value,
        "found": finding.found,
        "p": finding.p,
        "t": peak and peak.t,
        "degrees_of_freedom": peak and peak.degrees_of_freedom,
        "estimated_rms_correlation": peak and peak.excess,
        "offsets": [each._asdict() for each in finding.offsets],
    }


def _described(finding: Finding) -> str:
    is_shift, tried = finding.kind == "across_slices", finding.tried

    def named(value: float) -> str:
        return str(Fraction(value).limit_denominator(64)) if is_shift else f"{value:g}"

    what = "a CAIPI shift" if is_shift else "an acceleration"
    if len(tried) == 1:
        return f"{what} of {named(tried[0])}"
    if finding.found and finding.value is not None:
        return f"{what} of {named(finding.value)}, the best of {len(tried)} tried"
    *others, last = map(named, tried)
    return f"{what} of {', '.join(others)} or {last}"


def _verdict(findings: list[Finding], p: float | None, counts: dict[str, int] | None) -> str:
    if p is None:
        sentences = ["Estimated from the images alone: aliasing could not be tested."]
    else:
        answer = "aliased voxels are correlated" if p < LEVEL else "no sign of aliasing"
        sentences = [f"Estimated from the images alone: {answer} ({_chance(p)})."]
    for each in findings:
        if each.peak is None or each.p is None:
            continue
        where = f"{WHERE[each.kind].capitalize()}, at the offsets for {_described(each)},"
        outcome = "does not stand out from that at neighbouring offsets"
        if each.found:
            size = f"{each.peak.excess:.2g}"
            outcome = f"exceeds that at neighbouring offsets by about {size} (root mean square)"
        own = f"; {_chance(each.p)}" if len(findings) > 1 else ""
        sentences.append(f"{where} correlation {outcome}{own}.")
    if counts and any(each.offsets for each in findings):
        sentences.append(
            f"Pairs of regions that lie on the aliases' offsets: {counts['on_alias_offset']} of "
            f"{counts['pairs']}."
        )
    return " ".join(sentences)


def _chance(p: float) -> str:
    # Further out, the t distribution is too rough a guide to quote.
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def _doubt(finding: Finding, stated: float | None) -> str | None:
    if finding.p is None:
        return (
            f"Aliasing {WHERE[finding.kind]} could not be tested: the object or the matrix is too "
            "small, or smoothing reaches as far as the aliases. Give the unsmoothed series."
        )
    if finding.kind == "in_plane" and stated == 1 and finding.found:
        return (
            "The run is stated to have no in-plane acceleration. One such run in twenty gives this "
            "finding by chance, and an EPI ghost can give it at half the field of view."
        )
    if finding.kind == "across_slices" and not finding.offsets:
        return (
            "The CAIPI shift is unknown and the data do not show it, so nothing is flagged across "
            "slices. Give it with `caipi_shift`."
        )
    return None
