"""What an audit is to test, checked before the slow work begins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ammust import InputError, Space
from analysis.files.tables import Table
from analysis.preprocessing.realignment import motion_table
from analysis.preprocessing.steps import SpatialSteps
from analysis.regions.placement import Regions, chosen_regions
from analysis.settings.audit import Settings
from analysis.settings.declaring import values_of
from analysis.timeseries.cleaning import FEWEST_FRAMES, Cleaning
from analysis.timeseries.pipeline import Pipeline
from analysis.timeseries.spectra import Spectra
from recon import Method, Scan
from recon.data.geometry import Geometry


@dataclass(frozen=True)
class Plan:
    """Without a cleaning, nothing is tested. `with_motion` gives the cleaning again, once the
    table of motion is known."""

    cleaning: Cleaning | None = None
    regions: Regions | None = None
    steps: SpatialSteps = field(default_factory=SpatialSteps)
    with_motion: Callable[[Table], Cleaning] | None = None

    @property
    def settings(self) -> Settings:
        return self.steps.settings

    @classmethod
    def for_run(
        cls,
        pipeline: Pipeline,
        regions: Regions | None,
        steps: SpatialSteps,
        timing: tuple[int, float | None, Sequence[float] | None],
        empty: Sequence[int],
    ) -> "Plan":
        """`timing` is the number of frames, the repetition time and the slice times."""

        def cleaning(table: Path | Table | None) -> Cleaning:
            return pipeline.for_run(*timing, empty, steps.confounds or table)

        still = motion_table(np.zeros((timing[0], 6))) if steps.moves else None
        return cls(cleaning(still), regions, steps, cleaning)

    @classmethod
    def of(cls, scan: Scan, method: Method, steps: SpatialSteps) -> "Plan":
        pipeline = Pipeline(**values_of(Pipeline, steps.settings))
        regions = regions_of(steps, scan.image_space, scan.geometry)
        has_scale = not (isinstance(method.noise, str) and method.noise == "white")
        if regions is None and pipeline.is_empty and not (steps.moves or steps.target):
            if len(scan.signal_frames) < FEWEST_FRAMES or not has_scale:
                return cls(steps=steps)
        elif not has_scale:
            raise InputError(
                "Testing connections needs the scale of the noise, which `noise=white` leaves "
                "open. Use `noise=auto`, or give a noise scan."
            )
        timing = scan.frames, scan.repetition_time, scan.timing.slice_times
        plan = cls.for_run(pipeline, regions, steps, timing, scan.references.empty_frames)
        if plan.cleaning and not pipeline.is_empty:
            Spectra(plan.cleaning)
        return plan


def regions_of(steps: SpatialSteps, space: Space, geometry: Geometry) -> Regions | None:
    if (target := steps.target) is None:
        return chosen_regions(steps.settings, space, geometry)
    regions = chosen_regions(steps.settings, target.space, target.geometry, is_registered=True)
    return regions and replace(regions, by_position=not steps.settings.regions_aligned)
