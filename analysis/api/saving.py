"""Writing an audit's files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from ammust.threads import parallel_map, side_by_side
from analysis.api.seeds import SeedMaps, write_seed
from analysis.audits.prepared_run import PreparedRun
from analysis.audits.seed_voxels import SeedTests
from analysis.files.tables import write_table
from analysis.noise.noisy_series import NoisySeries
from analysis.output import names
from analysis.output.connectivity_files import write_connectivity, write_pipeline
from analysis.output.index_file import write_index
from analysis.output.json_files import write_json
from analysis.output.model_file import write_model
from analysis.output.nifti import write_map, write_result
from analysis.report.page import noise_sections, render_report
from analysis.report.viewer import make_viewer
from analysis.sources.source import Source


@dataclass(frozen=True, eq=False)
class Results:
    source: Source
    prepared: PreparedRun | None
    tests: SeedTests | None
    connectivity: xr.Dataset | None
    seeds: list[SeedMaps]

    def write(self, folder: Path, summary: dict[str, Any]) -> None:
        source, noisy = self.source, self.source.noisy
        if noisy is None:
            source.write(folder, summary)
            page = source.page(summary)
        else:
            # Matplotlib is not safe in several threads, so the first task draws every picture.
            page, viewer, maps = side_by_side(
                lambda: self._write_with_pictures(folder, summary, noisy),
                lambda: make_viewer(noisy, [each.voxel for each in self.seeds]),
                lambda: self._write_numbers(folder, noisy),
            )
            self._write_in_target(folder, maps)
            summary["seeds"] = page["seeds"]
            page = noise_sections(
                noisy, source.series, source.gfactor, self.connectivity, page | {"viewer": viewer}
            )
        (folder / f"{source.stem}_report.html").write_text(render_report(summary | page), "utf-8")
        write_json(folder / f"{source.stem}_summary.json", summary)
        write_index(folder, source.stem, summary["headline"])

    def _maps(self, noisy: NoisySeries) -> dict[str, xr.DataArray]:
        maps = {
            "mask": noisy.image(noisy.mask, "mask"),
            "gfactor": self.source.gfactor,
            "desc-thermal_std": noisy.thermal_std,
            "desc-strongest_corr": noisy.strongest,
            "desc-thermal_share": self.tests.thermal_share if self.tests else None,
        }
        if self.prepared:
            maps["desc-observed_std"] = noisy.image(self.source.series.magnitude_std, None)
        return {name: each for name, each in maps.items() if each is not None}

    def _write_with_pictures(
        self, folder: Path, summary: dict[str, Any], noisy: NoisySeries
    ) -> dict[str, Any]:
        """Returns the source's part of the page, with the seeds."""
        stem, described, pictures = self.source.stem, [], []
        self.source.write(folder, summary)
        for number, seed in enumerate(self.seeds, 1):
            described.append(write_seed(folder, stem, number, seed, noisy))
            paths = {
                end: folder / f"{stem}_seed-{number}{end}" for end in (".png", "_desc-leakage.png")
            }
            pictures.append(
                {end: path.read_bytes() for end, path in paths.items() if path.exists()}
            )
        return self.source.page(summary) | {"seeds": described, "seed_pictures": pictures}

    def _write_numbers(self, folder: Path, noisy: NoisySeries) -> dict[str, xr.DataArray]:
        """Returns the maps."""
        source, stem, maps = self.source, self.source.stem, self._maps(noisy)
        write_model(
            folder / f"{stem}_{names.MODEL}", noisy, source.sampled_noise, source.series_path
        )
        if prepared := self.prepared:
            write_pipeline(folder / f"{stem}_{names.PIPELINE}", prepared, source.noise_samples)
            if table := prepared.motion.table:
                write_table(
                    folder / f"{stem}_desc-motion_timeseries.tsv", table.columns, table.rows
                )
        for suffix, result in maps.items():
            write_result(folder, f"{stem}_{suffix}", result, "standard_error", noisy.geometry)
        if self.connectivity is not None:
            write_connectivity(folder, stem, self.connectivity)
        return maps

    def _write_in_target(self, folder: Path, maps: dict[str, xr.DataArray]) -> None:
        if not (self.prepared and (target := self.prepared.plan.steps.target)):
            return
        for number, seed in enumerate(self.seeds, 1):
            maps[f"seed-{number}_stat-mag_desc-induced_corr"] = seed.induced["mag"]
            if (tests := seed.connectivity) is not None:
                for name in ("observed", "corrected", "q"):
                    maps[f"seed-{number}_stat-{name}_connectivity"] = tests[name]
        views = self.prepared.views

        def write(suffix: str) -> None:
            # A q-value is not interpolated, and is 1 outside the image.
            result, is_q = maps[suffix], "stat-q" in suffix
            values = views.in_target(
                result.values - 1.0 * is_q, int(not (is_q or suffix == "mask"))
            )
            path = folder / f"{self.source.stem}_space-{target.name}_{suffix}.nii.gz"
            write_map(path, values + is_q, target.geometry, result.attrs["obtained"], "aligned")

        parallel_map(write, list(maps))
