"""The tests of connections, in counts and in plain words."""

from __future__ import annotations

from typing import Any

import numpy as np

from ammust.arrays import Array
from ammust.lazy import special, xr
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.effect_size import NEGLIGIBLE, shrinkage
from analysis.audits.figures import LOW_SNR
from analysis.audits.headline import counted
from analysis.audits.method_sentences import preprocessing_method, region_method
from analysis.audits.regional import RegionalSeries
from analysis.audits.significance import LEVEL
from analysis.files.tables import listed
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.steps import SpatialSteps
from analysis.regions.placement import share_within

_RELIABLE_DEGREES = 10
_FEWEST_CONNECTIONS = 10
_NOTABLY_SMALLER = 0.9


def counts(tests: xr.Dataset, chosen: Any = ...) -> dict[str, int]:
    def count(flags: xr.DataArray) -> int:
        return int(flags.values[chosen].sum())

    return {
        "significant_uncorrected": count(tests.q_uncorrected < LEVEL),
        "significant": count(tests.q < LEVEL),
        "only_uncorrected": count(tests.only_uncorrected),
        "leakage_could_explain": count(tests.leakage_could_explain),
    }


def summarise_regions(
    run: CleanedRun, series: RegionalSeries, tests: xr.Dataset, spatial: SpatialSteps
) -> dict[str, Any]:
    upper = np.triu_indices(tests.sizes["region_a"], 1)
    induced = tests.induced.values[upper]
    most = int(np.abs(induced).argmax())
    has_slice_signal = "slice_signal" in tests
    is_removed = has_slice_signal and spatial.settings.remove_slice_signal
    method = [preprocessing_method(spatial, run), region_method([series], is_removed)]
    return {
        "regions": tests.sizes["region_a"],
        "left_out": tests.attrs["left_out"],
        "pairs": len(induced),
        "level": LEVEL,
        **counts(tests, upper),
        "largest_induced": round(abs(float(induced[most])), 4),
        "most_induced": {
            "regions": [str(tests.region_a.values[each[most]]) for each in upper],
            "induced": round(float(induced[most]), 6),
        },
        "noticeable_pairs": int((np.abs(induced) >= NEGLIGIBLE).sum()),
        "shrinkage": shrinkage(tests.thermal_share.values[~tests.mostly_noise.values]),
        "thermal_share_median": round(float(np.median(tests.thermal_share)), 4),
        "degrees_of_freedom": round(run.spectra.degrees, 1),
        "has_slice_signal": has_slice_signal,
        "slice_signal_removed": is_removed,
        "method": " ".join(method).strip(),
    }


def slice_warnings(
    test: dict[str, Any] | None, tests: xr.Dataset | None, removes: bool
) -> list[str]:
    if test is None or test["p"] >= LEVEL:
        why = "none was found"
        if test is None:
            why = "the run has no groups of simultaneous slices to test"
        return [f"No slice signal was removed, because {why}."] if removes else []
    if removes and tests is not None:
        return []
    chance = "p < 0.0001" if test["p"] < 1e-4 else f"p = {test['p']:.1g}"
    found = (
        "Slices that were excited together share a signal (excess correlation "
        f"{test['excess']:.2f}, {chance})"
    )
    if tests is None:
        return [f"{found}. With regions, `remove_slice_signal=True` takes it out of their matrix."]
    if pairs := int(np.triu(tests.slice_signal_could_explain.values, 1).sum()):
        found += f", which could explain {counted(pairs, 'connection')}"
    return [f"{found}. Add `remove_slice_signal=True` to take it out of the regions' connectivity."]


def region_warnings(noisy: NoisySeries, series: RegionalSeries, tests: xr.Dataset) -> list[str]:
    warnings = []
    names = np.array(series.regions.names)
    variance = noisy.noise.variance
    faint = np.abs(noisy.mean) ** 2 < LOW_SNR**2 * variance
    if (low := share_within(series.regions.on_run, faint) > 0.2).any():
        warnings.append(
            f"The SNR is below {LOW_SNR:g} in over a fifth of the voxels of "
            f"{_named(names[low])}. "
            "There the linearised magnitude understates the induced correlation."
        )
    # Pure noise passes this limit in any of the regions once in a hundred runs.
    degrees = series.degrees
    limit = degrees / special.chdtri(degrees, 1 - min(0.01 / len(names), 0.001))
    quiet = tests.thermal_share.values > max(limit, 1.2)
    # An estimate is held to this bound by a check of its own.
    if quiet.any() and not noisy.is_estimated:
        warnings.append(
            f"The variance is less than the predicted thermal noise in {_named(names[quiet])}. "
            "There the noise model is wrong, and the connections are over-corrected."
        )
    if noisy.signal_path is None and not noisy.is_estimated:
        warnings.append("Without sensitivities, no connection can be checked for leakage.")
    return warnings + _shrunk_warnings(tests, degrees)


def _shrunk_warnings(tests: xr.Dataset, degrees: float) -> list[str]:
    """With few degrees of freedom, the estimate's own shrinkage can outweigh what it undoes."""
    chosen = np.triu(tests.q.values < LEVEL, 1)
    if chosen.sum() < _FEWEST_CONNECTIONS:
        return []
    corrected, whole = (
        float(np.abs(each.values[chosen]).mean()) for each in (tests.corrected, tests.disattenuated)
    )
    if whole >= _NOTABLY_SMALLER * corrected:
        return []
    return [
        f"With {degrees:.0f} degrees of freedom, `disattenuated` is drawn towards the usual values "
        f"more than removing the noise raises it: the significant connections average {whole:.2f} "
        f"in it, and {corrected:.2f} in `corrected`. To compare runs of different lengths or "
        "filters, use `disattenuated_pairwise`."
    ]


def _named(regions: Array) -> str:
    return f"{counted(len(regions), 'region')} ({listed(regions.tolist())})"


def pipeline_warnings(run: CleanedRun) -> list[str]:
    warnings = []
    if (degrees := run.spectra.degrees) < _RELIABLE_DEGREES:
        warnings.append(
            f"The cleaned time series have only {degrees:.1f} degrees of freedom, so p-values are "
            "rough and few connections can be found. A longer run or a wider band would help."
        )
    if run.cleaning.global_signal:
        warnings.append(
            "Global-signal regression also makes independent physiological signals anticorrelate. "
            "The correction removes only its effect on the thermal noise."
        )
    return warnings
