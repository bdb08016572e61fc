"""What an audit is to do, checked before the slow work begins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ammust import InputError
from analysis.audits.seed_maps import locate_seed, seeds_of
from analysis.files.tables import Table
from analysis.preprocessing.realignment import motion_table
from analysis.preprocessing.steps import SpatialSteps, spatial_steps
from analysis.regions.choices import check_same_subject, region_sets
from analysis.regions.placement import Regions
from analysis.settings.audit import Settings
from analysis.settings.declaring import values_of
from analysis.sources.source import RunHeader
from analysis.task.design import Design, read_design
from analysis.task.linear_model import with_task
from analysis.timeseries.cleaning import FEWEST_FRAMES_TO_TEST, Cleaning
from analysis.timeseries.pipeline import Pipeline
from analysis.timeseries.spectra import spectra_of


@dataclass(frozen=True, eq=False)
class Plan:
    """Without a `pipeline` there are maps, and no tests.

    `checked_cleaning` is the pipeline as it was fitted for an early refusal, as if
    the head lay still.
    """

    header: RunHeader
    spatial: SpatialSteps
    pipeline: Pipeline | None
    region_sets: tuple[Regions, ...] = ()
    checked_cleaning: Cleaning | None = None
    design: Design | None = None

    @property
    def settings(self) -> Settings:
        return self.spatial.settings


def plan_audit(header: RunHeader, settings: Settings) -> Plan:
    pipeline = Pipeline(**values_of(Pipeline, settings))
    check_same_subject(settings, header.name)
    spatial = spatial_steps(
        header.name,
        settings,
        header.space,
        header.geometry,
        header.frames,
        header.fields,
        header.is_raw,
    )
    design = read_design(settings, header.frames, header.repetition_time, header.slice_times)
    plan = Plan(header, spatial, pipeline, _region_sets(spatial, header), design=design)
    for seed in seeds_of(settings):
        if spatial.target is None or seed["mm"] is None:
            locate_seed(header.space, header.geometry, **seed)
    if header.empty is None:
        return plan

    asks_for_tests = bool(
        plan.region_sets
        or spatial.moves
        or spatial.target
        or settings.smooth
        or design
        or not pipeline.is_empty
    )
    if not header.has_noise_scale and asks_for_tests:
        raise InputError(
            "Testing connections needs the scale of the noise, which `noise=white` leaves open. "
            "Use `noise=auto`, or give a noise scan."
        )
    is_long_enough = header.frames - len(header.empty) >= FEWEST_FRAMES_TO_TEST
    if not asks_for_tests and not (is_long_enough and header.has_noise_scale):
        return replace(plan, pipeline=None)
    still = motion_table(np.zeros((header.frames, 6))) if spatial.moves else None
    cleaning = fit_cleaning(plan, header.empty, still)
    spectra_of(cleaning)
    return replace(plan, checked_cleaning=cleaning)


def fit_cleaning(plan: Plan, empty: Sequence[int], motion: Table | None) -> Cleaning:
    """`motion` is the table of the run's own motion, which fMRIPrep's confounds come before."""
    assert plan.pipeline is not None
    header = plan.header
    if plan.checked_cleaning and (motion is None or plan.spatial.confounds):
        return plan.checked_cleaning
    table = plan.spatial.confounds or motion
    cleaning = plan.pipeline.for_run(
        header.frames, header.repetition_time, header.slice_times, empty, table
    )
    return with_task(cleaning, plan.design) if plan.design else cleaning


def _region_sets(spatial: SpatialSteps, header: RunHeader) -> tuple[Regions, ...]:
    settings = spatial.settings
    target = spatial.target
    if target is None:
        return region_sets(settings, header.space, header.geometry)
    return tuple(
        replace(each, by_position=not settings.regions_aligned, space_name=target.name)
        for each in region_sets(settings, target.space, target.geometry, is_registered=True)
    )
