"""An audit in figures and in plain words."""

from typing import Any

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.audits.figures import LOW_SNR, map_figures, rounded
from analysis.audits.headline import percent
from analysis.noise.pseudo_replicas import LinearisationCheck
from analysis.sources.raw.outside_findings import (
    leakage_record,
    outside_assumptions,
    outside_warnings,
)
from analysis.sources.raw.propagation import PropagatedRun
from recon.corrections.lines import shots_of

# Physiological noise is 1 to 2% of the signal in grey matter, and less in white.
_MOST_PHYSIOLOGY = 0.025


def summarise(run: PropagatedRun) -> dict[str, Any]:
    # The figures come first: working them out can add to the model's warnings.
    figures = map_figures(run.noisy, run.series, run.gfactor, _chance_level(run))
    summary = run.reconstruction.summary()
    summary["warnings"] += [*_warnings(run, figures), *outside_warnings(run)]
    summary["assumptions"] += outside_assumptions(run)
    summary["assumptions"].append(
        "Thermal noise is Gaussian, steady, and independent between samples and frames."
    )
    results = [
        each for each in (run.gfactor, run.noisy.thermal_std, run.strongest) if each is not None
    ]
    return {
        "finding": _finding(summary["input"], figures, _chance_level(run)),
        "figures": figures,
        "obtained": {each.name: each.attrs["obtained"] for each in results},
        "replicas": run.plan.count if run.check or run.uses_replicas else None,
        "linearisation": _linearisation(run.check) if run.check else None,
        "chain": _chain(run),
        "gfactor_reference": run.found_gfactor.reference if run.found_gfactor else None,
        "leakage": leakage_record(run),
        **summary,
    }


def _linearisation(check: LinearisationCheck) -> dict[str, Any]:
    return {
        "disagreement": rounded(check.disagreement),
        "median_ratio": rounded(check.median_ratio),
        "paired_draws": check.draws,
        "holds": check.holds,
    }


def _chain(run: PropagatedRun) -> list[str]:
    if run.chains:
        return [step.name for step in run.chains[0].steps]
    own = run.reconstruction.steps.record()
    before = own["before"]["steps"] if "before" in own else []
    after = own["after"]["steps"] if "after" in own else []
    return [*before, run.model.method.name, *after]


def _chance_level(run: PropagatedRun) -> float:
    """The largest of a column's sampled correlations reaches this even where all are zero."""
    return 3.5 / np.sqrt(run.plan.count) if run.strongest.attrs["obtained"] == "sampled" else 0.0


def _finding(scan: dict[str, Any], figures: dict[str, Any], floor: float) -> str:
    acceleration, share = scan["acceleration"], figures["share_linked"]
    factors = []
    where = "along the phase-encoding direction"
    if acceleration > 1:
        factors.append(f"{acceleration:g}-fold acceleration")
    if scan["multiband"] > 1:
        factors.append(f"multiband {scan['multiband']}")
        where += " or in another slice"
    setting = f"At {' and '.join(factors)}" if factors else "Without acceleration"
    if figures["strongest_correlation_median"] < floor:
        sentences = [
            f"{setting}, the median voxel's noise correlates with no distant voxel at more than "
            f"{floor:.2f}, which is the least that these sampled maps can tell from chance."
        ]
    elif figures["strongest_correlation_p95"] < 0.05:
        sentences = [
            f"{setting}, this reconstruction puts almost no correlation between distant voxels "
            "(below 0.05 in 95% of the object)."
        ]
    else:
        sentences = [
            f"{setting}, this reconstruction correlates the noise of distant voxels.",
            f"In the magnitude images, thermal noise alone would link {percent(share)} of the "
            f"head's voxels at above {figures['linked_above']} to a distant voxel {where}.",
        ]
    if "gfactor_mean" in figures:
        sentences.append(f"The mean g-factor is {figures['gfactor_mean']:.2f}.")
    return " ".join(sentences)


