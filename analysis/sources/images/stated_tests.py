"""The tests at a protocol's own offsets, as figures."""

from fractions import Fraction
from typing import Any

import numpy as np

from analysis.sources.images.alias_test import AliasTest
from analysis.sources.images.detection import Finding
from analysis.sources.images.protocol import AXES

WHERE = {"in_plane": "within slices", "across_slices": "across slices"}


def summarise(audit: AliasTest) -> dict[str, Any]:
    image, protocol, counts = audit.image, audit.protocol, None
    if audit.pairs is not None:
        flags = audit.pairs["on_alias_offset"].values
        counts = {
            "regions": len(flags),
            "pairs": len(flags) * (len(flags) - 1) // 2,
            "on_alias_offset": int(np.triu(flags, 1).sum()),
        }
    return {
        "tests": [_figures(finding) for finding in audit.findings],
        "region_pairs": counts,
        "input": {
            "file": image.name,
            "sidecars": image.sidecar_names,
            "shape": list(image.space.shape[::-1]),
            "frames": image.frames,
            "repetition_time_s": audit.cleaning.repetition_time,
            "voxel_size_mm": image.geometry.voxel_size
            and [round(each, 5) for each in image.geometry.voxel_size],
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
