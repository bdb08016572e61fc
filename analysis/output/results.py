"""Writing an audit to a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from analysis.connectivity.findings import counts
from analysis.connectivity.seed_voxels import VoxelCourses
from analysis.connectivity.seeds import SeedMaps
from analysis.output import names
from analysis.output.connectivity_files import MATRICES, write_connectivity, write_pipeline
from analysis.output.model_file import write_model
from analysis.output.nifti import write_map
from analysis.output.series_files import write_series
from analysis.output.sidecars import write_json
from analysis.output.staging import staged
from analysis.run_noise import RunNoise
from analysis.seeds import NoiseField
from recon.data.geometry import Geometry

SEED_FORMAT_VERSION = 1
_TEST_MAPS = {name: name for name in MATRICES} | {
    "only_uncorrected": "onlyUncorrected",
    "leakage_could_explain": "leakageCouldExplain",
}


def save_audit(
    run: RunNoise,
    audit_summary: dict[str, Any],
    seeds: Sequence[SeedMaps],
    voxels: VoxelCourses | None,
    connectivity: xr.Dataset | None,
    folder: Path,
    overwrite: bool,
) -> Path:
    # Imported here so that `recon` does not wait for Matplotlib.
    from analysis.report.page import render_report

    reconstruction, field = run.reconstruction, run.field
    stem = names.stem_of(reconstruction.scan.name)
    with staged(folder, names.owned_by(stem), overwrite) as stage:
        write_series(stage, stem, reconstruction, field.series.blocks())
        results = {
            "mask": run.image(field.mask, "mask"),
            "gfactor": run.gfactor,
            "desc-thermal_std": run.thermal_std,
            "desc-strongest_corr": run.strongest,
        }
        if voxels is not None:
            results["desc-observed_std"] = run.image(run.series.magnitude_std, "observed_std")
            results["desc-thermal_share"] = voxels.thermal_share
            write_pipeline(stage / f"{stem}_{names.PIPELINE}", voxels.run)
        if connectivity is not None:
            write_connectivity(stage, stem, connectivity)
        for suffix, result in results.items():
            if result is not None:
                _write_result(stage, f"{stem}_{suffix}", result, "standard_error", field.geometry)
        summary = dict(audit_summary)
        summary["seeds"] = [
            write_seed(stage, stem, n, seed, field) for n, seed in enumerate(seeds, 1)
        ]
        write_model(stage / f"{stem}_{names.MODEL}", field, lambda: run.replicas.moments)
        pictures = [
            {
                path.name.removeprefix(prefix): path.read_bytes()
                for path in stage.iterdir()
                if path.name in (f"{prefix}.png", f"{prefix}_desc-leakage.png")
            }
            for prefix in (f"{stem}_seed-{number}" for number in range(1, len(seeds) + 1))
        ]
        (stage / f"{stem}_report.html").write_text(
            render_report(run, summary, pictures, connectivity), "utf-8"
        )
        write_json(stage / f"{stem}_summary.json", summary)
    return folder / f"{stem}_report.html"


def write_seed(
    folder: Path, stem: str, number: int, seed: SeedMaps, field: NoiseField
) -> dict[str, Any]:
    from analysis.report.plots import as_png, leakage_figure

    prefix, geometry = f"{stem}_seed-{number}", field.geometry
    for kind, induced in seed.induced.items():
        name = f"{prefix}_stat-{kind}_desc-"
        _write_result(folder, f"{name}induced_corr", induced, f"{kind}_standard_error", geometry)
        if seed.observed is not None:
            write_map(folder / f"{name}observed_corr.nii.gz", seed.observed[kind].values, geometry)
    (folder / f"{prefix}.png").write_bytes(as_png(seed.plot()))
    description: dict[str, Any] = {
        "number": number,
        "voxel": list(seed.voxel),
        "mm": seed.mm and list(seed.mm),
        "in_object": bool(field.mask[seed.voxel[::-1]]),
        "obtained": {kind: each.attrs["obtained"] for kind, each in seed.induced.items()},
    }
    if seed.leakage is not None and field.signal_path is not None:
        change, index = seed.leakage.values, seed.voxel[::-1]
        write_map(folder / f"{prefix}_desc-leakage.nii.gz", change, geometry)
        (folder / f"{prefix}_desc-leakage.png").write_bytes(
            as_png(leakage_figure(change, field, index))
        )
        description["leakage"] = field.signal_path.figures(change, field.mask, index)
        description["obtained"]["leakage"] = field.signal_path.obtained
    if (tests := seed.connectivity) is not None:
        for name, label in _TEST_MAPS.items():
            write_map(
                folder / f"{prefix}_stat-{label}_connectivity.nii.gz", tests[name].values, geometry
            )
        description["connectivity"] = counts(tests)
    write_json(folder / f"{prefix}.json", {"format_version": SEED_FORMAT_VERSION, **description})
    return description


def _write_result(
    folder: Path, name: str, result: xr.DataArray, error: str, geometry: Geometry
) -> None:
    write_map(folder / f"{name}.nii.gz", result.values, geometry)
    if error in result.coords:
        write_map(folder / f"{name}_se.nii.gz", result[error].values, geometry)
