"""The files of one set of regions."""

from pathlib import Path

import numpy as np

from analysis.audits.region_pairs import covariances_of
from analysis.audits.regional import RegionalSeries
from analysis.audits.regional_covariances import places_in
from analysis.output import outputs
from analysis.output.large_tables import BLOCK_VALUES, cells_of, write_blocks
from analysis.output.matrix_files import write_matrices, write_pairs
from analysis.output.regional_file import write_regional
from analysis.settings.audit import Settings
from analysis.workflow.results import RegionalResult


def write_connectivity(folder: Path, stem: str, result: RegionalResult, settings: Settings) -> None:
    """The time series are written also where nothing is corrected."""
    series = result.series
    regions = series.regions
    if regions.label:
        stem = f"{stem}_atlas-{regions.label}"
    _write_time_series(folder / outputs.TIME_SERIES.name(stem), series)
    coverage = np.array([regions.coverage.get(name, 1.0) for name in regions.all_names])
    cells = [cells_of(np.array(regions.all_names)), cells_of(coverage)]
    write_blocks(folder / outputs.COVERAGE.name(stem), ["Node", "coverage"], [cells])

    tests = result.tests
    if tests is None:
        return
    write_pairs(folder / outputs.PAIRS.name(stem), tests.drop_vars("noise_free_covariance"))
    spectra = result.cleaned.spectra
    write_regional(
        folder / outputs.CONNECTOME.name(stem),
        covariances_of(series, spectra, tests, settings.remove_slice_signal),
        tests,
    )
    write_matrices(folder, stem, result.tests_as_asked(settings))


def _write_time_series(path: Path, series: RegionalSeries) -> None:
    """As XCP-D writes them: a column for every region of the atlas, and a row for each frame."""
    all_names = series.regions.all_names
    values = np.full((len(series.time_series), len(all_names)), np.nan)
    values[:, places_in(all_names, series.regions.names)] = series.time_series
    parts = np.array_split(values, min(len(values), 1 + values.size // BLOCK_VALUES))
    write_blocks(path, all_names, ([cells_of(each)] for each in parts))
