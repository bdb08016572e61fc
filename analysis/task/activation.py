"""The audit's stage for a task: its model, fitted to the voxels and to each set of regions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ammust import Operator
from ammust.lazy import xr
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.regional import RegionalSeries
from analysis.noise.estimated import EstimatedNoise
from analysis.noise.noisy_series import NoisySeries
from analysis.task.contrast_maps import Folding
from analysis.task.design import Design
from analysis.task.in_phase import in_phase
from analysis.task.linear_model import LinearModel, linear_model
from analysis.task.prewhitening import prewhitening_of
from analysis.task.region_fit import baselines_of_maps, fit_regions, shares_of_regions
from analysis.task.voxel_activation import TaskVoxels, VoxelActivation, map_activation
from analysis.timeseries.streaming import SeriesAfter
from recon.data.geometry import Geometry


@dataclass(frozen=True, eq=False)
class TaskResult:
    """`steps` took the run's magnitudes to the fit. `regions` has a table for each set of regions,
    and `basis` is what the suspects were judged by."""

    design: Design
    model: LinearModel
    voxels: VoxelActivation
    geometry: Geometry
    steps: tuple[Operator, ...]
    regions: tuple[xr.Dataset, ...]
    basis: str | None


def fit_task(
    design: Design,
    run: CleanedRun,
    regional: Sequence[tuple[CleanedRun, RegionalSeries]],
    knows_noise: bool,
) -> TaskResult:
    """`run` is on its own grid. Each set of regions comes with the run on the regions' grid."""
    model = linear_model(design, run.cleaning)
    prewhitening = prewhitening_of(model)
    folding = _folding(run.noisy)
    voxels = TaskVoxels(
        run.series,
        run.grid.mask,
        run.grid.geometry,
        run.thermal.variance if knows_noise else None,
        _in_phase_series(design, run),
        folding,
    )
    activation = map_activation(design, prewhitening, voxels)
    labels = [each.label for each in design.contrasts]
    tables = []
    for cleaned, series in regional:
        # Another grid has a global signal of its own.
        own = prewhitening
        if cleaned is not run and cleaned.cleaning.global_signal:
            own = prewhitening_of(linear_model(design, cleaned.cleaning))
        thermal = np.diag(series.thermal) if knows_noise else None
        regions = series.regions
        baselines = baselines_of_maps(regions, cleaned, model.used) if regions.are_maps else None
        table = fit_regions(series.uncleaned, regions.names, labels, thermal, own, baselines)
        tables.append(table.assign(shares_of_regions(regions, activation.maps)))
    return TaskResult(
        design, model, activation, voxels.geometry, run.grid.steps, tuple(tables), folding.basis
    )


def _in_phase_series(design: Design, run: CleanedRun) -> SeriesAfter | None:
    """None where the images have no phase."""
    if not np.imag(run.noisy.mean).any():
        return None
    series = in_phase(run.noisy.series, design.regressors, run.cleaning.used)
    return SeriesAfter(series, run.grid.steps)


def _folding(noisy: NoisySeries) -> Folding:
    if noisy.signal_path is not None:
        return Folding(noisy.signal_path, noisy.mean, noisy.distant.groups if noisy.distant else ())
    if isinstance(noisy.noise, EstimatedNoise):
        has_aliases = len(noisy.noise.alias_positions(np.zeros((1, 3), int))) > 0
        return Folding(alias_positions=noisy.noise.alias_positions if has_aliases else None)
    return Folding()
