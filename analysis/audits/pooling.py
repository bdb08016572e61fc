"""One connectome from a person's runs: their covariances are pooled, and then it is estimated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ammust.arrays import divide_or_zero
from ammust.lazy import xr
from analysis.audits.noise_free import noise_free_connectome
from analysis.audits.regional_covariances import PAIR, RegionalCovariances, places_in

__all__ = ["RegionalCovariances", "pooled", "pooled_connectome", "with_all_regions"]


def pooled(runs: Sequence[RegionalCovariances]) -> RegionalCovariances:
    """As if each run's time series were standardised and then joined, so that a scanner's gain
    does not matter. A pair is averaged over the runs that hold it, by their degrees of freedom."""
    longest_first = sorted((run.all_names for run in runs), key=len, reverse=True)
    all_names = tuple(dict.fromkeys(name for each in longest_first for name in each))
    present = {name for run in runs for name in run.names}
    names = tuple(name for name in all_names if name in present)

    count = len(names)
    variance, largest_mode = np.zeros((2, count))
    total, observed, thermal, overlap, deviation, offset = np.zeros((6, count, count))
    for run in runs:
        places = places_in(names, run.names)
        pairs = np.ix_(places, places)
        weights = np.minimum.outer(run.degrees, run.degrees)
        variance[places] += run.degrees * run.variance
        largest_mode[places] = np.maximum(largest_mode[places], run.degrees * run.largest_mode)
        total[pairs] += weights
        observed[pairs] += weights * run.observed
        thermal[pairs] += weights * run.thermal
        overlap[pairs] += weights**2 * run.overlap
        # A noise estimate errs alike in every run, so that error does not average out. It is
        # negative where the estimate follows the run's own frames, and that part does.
        deviation[pairs] += weights * np.sqrt(run.thermal_error.clip(0))
        offset[pairs] += weights**2 * run.thermal_error.clip(max=0)

    degrees = np.diag(total).copy()
    scale = divide_or_zero(1.0, total)
    return RegionalCovariances(
        names=names,
        all_names=all_names,
        variance=variance / degrees,
        observed=np.where(total > 0, observed * scale, np.nan),
        thermal=thermal * scale,
        thermal_error=(deviation**2 + offset) * scale**2,
        overlap=overlap * scale**2,
        degrees=degrees,
        largest_mode=largest_mode / degrees,
    )


def pooled_connectome(runs: Sequence[RegionalCovariances]) -> xr.Dataset:
    """Over every region of the atlas, with NaN for those that no run holds."""
    covariances = pooled(runs)
    result = noise_free_connectome(covariances)
    is_unseen = np.isnan(covariances.observed)
    result["observed"] = PAIR, covariances.observed
    result["induced"] = PAIR, np.where(is_unseen, np.nan, covariances.thermal)
    result["corrected"] = PAIR, covariances.observed - covariances.thermal
    result["thermal_share"] = PAIR[0], covariances.thermal_share
    result = with_all_regions(result, covariances.all_names)
    counts = np.zeros(len(covariances.all_names), int)
    for run in runs:
        counts[places_in(covariances.all_names, run.names)] += 1
    result["runs"] = PAIR[0], counts
    return result


def with_all_regions(connectome: xr.Dataset, all_names: Sequence[str]) -> xr.Dataset:
    """The regions that it lacks get NaN; False for a flag, and 0 for a count."""
    missing = {"b": False, "i": 0}
    fills = {name: missing.get(each.dtype.kind, np.nan) for name, each in connectome.items()}
    coords = dict.fromkeys(PAIR, np.array(all_names))
    return connectome.reindex(coords, fill_value=fills, copy=False)
