"""The tests of connections, in counts and in plain words."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.figures import LOW_SNR
from analysis.audits.headline import counted
from analysis.audits.regional import RegionalSeries
from analysis.audits.significance import LEVEL
from analysis.files.tables import listed
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.steps import SpatialSteps
from analysis.regions.placement import share_within
from analysis.timeseries.cleaning import FILTERS, Cleaning

_RELIABLE_DEGREES = 10


def counts(tests: xr.Dataset, chosen: Any = ...) -> dict[str, int]:
    def count(flags: xr.DataArray) -> int:
        return int(flags.values[chosen].sum())

    return {
        "significant_uncorrected": count(tests.q_uncorrected < LEVEL),
        "significant": count(tests.q < LEVEL),
        "only_uncorrected": count(tests.only_uncorrected),
        "leakage_could_explain": count(tests.leakage_could_explain),
    }


def summarise_regions(run: CleanedRun, tests: xr.Dataset) -> dict[str, Any]:
    upper = np.triu_indices(tests.sizes["region_a"], 1)
    return {
        "regions": tests.sizes["region_a"],
        "left_out": tests.attrs["left_out"],
        "pairs": len(upper[0]),
        "level": LEVEL,
        **counts(tests, upper),
        "largest_induced": round(float(np.abs(tests.induced.values[upper]).max()), 4),
        "thermal_share_median": round(float(np.median(tests.thermal_share)), 4),
        "degrees_of_freedom": round(run.spectra.degrees, 1),
        "method": _method(run.cleaning, run.noisy.is_estimated),
    }


def slice_warnings(
    test: dict[str, Any] | None, tests: xr.Dataset | None, removes: bool
) -> list[str]:
    if test is None or test["p"] >= LEVEL:
        why = (
            "the run has no groups of simultaneous slices to test"
            if test is None
            else "none was found"
        )
        return [f"No slice signal was removed, because {why}."] * removes
    if removes and tests is not None:
        return []
    pairs = 0 if tests is None else int(np.triu(tests.slice_signal_could_explain.values, 1).sum())
    return [
        "Slices that were excited together share a signal (excess correlation "
        f"{test['excess']:.2f}, p = {max(test['p'], 1e-4):.1g})"
        + f", which could explain {counted(pairs, 'connection')}" * bool(pairs)
        + ". Add `remove_slice_signal=True` to take it out of the regions' connectivity."
    ]


def verdict(summary: dict[str, Any]) -> str:
    before, removed = summary["significant_uncorrected"], summary["only_uncorrected"]
    tested = f"Of {counted(summary['pairs'], 'pair')} of regions"
    if not before:
        sentences = [f"{tested}, none would be called connected (q < {LEVEL})."]
    elif removed:
        sentences = [
            f"{tested}, {before:,} would be called connected (q < {LEVEL}).",
            f"Once the reconstruction's own correlation is taken out, {removed:,} of those "
            f"{'falls' if removed == 1 else 'fall'} away, and {before - removed:,} "
            f"{'survives' if before - removed == 1 else 'survive'}.",
        ]
    else:
        sentences = [
            f"{tested}, {before:,} would be called connected (q < {LEVEL}), and none falls away "
            "once the reconstruction's own correlation is taken out."
        ]
    if hidden := summary["significant"] - (before - removed):
        sentences.append(f"The correction also reveals {counted(hidden, 'connection')}.")
    if leaked := summary["leakage_could_explain"]:
        sentences.append(
            f"Signal that leaks or blurs between regions could explain {leaked} of those that "
            "stand."
        )
    return " ".join(sentences)


def region_warnings(noisy: NoisySeries, series: RegionalSeries, tests: xr.Dataset) -> list[str]:
    warnings = []
    names = np.array(series.regions.names)
    variance = noisy.noise.variance
    faint = np.abs(noisy.mean) ** 2 < LOW_SNR**2 * variance
    if (low := share_within(series.regions.on_run, faint) > 0.2).any():
        warnings.append(
            f"The SNR is below {LOW_SNR:g} in over a fifth of the voxels of these regions: "
            f"{listed(names[low].tolist())}. "
            "There the linearised magnitude understates the induced correlation."
        )
    # Pure noise passes this limit in any of the regions once in a hundred runs.
    degrees = series.degrees
    limit = degrees / special.chdtri(degrees, 1 - min(0.01 / len(names), 0.001))
    if (quiet := tests.thermal_share.values > max(limit, 1.2)).any():
        warnings.append(
            "These regions vary less than their predicted thermal noise, so the noise model is "
            f"wrong and they are over-corrected: {listed(tests.region_a.values[quiet].tolist())}."
        )
    if noisy.signal_path is None and not noisy.is_estimated:
        warnings.append("Without sensitivities, no connection can be checked for leakage.")
    return warnings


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


def spatial_method(steps: SpatialSteps) -> str:
    done = []
    if steps.moves:
        done.append("realigned")
    if steps.unwarping:
        done.append("corrected for distortion")
    if steps.target:
        done.append(f"resampled to {steps.target.name} space")
    if steps.settings.smooth:
        done.append(f"smoothed ({steps.settings.smooth:g} mm FWHM)")
    if not done:
        return ""
    return f"The series was {', '.join(done)}, and the noise was followed through that. "


def _method(cleaning: Cleaning, is_estimated: bool) -> str:
    edges = [
        f"{side} {edge:g} Hz"
        for side, edge in (("above", cleaning.high_pass), ("below", cleaning.low_pass))
        if edge is not None
    ]
    regressors = [counted(len(cleaning.confounds.names), "confound")] * bool(
        cleaning.confounds.names
    ) + ["the global signal"] * cleaning.global_signal
    order = FILTERS[cleaning.filter_style][0]
    steps = {
        f"dropping the first {counted(cleaning.drop, 'frame')}": cleaning.drop,
        "slice-timing correction by Fourier interpolation": cleaning.delays is not None,
        f"censoring {counted(len(cleaning.censored), 'frame')}": cleaning.censored,
        "linear detrending": cleaning.detrend,
        f"zero-phase Butterworth filtering (order {order}, {' and '.join(edges)})": edges,
        f"regression of {' and '.join(regressors)}": regressors,
    }
    done = [text for text, present in steps.items() if present]
    cleaned = f" and cleaned by {', then '.join(done)}" if done else ""
    return (
        f"Magnitudes were averaged over each region{cleaned}. The covariance that thermal noise "
        "induces between regions was propagated through "
        f"{'the reconstruction and ' * (not is_estimated)}these steps, and "
        "subtracted from the observed covariance. The difference was tested by a likelihood ratio "
        "whose degrees of freedom allow for each region's spectrum, the cleaning and the error of "
        f"the noise estimate. The false-discovery rate was held at {LEVEL} (Benjamini–Hochberg)."
    )
