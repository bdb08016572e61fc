"""The audit of one run: read, estimate, resample, clean, measure and test."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from analysis.audits.cleaned_run import CleanedRun, clean
from analysis.audits.effect_size import effect_size
from analysis.audits.region_pairs import judge_regions
from analysis.audits.regional import measure_regions
from analysis.audits.significance import LEVEL
from analysis.audits.slice_signal import SliceSignal
from analysis.audits.thermal_bound import check_thermal_bound
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.checking import check_steps
from analysis.preprocessing.grids import Grid, TargetMap, map_target, own_grid, target_grid
from analysis.preprocessing.motion import Motion
from analysis.preprocessing.region_check import check_regions
from analysis.preprocessing.steps import affine_of
from analysis.regions.placement import Regions, check_overlap, covered, with_coverage
from analysis.sources.source import Run, Source
from analysis.task.activation import fit_task
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.reconstruction import Progress
from analysis.workflow.plan import Plan, fit_cleaning
from analysis.workflow.results import RegionalResult, Results


def run_audit(
    source: Source,
    plan: Plan,
    progress: Progress | None = None,
    on_noise: Callable[[Run], object] | None = None,
) -> Results:
    run = source.read(progress)
    if plan.pipeline is None:
        return Results(plan, run)

    weights = [each.weights for each in plan.region_sets]
    checked = check_steps(plan.spatial, run.series, run.noisy.geometry, weights)
    plan = replace(plan, spatial=checked.spatial)
    cleaning = fit_cleaning(plan, run.series.empty, checked.motion.table)
    run = source.estimate_noise(run, cleaning.used)
    if on_noise:
        on_noise(run)

    target = map_target(plan.spatial.target, run.noisy) if plan.spatial.target else None
    voxels, for_regions = _resample_and_clean(plan, run.noisy, checked.motion, target, cleaning)
    checks = checked.checks
    checks += check_regions(plan.spatial, for_regions.grid, run.noisy, plan.region_sets)

    regional = tuple(_measure(each, run, for_regions, target) for each in plan.region_sets)
    if run.noisy.is_estimated:
        checks += tuple(check_thermal_bound(each.series) for each in regional)

    results = Results(plan, run, checked.motion, voxels, target, checks, regional=regional)
    if plan.design and plan.design.contrasts:
        sets = [(each.cleaned, each.series) for each in regional]
        results = replace(results, task=fit_task(plan.design, voxels, sets, results.is_corrected))
    return _test(results, voxels) if results.is_corrected else results


def _resample_and_clean(
    plan: Plan, noisy: NoisySeries, motion: Motion, target: TargetMap | None, cleaning: Cleaning
) -> tuple[CleanedRun, CleanedRun]:
    """Voxels are tested on the run's own grid, and regions on the grid where they are defined."""
    weights = [each.weights for each in plan.region_sets]
    grid = own_grid(plan.spatial, noisy, motion.matrices, cleaning, () if target else weights)
    voxels = clean(noisy, grid, cleaning)
    if target is None or not weights:
        return voxels, voxels
    grid = target_grid(plan.spatial, target, noisy, motion.matrices, cleaning, weights)
    return voxels, clean(noisy, grid, cleaning)


def _measure(
    regions: Regions, run: Run, cleaned: CleanedRun, target: TargetMap | None
) -> RegionalResult:
    within_mask = cleaned.cleaning.filter_style == "xcp-d"
    placed = _place(regions, run, cleaned.grid, target, within_mask)
    return RegionalResult(cleaned, measure_regions(cleaned, placed))


def _place(
    regions: Regions, run: Run, grid: Grid, target: TargetMap | None, within_mask: bool
) -> Regions:
    """The regions as far as this run has data for them."""
    check_overlap(regions, grid.mask, is_registered=target is not None)
    if target is not None:
        regions = covered(regions, grid.mask, within_mask)
        return replace(regions, run_weights=target.pulled_to_run(regions.weights))
    regions = with_coverage(regions, grid.mask)
    if run.usable is not None:
        return replace(regions, weights=sparse.csr_array(regions.weights * run.usable.ravel()))
    return regions


def _test(results: Results, voxels: CleanedRun) -> Results:
    """First for a signal that simultaneous slices share, and then every pair of regions."""
    noisy = results.run.noisy
    slices = SliceSignal.of(voxels, noisy.distant.groups) if noisy.distant else None
    slice_test = slices.test() if slices else None
    if slice_test is None or slice_test["p"] >= LEVEL:
        slices = None
    remove = results.plan.settings.remove_slice_signal
    regional = []
    for each in results.regional:
        tests = judge_regions(each.series, each.cleaned.spectra, noisy, slices, remove)
        size = effect_size(voxels, tests, _voxel_volume(each.cleaned) / _voxel_volume(voxels))
        regional.append(replace(each, tests=tests, effect_size=size))
    return replace(results, slice_signal=slice_test, regional=tuple(regional))


def _voxel_volume(run: CleanedRun) -> float:
    return float(abs(np.linalg.det(affine_of(run.grid.geometry))))