def _warnings(run: PropagatedRun, figures: dict[str, Any]) -> list[str]:
    warnings = []
    ratio = figures.get("observed_over_predicted_std", 1.0)
    if ratio < 0.9:
        warnings.append(
            f"The series varies only {ratio:.2f} times as much as its predicted thermal noise, "
            "which should be the floor. The noise covariance is too large: check its source and "
            "scale."
        )
    elif ratio > 2 and (excess := _excess_over_signal(run)) > _MOST_PHYSIOLOGY:
        warnings.append(
            f"The series varies {ratio:.1f} times as much as its predicted thermal noise, and by "
            f"{excess:.0%} of its signal, which is far more than physiology explains. Suspect "
            "motion, drift (`drift=True`), unsteady shots or spikes, and look at the series."
        )
    elif ratio > 1.15:
        shots = (
            " Its shots may differ: leave out `shot_gains=False`." if _has_raw_shots(run) else ""
        )
        warnings.append(
            f"The series varies {ratio:.2f} times as much as its predicted thermal noise. "
            "Physiology, motion or drift would dilute the induced correlations; or the noise is "
            f"underestimated.{shots}"
        )
    if figures["share_below_snr_3"] > 0.05:
        warnings.append(
            f"The SNR is below {LOW_SNR:g} in {figures['share_below_snr_3']:.0%} of the object. "
            "There the magnitude statistics depend on a mean that is itself noisy, and the "
            "summary's magnitude correlations, which assume high SNR, are too large."
        )
    if run.check and not run.check.holds:
        rough = (
            " The leakage maps still come from the linearisation, and are rough: "
            "`leakage=measured` takes them from the method itself."
        )
        warnings.append(
            f"The method's linearisation disagrees with pseudo-replicas by "
            f"{run.check.disagreement:.0%}, so the noise maps come from {run.plan.count} replicas."
            + ("" if run.measures_leakage else rough)
        )
    if run.noisy.thermal_std.attrs["obtained"] == "sampled":
        error = divide_or_zero(
            run.noisy.thermal_std.standard_error.values, run.noisy.thermal_std.values
        )
        warnings.append(
            f"The noise maps are sampled, with standard deviations to "
            f"{np.median(error[error > 0]):.1%}. The strongest correlation, a maximum of sampled "
            "values, is too high where it is small. More `replicas` would help."
        )
    if not (run.model.is_linear and run.chains) and run.scan.frames < 10:
        warnings.append(
            "With so few frames, pseudo-replicas add noise to data that are already noisy. A "
            "nonlinear method then sees up to √2 times the real noise."
        )
    if not run.has_sensitivities:
        warnings.append("No sensitivities can be estimated, so there is no g-factor or leakage.")
    if run.scan.patterns[0].mask is not None:
        warnings.append(
            "The readout is undersampled too, but the strongest correlation is searched along the "
            "phase encoding only. Seed maps show all aliases."
        )
    if (lost := _lost_to_phase(run)) > 0.05:
        warnings.append(
            f"Smoothing cancels over a tenth of the signal in {lost:.0%} of the object, because "
            "the image's phase varies there. Use sensitivities that carry the object's phase."
        )
    return warnings


def _has_raw_shots(run: PropagatedRun) -> bool:
    preparation = run.scan.preparation
    return bool(
        preparation and shots_of(run.scan).any() and "shot_gains" not in preparation.record()
    )


def _excess_over_signal(run: PropagatedRun) -> float:
    excess = np.sqrt((run.series.magnitude_std**2 - run.noisy.noise.variance).clip(0))
    return float(np.median(divide_or_zero(excess, run.series.mean_magnitude)[run.noisy.mask]))


def _lost_to_phase(run: PropagatedRun) -> float:
    if run.reconstruction.smoother is None:
        return 0.0
    coherent: Array = np.abs(run.reconstruction.smooth(np.abs(run.unsmoothed_mean)))
    coherent *= run.scan.frames / len(run.scan.signal_frames)
    inside = coherent > 0.3 * np.percentile(coherent, 99)
    return (
        float(np.mean(np.abs(run.noisy.mean[inside]) < 0.9 * coherent[inside]))
        if inside.any()
        else 0.0
    )
