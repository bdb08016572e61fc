"""The test of a finished series for aliasing at the offsets of its protocol."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from ammust.arrays import Array
from analysis.files.tables import listed
from analysis.noise.estimation.search import Alias
from analysis.regions.placement import Regions
from analysis.sources.images import alias_pairs
from analysis.sources.images.cleaned import ColumnCleaner
from analysis.sources.images.correlogram import Correlogram
from analysis.sources.images.detection import detect, lags_needed
from analysis.sources.images.protocol import ImageProtocol, Offset
from analysis.sources.images.residuals import Residuals
from analysis.timeseries.cleaning import VANISHED, Cleaning
from analysis.timeseries.columns import Columns
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.image_series import ImageSeries

_OBTAINED = {"obtained": "estimated"}


class AliasTest:
    """An estimate from the data, which knows nothing of the coils or of the method.

    `alias_correlation` has each voxel's strongest correlation with one of its aliases, over the
    file's (k, j, i). `pairs` is None without regions, and otherwise runs over (region_a,
    region_b).
    """

    def __init__(
        self,
        image: ImageFile,
        series: ImageSeries,
        columns: Columns,
        mask: Array,
        protocol: ImageProtocol,
        cleaning: Cleaning,
        regions: Regions | None,
        searched: Sequence[Alias],
    ) -> None:
        """`columns` are overwritten. `searched` offsets are flagged where the protocol has none."""
        self.image, self.protocol, self.regions, self.cleaning = image, protocol, regions, cleaning
        self.warnings: list[str] = []
        weights = sparse.csr_array((0, image.space.size))
        if regions is not None:
            voxels = columns.turned(np.arange(image.space.size).reshape(image.space.shape))
            weights = regions.weights[:, voxels.ravel()]
        cleaner = ColumnCleaner(columns, series, columns.turned(mask), cleaning, weights)
        residuals = Residuals(
            columns, columns.turned(mask), columns.turned(series.intensity), cleaner
        )
        self.correlogram = Correlogram(protocol.rows, lags_needed(protocol))
        for index in np.flatnonzero(residuals.mask.any(axis=(1, 2))).tolist():
            self.correlogram.add(residuals.column(index))
        self.findings = detect(self.correlogram, protocol)
        offsets = [offset for finding in self.findings for offset in finding.offsets]
        if not any(each.found for each in self.findings):
            offsets += [
                Offset(each.slices, rows if each.slices else abs(rows))
                for each in searched
                for rows in (each.rows % protocol.rows, each.rows % protocol.rows - protocol.rows)
            ]
        pairs = alias_pairs.alias_pairs(columns.shape[1:], offsets)
        correlations = alias_pairs.correlations_at(residuals, pairs)
        self.components, self.mask = residuals.components, columns.as_in_file(residuals.mask)
        self.alias_correlation = xr.DataArray(
            columns.as_in_file(alias_pairs.strongest(correlations, pairs, columns.shape)),
            dims=("k", "j", "i"),
            name="estimated_alias_correlation",
            attrs={**_OBTAINED, **image.geometry.attrs},
        )
        self.pairs = None
        if regions is not None:
            overlaps = alias_pairs.region_overlaps(weights, correlations, pairs)
            self.pairs = self._region_pairs(np.array(regions.names), cleaner, overlaps)

    def _region_pairs(
        self, names: Array, cleaner: ColumnCleaner, overlaps: dict[str, Array]
    ) -> xr.Dataset:
        courses = cleaner.region_courses
        varies = courses.std(axis=1) > VANISHED * cleaner.region_intensity
        if not varies.all():
            constant = listed(names[~varies].tolist())
            self.warnings.append(f"These regions are constant, and are left out: {constant}.")
        courses = courses[varies] / np.linalg.norm(courses[varies], axis=1, keepdims=True)
        values = {"observed": courses @ courses.T}
        values |= {name: each[np.ix_(varies, varies)] for name, each in overlaps.items()}
        dims = ("region_a", "region_b")
        return xr.Dataset(
            {name: (dims, each) for name, each in values.items()},
            dict.fromkeys(dims, names[varies]),
            _OBTAINED,
        )
