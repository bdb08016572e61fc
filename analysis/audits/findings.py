"""The tests of connections, in counts and in plain words."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.figures import LOW_SNR
from analysis.audits.headline import counted, headline
from analysis.audits.plan import Plan
from analysis.audits.prepared_run import PreparedRun
from analysis.audits.significance import LEVEL
from analysis.files.tables import listed
from analysis.regions.placement import Regions
from analysis.timeseries.cleaning import FILTERS, Cleaning
from recon.data.levels import unsteady_frames

_RELIABLE_DEGREES = 10


def with_connections(
    summary: dict[str, Any],
    prepared: PreparedRun | None,
    plan: Plan,
    energies: Sequence[float],
    tests: xr.Dataset | None,
) -> dict[str, Any]:
    """An audit's summary, with the pipeline and the regions' verdict where there are any."""
    cleaning, regions, run = plan.cleaning, plan.regions, prepared.for_regions if prepared else None
    summary = summary | {
        "pipeline": cleaning and cleaning.settings(),
        "connectivity": None,
        "motion": prepared and prepared.motion.record,
        "space": plan.steps.target and plan.steps.target.name,
        "audit_settings": _without_folders(plan.settings.to_dict()),
    }
    summary["assumptions"] += cleaning.confounds.assumptions if cleaning else ()
    summary["warnings"] += _pipeline_warnings(run) if run else ()
    summary["assumptions"] += plan.steps.assumptions
    summary["warnings"] += prepared.motion.warnings if prepared else ()
    first = unsteady_frames(np.array(energies))
    if cleaning and cleaning.used[0] < first:
        summary["warnings"].append(
            f"The first {'frame is' if first == 1 else f'{first} frames are'} brighter than "
            f"the steady state, which makes all regions correlate. Add `drop={first}`."
        )
    if regions is not None:
        summary["assumptions"] += regions.assumptions
        summary["warnings"] += regions.warnings
    summary["warnings"] += _slice_warnings(
        summary["slice_signal"], tests, plan.settings.remove_slice_signal
    )
    if prepared and run and regions is not None and tests is not None:
        summary["connectivity"] = _summarise_regions(run, tests)
        summary["warnings"] += _region_warnings(prepared, regions, tests)
    summary["headline"] = headline(summary, plan.settings.remove_slice_signal)
    if tested := summary["connectivity"]:
        tested["method"] = _spatial_method(plan) + tested["method"]
        sentences = *summary["headline"][:2], _verdict(tested), summary["finding"]
        summary["finding"] = " ".join(sentences)
    return summary


def _without_folders(value: Any) -> Any:
    """Folders may name a participant, and reports get passed on."""
    if isinstance(value, dict):
        return {
            name: each if name == "caipi_shift" else _without_folders(each)
            for name, each in value.items()
        }
    if isinstance(value, list):
        return list(map(_without_folders, value))
    return re.sub(r"^(\w+=)?.*[/\\]", r"\1", value) if isinstance(value, str) else value


def counts(tests: xr.Dataset, chosen: Any = ...) -> dict[str, int]:
    def count(flags: xr.DataArray) -> int:
        return int(flags.values[chosen].sum())

    return {
        "significant_uncorrected": count(tests.q_uncorrected < LEVEL),
        "significant": count(tests.q < LEVEL),
        "only_uncorrected": count(tests.only_uncorrected),
        "leakage_could_explain": count(tests.leakage_could_explain),
    }


def _summarise_regions(run: CleanedRun, tests: xr.Dataset) -> dict[str, Any]:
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


def _slice_warnings(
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


def _verdict(summary: dict[str, Any]) -> str:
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


def _region_warnings(prepared: PreparedRun, regions: Regions, tests: xr.Dataset) -> list[str]:
    warnings, names, noisy = [], np.array(regions.names), prepared.noisy
    run, weights = prepared.for_regions, prepared.own_weights
    assert weights is not None
    if left_out := tests.attrs["left_out"]:
        warnings.append(f"These regions are constant, and were left out: {listed(left_out)}.")
    variance = noisy.noise.variance
    faint = np.abs(noisy.mean) ** 2 < LOW_SNR**2 * variance
    if (low := weights @ faint.ravel() > 0.2).any():
        warnings.append(
            f"The SNR is below {LOW_SNR:g} in over a fifth of the voxels of these regions: "
            f"{listed(names[low].tolist())}. "
            "There the linearised magnitude understates the induced correlation."
        )
    # Pure noise passes this limit in any of the regions once in a hundred runs.
    degrees = run.spectra.degrees
    limit = degrees / special.chdtri(degrees, 1 - min(0.01 / len(names), 0.001))
    if (quiet := tests.thermal_share.values > max(limit, 1.2)).any():
        warnings.append(
            "These regions vary less than their predicted thermal noise, so the noise model is "
            f"wrong and they are over-corrected: {listed(tests.region_a.values[quiet].tolist())}."
        )
    if noisy.signal_path is None and not noisy.is_estimated:
        warnings.append("Without sensitivities, no connection can be checked for leakage.")
    return warnings


def _pipeline_warnings(run: CleanedRun) -> list[str]:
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


def _spatial_method(plan: Plan) -> str:
    steps, width = plan.steps, plan.settings.smooth
    done = ["realigned"] * steps.moves + ["corrected for distortion"] * bool(steps.unwarping)
    done += [f"resampled to {steps.target.name} space"] if steps.target else []
    done += [f"smoothed ({width:g} mm FWHM)"] * bool(width)
    return f"The series was {', '.join(done)}, and the noise was followed through that. " * bool(
        done
    )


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
