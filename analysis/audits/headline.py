"""The three sentences that open a report: is there a problem, how large is it, and what to do."""

from typing import Any

from analysis.audits.effect_size import NEGLIGIBLE
from analysis.audits.significance import LEVEL

# Of a single voxel's correlation. A region of a few voxels has it below NEGLIGIBLE.
_FAINT = 0.05
_MOSTLY_NOISE = 0.8


def headline(summary: dict[str, Any], removes: bool) -> list[str]:
    """`removes` says whether the slices' signal was taken out."""
    if summary["connectivity"]:
        return _of_regions(summary, removes)
    if not (figures := summary["figures"]):
        return [
            "The thermal noise of this series could not be estimated.",
            "So the size of its effect is unknown, and nothing is corrected.",
            "The warnings below say why, and what to give in its place.",
        ]
    advice = "Large regions average most of that away; add `atlas` or `spheres` to test yours."
    if "magnitude_correlation_median" not in figures:
        return ["The noise was mapped.", "Its correlation between distant voxels was not.", advice]
    typical, share = figures["magnitude_correlation_median"], figures["share_linked"]
    if share < _FAINT and (typical < _FAINT or summary.get("replicas")):
        return [
            "The reconstruction adds little or no correlation between distant voxels.",
            f"It exceeds {figures['linked_above']} in {share:.0%} of the head.",
            "Thermal noise still shrinks every connection; add `atlas` or `spheres` to see by how "
            "much.",
        ]
    return [
        "The reconstruction makes distant voxels correlate.",
        f"From thermal noise alone, the typical voxel's magnitude correlates at {typical:.2f} with "
        f"its alias, and {share:.0%} of the head at over {figures['linked_above']}.",
        advice,
    ]


def _of_regions(summary: dict[str, Any], removes: bool) -> list[str]:
    size, slices = summary["effect_size"], summary["slice_signal"]
    regions = f"these regions (median {counted(size['region_voxels'], 'voxel')})"
    if size["induced"] >= NEGLIGIBLE:
        first = (
            f"The reconstruction adds false correlation between {regions}: {size['induced']:.2f} "
            f"for the typical region's worst pair, and {size['induced_p95']:.2f} or more for one "
            "region in twenty."
        )
    else:
        voxels = size["matters_up_to_voxels"]
        limit = (
            f"it would matter for regions of up to {counted(voxels, 'voxel')}"
            if voxels
            else "nor would it matter for single voxels"
        )
        first = (
            f"The correlation that the reconstruction adds is negligible for {regions}: "
            f"{size['induced']:.3f} for the typical region's worst pair; {limit}."
        )
    second = (
        f"Thermal noise shrinks the typical connection by {size['attenuation']:.0%}, and one in "
        f"twenty by {size['attenuation_p95']:.0%} or more."
    )
    if size["attenuation"] > _MOSTLY_NOISE:
        second = (
            "Many of these regions hold little but thermal noise, which hides weak connections."
        )
    third = (
        "Test connections with the “corrected” values, and compare their sizes with “disattenuated”"
    )
    if slices and slices["p"] < LEVEL and not removes:
        third += "; and add `remove_slice_signal=True`, because simultaneous slices share a signal"
    return [first, second, f"{third}."]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
