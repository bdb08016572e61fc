"""Writing an audit's files."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from ammust.lazy import xr
from ammust.threads import side_by_side
from analysis.aliasing.findings import findings_of
from analysis.aliasing.pairs import alias_pairs
from analysis.api.seed_files import seed_maps_for_target, write_seed
from analysis.api.seeds import SeedMaps, SeedTests
from analysis.files.tables import write_table
from analysis.output import names, outputs
from analysis.output.aliasing_files import write_alias_pairs
from analysis.output.connectivity_files import write_connectivity
from analysis.output.index_file import write_index
from analysis.output.json_files import write_json
from analysis.output.maps_in_space import write_in_target
from analysis.output.model_file import StoredSteps, write_model
from analysis.output.nifti import write_result
from analysis.output.pipeline_file import write_pipeline
from analysis.output.series_files import write_series
from analysis.output.task_files import write_task
from analysis.report.activation import task_section
from analysis.report.links import Files
from analysis.report.outlines import outline_section
from analysis.report.page import render_report, run_report
from analysis.report.source_sections import image_section, raw_section, with_alias_pairs
from analysis.report.viewer import make_viewer
from analysis.sources.images.source import ImageRun
from analysis.sources.raw.source import RawRun
from analysis.timeseries.confounds import with_expansions
from analysis.workflow.results import Results


def write_audit(
    folder: Path,
    results: Results,
    summary: dict[str, Any],
    seeds: list[SeedMaps],
    seed_tests: SeedTests | None,
) -> None:
    run = results.run
    stem = _stem(results)
    if run.noisy.has_noise:
        # Matplotlib is not safe in several threads, so the first task draws every picture.
        page, viewer, (maps, of_storing), _ = side_by_side(
            lambda: _write_with_pictures(folder, results, summary, seeds),
            lambda: make_viewer(run.noisy, [each.voxel for each in seeds]),
            lambda: _write_numbers(folder, results, seed_tests),
            lambda: _write_series(folder, results),
        )
        if results.target is not None:
            for number, seed in enumerate(seeds, 1):
                maps |= seed_maps_for_target(number, seed)
            write_in_target(folder, stem, maps, results.target)
        summary["warnings"] = [*summary["warnings"], *of_storing]
        summary["seeds"] = page["seeds"]
        page["viewer"] = viewer
    else:
        page = _write_with_pictures(folder, results, summary, [])
        _write_tables(folder, results)
    report = run_report(results, summary, page, _files_to_link(folder, stem))
    (folder / outputs.REPORT.name(stem)).write_text(report, "utf-8")
    write_json(folder / outputs.SUMMARY.name(stem), summary)
    write_index(folder, stem, summary["headline"])


def _stem(results: Results) -> str:
    return names.stem_of(results.plan.header.name)


def _files_to_link(folder: Path, stem: str) -> Files:
    """Those written so far and the two that follow the report, less the copies for programs."""
    written = {each.name for each in folder.iterdir()}
    written |= {outputs.SUMMARY.name(stem), outputs.INDEX.name(stem)}
    written -= {outputs.ALIAS_PAGE.name(stem), outputs.ALIAS_SUMMARY.name(stem)}
    described = {}
    for output in outputs.OUTPUTS:
        pattern = re.compile(f"{re.escape(stem)}_{output.pattern}")
        if found := sorted(filter(pattern.fullmatch, written)):
            described[output.about] = found
    return Files(stem, described)


def _write_with_pictures(
    folder: Path, results: Results, summary: dict[str, Any], seeds: list[SeedMaps]
) -> dict[str, Any]:
    """Returns the parts of the report that have pictures."""
    page = {"outlines": outline_section(results)} | _write_source(folder, results, summary)
    if seeds:
        page |= _write_seeds(folder, results, seeds)
    return page | _write_task(folder, results)


def _write_series(folder: Path, results: Results) -> None:
    if isinstance(run := results.run, RawRun):
        write_series(folder, _stem(results), run.propagated.reconstruction, run.series.blocks())


def _write_source(folder: Path, results: Results, summary: dict[str, Any]) -> dict[str, Any]:
    """Returns the part of the report for this kind of input, and writes the pages on aliases."""
    run = results.run
    stem = _stem(results)
    if isinstance(run, RawRun):
        return raw_section(run, summary)
    assert isinstance(run, ImageRun) and results.voxels is not None
    series = results.regional[0].series if results.regional else None
    pairs = alias_pairs(run, findings_of(run), results.voxels.cleaning, series)
    write_alias_pairs(folder, stem, pairs, run.image)
    section = image_section(run, summary)
    aliases_alone = with_alias_pairs(section, run, pairs)
    files = Files(stem, {outputs.REPORT.about: [outputs.REPORT.name(stem)]})
    way_back = {"files": files, "full_report": outputs.REPORT.template}
    page = render_report(summary | aliases_alone | way_back)
    (folder / outputs.ALIAS_PAGE.name(stem)).write_text(page, "utf-8")
    write_json(folder / outputs.ALIAS_SUMMARY.name(stem), summary)
    return section if run.noisy.has_noise else aliases_alone


def _write_seeds(folder: Path, results: Results, seeds: list[SeedMaps]) -> dict[str, Any]:
    """Returns their part of the report."""
    stem = _stem(results)
    described = []
    pictures = []
    for number, seed in enumerate(seeds, 1):
        described.append(write_seed(folder, stem, number, seed, results.run.noisy))
        paths = {
            ".png": folder / outputs.SEED_PICTURE.name(stem, seed=number),
            "_desc-leakage.png": folder / outputs.LEAKAGE_PICTURE.name(stem, seed=number),
        }
        pictures.append({key: path.read_bytes() for key, path in paths.items() if path.exists()})
    return {"seeds": described, "seed_pictures": pictures}


def _write_task(folder: Path, results: Results) -> dict[str, Any]:
    """Returns its part of the report."""
    if results.task is None:
        return {}
    section = task_section(results.task)
    labels = [each.series.regions.label for each in results.regional]
    write_task(
        folder, _stem(results), results.task, section["task_pictures"], labels, results.target
    )
    return section


def _write_numbers(
    folder: Path, results: Results, seed_tests: SeedTests | None
) -> tuple[dict[str, xr.DataArray], list[str]]:
    """Returns the maps by their files' endings, and the warnings of what could not be stored."""
    run = results.run
    stem = _stem(results)
    maps = _maps(results, seed_tests)
    steps = StoredSteps(
        own_grid=results.voxels.grid.steps if results.voxels else (),
        chains=[each.series.chain for each in results.regional],
        target=results.target,
        stated=results.plan.header.stated,
    )
    model = folder / outputs.MODEL.name(stem)
    warnings = write_model(model, run.noisy, run.sampled_noise, run.series_path, steps)
    if seed_tests is not None:
        write_pipeline(folder / outputs.PIPELINE.name(stem), results)
    for output, result in maps.items():
        write_result(folder / output.name(stem), result, "standard_error", run.noisy.geometry)
    _write_tables(folder, results)
    return {output.ending(): result for output, result in maps.items()}, warnings


def _write_tables(folder: Path, results: Results) -> None:
    stem = _stem(results)
    if results.motion is not None and (table := results.motion.table):
        table = with_expansions(table)
        write_table(folder / outputs.MOTION.name(stem), table.columns, table.rows)
    for each in results.regional:
        write_connectivity(folder, stem, each, results.plan.settings)


def _maps(results: Results, seed_tests: SeedTests | None) -> dict[outputs.Output, xr.DataArray]:
    run = results.run
    noisy = run.noisy
    maps = {
        outputs.MASK: noisy.image(noisy.mask, "mask"),
        outputs.GFACTOR: run.gfactor,
        outputs.THERMAL_STD: noisy.thermal_std,
        outputs.STRONGEST: noisy.strongest,
    }
    if seed_tests is not None:
        maps[outputs.THERMAL_SHARE] = seed_tests.statistics.thermal_share
        maps[outputs.OBSERVED_STD] = noisy.image(run.series.magnitude_std, None)
    return {output: each for output, each in maps.items() if each is not None}
