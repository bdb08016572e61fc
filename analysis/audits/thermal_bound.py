"""An attempt to refute the noise model: thermal noise cannot exceed what was observed.

The observed covariance is the thermal one plus that of the signals. So no weighted sum of regions
may vary less than its thermal noise, by more than chance and the model's own error allow.
"""

import math

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import special
from analysis.audits.regional import RegionalSeries
from analysis.files.tables import listed
from analysis.noise.checks import Check

# Tracy and Widom's law passes this once in a thousand; in all the groups, once in a hundred.
_TRACY_WIDOM = 3.27
_MOST_GROUPS = 10
# With this many degrees of freedom to a region, chance leaves a quarter of the least variance.
_DEGREES_PER_REGION = 4
# A region whose thermal noise is this many times its variance has no usable corrected values.
_GLARING_SHARE = 1.5


def check_thermal_bound(series: RegionalSeries) -> Check:
    variances = np.diag(series.thermal)
    errors = divide_or_zero(np.sqrt(np.diag(series.thermal_error).clip(0)), variances)
    size = min(len(variances), max(1, int(series.degrees / _DEGREES_PER_REGION)))
    # Regions that follow each other in an atlas are mostly neighbours, where a kernel errs most.
    count = min(_MOST_GROUPS, math.ceil(len(variances) / size))
    results = []
    for start in np.linspace(0, len(variances) - size, count).astype(int):
        group = slice(start, start + size)
        least = _least_ratio(series.observed[group, group], series.thermal[group, group])
        allowed = lowest_by_chance(size, series.degrees) / (1 + 2 * float(np.median(errors[group])))
        results.append((least / allowed, least, allowed))
    _, least, allowed = min(results)

    shares = divide_or_zero(variances, np.diag(series.observed))
    record: dict[str, float | str] = {
        "least_observed_over_thermal": round(least, 3),
        "least_by_chance": round(allowed, 3),
        "largest_thermal_share": round(float(shares.max()), 3),
    }
    grade = "good"
    warnings = []
    # Pure noise passes this limit in any of the regions once in a hundred runs.
    by_chance = series.degrees / special.chdtri(series.degrees, 1 - 0.01 / len(shares))
    is_refuted = shares > by_chance * (1 + 2 * errors)
    if (is_quiet := is_refuted | (shares > _GLARING_SHARE)).any():
        grade = "poor" if is_refuted.any() else "fair"
        cause = f"With {series.degrees:.0f} degrees of freedom left, that can be chance"
        if is_refuted.any():
            cause = "That is beyond chance, so the noise model is wrong there"
        warnings.append(
            "These regions vary less than their estimated thermal noise, which is up to "
            f"{shares.max():.1f} times their variance: "
            f"{listed(np.array(series.regions.names)[is_quiet].tolist())}. {cause}. Do not use "
            "their corrected values."
        )
    if least < allowed:
        grade = "poor"
        warnings.append(
            f"The data refute the noise model: a weighted sum of regions has {least:.0%} of its "
            "estimated thermal variance, less than chance allows. The connections are "
            "over-corrected. The series may have been processed before, or the confounds made "
            "from it."
        )
    record["verdict"] = {"good": "fits", "fair": "cannot tell", "poor": "does not fit"}[grade]
    record["grade"] = grade
    label = series.regions.label
    return Check(f"thermal_bound_{label}" if label else "thermal_bound", record, tuple(warnings))


def lowest_by_chance(regions: int, degrees: float) -> float:
    """The least eigenvalue of white noise's sample covariance, at its 0.1% quantile.

    Its logarithm follows a reflected Tracy–Widom law, closely even for a few regions.
    """
    wide, narrow = math.sqrt(max(degrees, regions + 1) - 0.5), math.sqrt(regions - 0.5)
    scale = (1 / narrow - 1 / wide) ** (1 / 3) / (wide - narrow)
    return (wide - narrow) ** 2 * math.exp(scale**2 / 8 - _TRACY_WIDOM * scale) / degrees


def _least_ratio(observed: Array, thermal: Array) -> float:
    """Over the directions that hold thermal noise; regions that overlap leave others."""
    scale = 1 / np.sqrt(np.outer(np.diag(observed), np.diag(observed)))
    powers, directions = np.linalg.eigh(thermal * scale)
    if not (holds_noise := powers > 1e-3 * max(powers[-1], 0)).any():
        return 1.0
    whitening = directions[:, holds_noise] / np.sqrt(powers[holds_noise])
    return float(np.linalg.eigvalsh(whitening.T @ (observed * scale) @ whitening)[0])
