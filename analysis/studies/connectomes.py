"""One run's connections for one set of regions, as the group level reads them."""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.distance import squareform

from ammust.arrays import Array
from analysis.audits.pooling import RegionalCovariances
from analysis.files.tables import MISSING, read_table
from analysis.output.regional_file import read_measures, read_region_names, read_regional
from analysis.studies.inputs import Atlas
from analysis.studies.overview import Audited
from analysis.studies.record import ARRAYS, REGIONS, SUMMARY, TABLE
from recon.files.detection import reading


@dataclass(frozen=True, eq=False)
class Connectome:
    series: Audited
    atlas: Atlas
    path: Path

    @property
    def stem(self) -> str:
        """What begins the names of this atlas's files."""
        return self.path.name.rpartition("_")[0]

    @property
    def mark(self) -> object:
        """What changes with its values."""
        return self.series.record.outputs[self.path.name]

    @cached_property
    def all_names(self) -> tuple[str, ...]:
        return tuple(read_region_names(self.path)[0])

    def measures(self, names: Sequence[str]) -> dict[str, Array]:
        """Upper triangles over `all_names`."""
        return read_measures(self.path, names)

    def covariances(self) -> RegionalCovariances:
        return read_regional(self.path)


class TabledConnectome(Connectome):
    """Runs with a record of version 1 have only their tables, which list the regions with data."""

    @cached_property
    def all_names(self) -> tuple[str, ...]:
        return tuple(self._regions()["region"])

    def measures(self, names: Sequence[str]) -> dict[str, Array]:
        with reading(self.path):
            heading, _, rows = self.path.read_text("utf-8").partition("\n")
            columns = heading.split("\t")
            present = [name for name in names if name in columns]
            values = np.loadtxt(
                io.StringIO(rows.replace(f"\t{MISSING}", "\tnan")),
                delimiter="\t",
                quotechar='"',
                comments=None,
                usecols=[columns.index(name) for name in present],
                ndmin=2,
            )
        unknown = np.full(len(values), np.nan)
        return dict.fromkeys(names, unknown) | dict(zip(present, values.T, strict=True))

    def covariances(self) -> RegionalCovariances:
        regions = self._regions()
        deviations = np.array(regions["observed_std"], float)
        shares = np.array(regions["thermal_share"], float)
        measures = self.measures(["observed", "induced", "slice_signal"])
        if "remove_slice_signal" in self.series.record.settings:
            measures["induced"] = measures["induced"] + np.nan_to_num(measures["slice_signal"])
        scale = np.outer(deviations, deviations)
        summary = (self.series.folder / (self.series.stem + SUMMARY)).read_text("utf-8")
        return RegionalCovariances.of(
            self.all_names,
            (squareform(measures["observed"]) + np.eye(len(shares))) * scale,
            (squareform(measures["induced"]) + np.diag(shares)) * scale,
            json.loads(summary)["connectivity"]["degrees_of_freedom"],
        )

    def _regions(self) -> dict[str, tuple[str, ...]]:
        table = read_table(self.series.folder / (self.stem + REGIONS))
        return dict(zip(table.columns, zip(*table.rows, strict=True), strict=True))


def connectomes_of(series: Audited) -> list[Connectome]:
    found: list[Connectome] = []
    for atlas in series.record.atlases:
        stem = f"{series.stem}_atlas-{atlas.name}" if atlas.name else series.stem
        for ending, kind in (ARRAYS, Connectome), (TABLE, TabledConnectome):
            if stem + ending in series.record.outputs:
                found.append(kind(series, atlas, series.folder / (stem + ending)))
                break
    return found
