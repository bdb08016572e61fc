"""An estimate from the images, in words."""

from typing import Any

from analysis.noise.estimation.estimate import Survey
from analysis.sources.images.suggestion import Suggestion

UNTESTED = (
    "Aliasing could not be tested: the object or the matrix is too small, or smoothing reaches as "
    "far as the aliases. Give the unsmoothed series."
)


def finding(survey: Survey, suggestion: Suggestion) -> str:
    search = survey.search
    if search.p is None:
        return "Estimated from the images alone: aliasing could not be tested."
    if not search.aliases:
        doubt = " This series could hide it." * bool(survey.obstacle())
        return f"Estimated from the images alone: no sign of aliasing at any offset.{doubt}"
    best = search.aliases[0]
    where = " and ".join(
        [f"{abs(best.rows)} rows"] * bool(best.rows) + [f"{best.slices} slices"] * bool(best.slices)
    )
    # Further out, the test's distribution is too rough a guide to quote.
    chance = "p < 0.0001" if search.p < 1e-4 else f"p = {search.p:.2g}"
    return (
        f"Estimated from the images alone: aliased voxels are correlated ({chance}), most of all "
        f"{where} apart (root mean square {best.rms:.2f}). That suggests {suggestion}."
    )


def estimate_assumptions(survey: Survey, has_noise_frames: bool) -> list[str]:
    neighbours = survey.neighbours
    notes = [
        "The series lies on the grid on which it was reconstructed. Motion and distortion "
        "correction move voxels off their aliases' offsets, and weaken the estimate.",
        "Thermal noise is the part of the series that is white in time, once "
        f"{survey.fast.components} components that many voxels share are taken out. Fast "
        "physiology, such as pulsation, counts as noise. The method's own error in a region's "
        f"thermal variance is taken as {neighbours.doubt:.0%}.",
    ]
    if neighbours.reach(1):
        notes.append("Adjacent slices share noise, so the series has been smoothed or resampled.")
    return notes + ["The frames without signal set the level of the noise."] * has_noise_frames


def methods_paragraph(summary: dict[str, Any], suggestion: Suggestion) -> str:
    aliases = f"at the offsets of {suggestion}" if summary["alias_offsets"] else "at no offset"
    return (
        "The covariance of thermal noise was estimated from the magnitude series with AMMUST "
        f"{summary['ammust_version']}, from its temporally white part. A search of all offsets "
        "along the phase encoding and across slices (Bonferroni-corrected p < 0.01) found aliased "
        f"noise {aliases}. {(summary['connectivity'] or {}).get('method', '')}"
    ).strip()
