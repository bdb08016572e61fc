"""One plain grade of how far a run's estimate can be trusted, with its reasons."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from analysis.audits.headline import counted
from analysis.noise.checks import Check
from analysis.noise.estimation.estimate import NoiseEstimate, NoiseMeasurements
from analysis.sources.images.protocol import ImageProtocol

Grade = Literal["good", "fair", "poor", "none"]
_GRADES: tuple[Grade, ...] = ("good", "fair", "poor", "none")
# Relative errors of the thermal variance. Where that is half a region's variance, they move its
# disattenuated correlations by a tenth and by a quarter of themselves.
_FAIR_ERROR = 0.1
_POOR_ERROR = 0.25
# Cubic interpolation after a turn varies the correlation of adjacent rows by 0.1, and so does a
# head that moves by more than a voxel. No other real run of the scoreboard passes 0.03.
_UNEVEN = 0.05
# Leaving out more of the frames than this makes the estimate that of a calmer run.
_FEW_SPIKES = 0.1
# A share of the degrees of freedom that is within the error of any estimate, as a trend's is.
_FEW_REGRESSORS = 0.03
# A FWHM in voxels. Zero filling by a quarter gives 1.0.
_INTERPOLATED = 0.9


@dataclass(frozen=True)
class Concern:
    """`grade` is the best that the run can still get. Those that `warn` are warnings too."""

    grade: Grade
    sentence: str
    warns: bool = True


def graded(concerns: Iterable[Concern]) -> dict[str, Any]:
    worst_first = sorted(concerns, key=lambda each: -_GRADES.index(each.grade))
    return {
        "grade": worst_first[0].grade if worst_first else "good",
        "reasons": [each.sentence for each in worst_first if each.grade != "good"],
    }


def with_checks(trust: dict[str, Any], checks: Sequence[Check]) -> dict[str, Any]:
    """A summary's `trust`, lowered by the checks that have failed since the estimate was made."""
    failed = [each for each in checks if each.warnings]
    grades: list[Grade] = [trust["grade"]]
    for each in failed:
        grades.append("none" if each.withholds else each.record.get("grade", "poor"))
    reasons = [warning for each in failed for warning in each.warnings]
    return trust | {"grade": max(grades, key=_GRADES.index), "reasons": trust["reasons"] + reasons}


def of_the_series(
    measured: NoiseMeasurements, protocol: ImageProtocol, repetition_time: float | None
) -> Iterator[Concern]:
    """What was done to it, where that still leaves an estimate."""
    if measured.neighbours.is_blurred_across_slices and not protocol.is_3d:
        yield Concern(
            "poor",
            "Adjacent slices share their noise, so the series has been resampled or smoothed, and "
            "may have lost aliases. Give it as it came from the scanner.",
        )
    elif measured.neighbours.unevenness > _UNEVEN:
        yield Concern(
            "poor",
            "The noise is smoother in some places than in others, so the series has been resampled "
            "within its slices, or the head moves much. Either can hide aliases.",
        )
    if cutoff := measured.filters.high_pass:
        where = f"{cutoff:.2g} cycles per frame"
        if repetition_time:
            where = f"{cutoff / repetition_time:.2g} Hz"
        yield Concern(
            "fair",
            f"The series has been high-pass filtered at about {where}. Unless `high_pass` is at "
            f"least that, its thermal noise is overstated by up to {2 * cutoff:.0%}.",
        )
    regressors = measured.filters.regressors
    if (lost := regressors / (measured.fast.length - regressors)) > _FEW_REGRESSORS:
        yield Concern(
            "poor" if lost > _FAIR_ERROR else "fair",
            f"The series lacks at least {regressors} of its degrees of freedom, so confounds have "
            "been regressed out, or frames repeated or interpolated. The tests do not allow for "
            f"that, and the thermal variance may be off by {lost:.0%}. Give the series as it came "
            "from the scanner, with `confounds`.",
        )
    if not measured.search.aliases and measured.neighbours.fwhm(2) > _INTERPOLATED:
        yield Concern(
            "good",
            "Adjacent rows share their noise, from zero filling or a filter. That makes a weak "
            "alias harder to see.",
        )
    spikes = measured.spikes
    count = len(spikes.frames) + spikes.left_in
    if spikes.left_in or count > _FEW_SPIKES * (measured.fast.length + len(spikes.frames)):
        yield Concern(
            "poor" if spikes.left_in else "fair",
            f"A slice jumps in {counted(count, 'frame')}, from a spike or a jerk of the head. The "
            f"noise estimate leaves out {len(spikes.frames)} of them, but the connections keep "
            "all. Censor them, or leave the run out.",
        )


def of_the_estimate(estimate: NoiseEstimate) -> Iterator[Concern]:
    change = math.expm1(abs(estimate.halves))
    if change > _FAIR_ERROR:
        half = "second" if estimate.halves > 0 else "first"
        yield Concern(
            "poor" if change > _POOR_ERROR else "fair",
            f"The noise is {change:.0%} stronger in the {half} half of the run, which thermal "
            "noise is not. Motion or physiology has entered the estimate, and its errors are "
            "widened.",
            warns=change > _POOR_ERROR,
        )
    elif estimate.error > _FAIR_ERROR:
        yield Concern(
            "fair",
            "Physiology or motion makes up much of the fast fluctuations, so the typical region's "
            f"thermal variance is known only to {estimate.error:.0%}.",
            warns=False,
        )
