"""The spatial steps, set against the run's own frames and against what fMRIPrep made of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from analysis.noise.checks import Check
from analysis.noise.maps import object_mask
from analysis.preprocessing import chain_proof
from analysis.preprocessing.chain_diagnosis import likely_fault
from analysis.preprocessing.chains import Chain
from analysis.preprocessing.confounds_check import check_confounds
from analysis.preprocessing.fmriprep_run import Comparison, FmriprepRun
from analysis.preprocessing.grids import needed_on_target
from analysis.preprocessing.motion import Motion, find_motion, read_run_motion
from analysis.preprocessing.realignment import displacement, parameters
from analysis.preprocessing.steps import SpatialSteps, affine_of
from analysis.timeseries.kept_voxels import KeptVoxels
from analysis.timeseries.series import SpooledSeries
from recon.data.geometry import Geometry

# In voxels. fMRIPrep's own resampler is reproduced ten times more closely.
_NOTABLE_MISFIT = 0.03
# fMRIPrep's own slice timing keeps nearly all of the fast variance.
_AMPLE_NOISE_KEPT = 0.75


@dataclass(frozen=True, eq=False)
class CheckedSteps:
    """`spatial` follows the chain that the checks chose."""

    spatial: SpatialSteps
    motion: Motion
    checks: tuple[Check, ...]


def check_steps(
    spatial: SpatialSteps,
    series: SpooledSeries,
    geometry: Geometry,
    weights: Sequence[sparse.csr_array] = (),
) -> CheckedSteps:
    """The voxels of the regions' `weights` are kept as the preprocessed series is read."""
    if spatial.preprocessed and weights:
        kept = KeptVoxels(spatial.preprocessed, needed_on_target(spatial, weights))
        spatial = replace(spatial, kept=kept)
    motion = find_motion(spatial, series, geometry)
    checks: list[Check] = []
    run = spatial.fmriprep
    if run and run.comparison and motion.matrices is not None:
        chosen, check = _compared(spatial, run, run.comparison, series, geometry, motion)
        if chosen.motion_file != spatial.motion_file:
            motion = find_motion(chosen, series, geometry)
        spatial = chosen
        checks.append(check)
    elif run:
        record = {"verdict": "cannot tell", "file": None, **run.chains[0].described()}
        checks.append(Check("preprocessed_series", record, (*run.warnings, *run.doubts)))
    if motion.check:
        checks.append(Check("motion", motion.check.described()))
    settings = spatial.settings
    takes_confounds = settings.strategy or settings.confound_columns or settings.censor
    if spatial.confounds and takes_confounds and motion.matrices is not None:
        checks += check_confounds(spatial.confounds, motion.matrices)
    return CheckedSteps(spatial, motion, tuple(checks))


def _compared(
    spatial: SpatialSteps,
    run: FmriprepRun,
    comparison: Comparison,
    series: SpooledSeries,
    geometry: Geometry,
    motion: Motion,
) -> tuple[SpatialSteps, Check]:
    assert motion.matrices is not None
    affine = affine_of(geometry)
    image = comparison.series
    centre = affine[:3] @ [*np.divide(series.space.shape[::-1], 2), 1]
    poses = parameters(motion.matrices, centre)
    jerks = displacement(np.diff(poses, axis=0, prepend=poses[:1]))
    windows = chain_proof.quiet_windows(jerks, series.empty)
    sums = chain_proof.window_sums((spatial.kept or image).blocks(), windows)
    limit = chain_proof.MOST_MISFIT_OF_LANCZOS if comparison.is_lanczos else chain_proof.MOST_MISFIT
    evidence = chain_proof.gather_evidence(
        windows, series.read, affine, sums, affine_of(image.geometry), limit
    )
    read_motion = cache(partial(read_run_motion, series=series, affine=affine))
    trial, tried = chain_proof.best_trial(
        comparison.chains, evidence, cache(spatial.transform), read_motion
    )
    record: dict[str, Any] = {
        "verdict": "reproduced" if trial.reproduces else "not reproduced",
        "file": image.name,
        "misfit_voxels": round(trial.misfit, 4),
        "misfit_of_changes": round(trial.change_misfit, 4),
        "noise_kept": round(trial.noise_kept, 3),
        "chains_tried": tried,
        "slice_timing": bool(run.series and image.sidecar.get("SliceTimingCorrected") is True),
        **trial.chain.described(),
    }
    warnings = list(run.warnings)
    spatial = spatial.following(_closest(run.chains, trial.chain))
    moves_well = motion.check is None or motion.check.fault is None
    if not trial.reproduces:
        fault = likely_fault(trial, evidence, comparison.phase_axis, moves_well)
        record["likely_fault"] = fault
        warnings.append(
            f"No corrected figures are given, because this run and fMRIPrep's transforms do not "
            f"give {image.name}. {fault} Check that all files come from one call of fMRIPrep on "
            "this run."
        )
        if run.series and spatial.mask is None:
            # The transforms cannot be trusted to say where the head is.
            spatial = replace(spatial, mask=object_mask(sums[0].mean(axis=0), np.zeros(())))
    elif trial.noise_kept < _AMPLE_NOISE_KEPT:
        warnings.append(
            f"{image.name} has {trial.noise_kept:.0%} of the run's fast variance, as after "
            "denoising or linear slice timing. The audit takes the noise as whole, and so corrects "
            "too much. Give fMRIPrep the run as it left the scanner."
        )
    elif trial.misfit > _NOTABLE_MISFIT and not comparison.is_lanczos:
        warnings.append(
            f"This run and fMRIPrep's transforms give {image.name} only roughly, as if shifted by "
            f"{trial.misfit:.2f} voxels. That hardly changes the noise, but check that all files "
            "come from one call of fMRIPrep."
        )
    return spatial, Check("preprocessed_series", record, tuple(warnings), not trial.reproduces)


def _closest(chains: list[Chain], tried: Chain) -> Chain:
    """Of those to the regions' space, since the series may have lain in another."""

    def likeness(chain: Chain) -> tuple[bool, bool, int]:
        shared = len(set(chain.route) & set(tried.route))
        return chain.motion == tried.motion, chain.unwarping == tried.unwarping, shared

    return max(chains, key=likeness)
