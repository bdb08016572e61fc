"""What an audit found. Summaries, files and pages only read this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ammust.lazy import xr
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.pooling import with_all_regions
from analysis.audits.regional import RegionalSeries
from analysis.noise.checks import Check
from analysis.preprocessing.grids import TargetMap
from analysis.preprocessing.motion import Motion
from analysis.settings.audit import Settings
from analysis.sources.source import Run
from analysis.task.activation import TaskResult
from analysis.workflow.plan import Plan


@dataclass(frozen=True, eq=False)
class RegionalResult:
    """One set of regions, on the grid of `cleaned`. `tests` is None where nothing is corrected."""

    cleaned: CleanedRun
    series: RegionalSeries
    tests: xr.Dataset | None = None
    effect_size: dict[str, Any] | None = None

    def tests_as_asked(self, settings: Settings) -> xr.Dataset:
        """With `all_regions`, over every region of the atlas."""
        assert self.tests is not None
        if not settings.all_regions:
            return self.tests
        regions = self.series.regions
        tests = with_all_regions(self.tests, regions.all_names)
        return tests.assign(coverage=("region_a", list(regions.coverage.values())))


@dataclass(frozen=True, eq=False)
class Results:
    """`voxels` is the cleaned run on its own grid, and None for a run that has maps alone."""

    plan: Plan
    run: Run
    motion: Motion | None = None
    voxels: CleanedRun | None = None
    target: TargetMap | None = None
    checks: tuple[Check, ...] = ()
    slice_signal: dict[str, Any] | None = None
    regional: tuple[RegionalResult, ...] = ()
    task: TaskResult | None = None

    @property
    def is_corrected(self) -> bool:
        """Whether the noise is known, and no check has refuted the way that it was carried."""
        return self.run.noisy.has_noise and not any(each.withholds for each in self.checks)
