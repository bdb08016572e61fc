"""The audit of a finished series."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike
from scipy import sparse

from ammust import InputError
from ammust.arrays import Array
from analysis.connectivity.cleaning import FEWEST_FRAMES, VANISHED
from analysis.connectivity.pipeline import Pipeline
from analysis.connectivity.plan import chosen_regions
from analysis.connectivity.regions import Regions
from analysis.images import alias_pairs
from analysis.images.cleaned import ColumnCleaner
from analysis.images.columns import spooled
from analysis.images.correlogram import Correlogram
from analysis.images.detection import detect, lags_needed
from analysis.images.protocol import Protocol, read_protocol
from analysis.images.residuals import Residuals
from analysis.images.scanner_space import check_scanner_space
from analysis.images.source import ImageFile
from analysis.images.summary import summarise
from analysis.tables import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OBTAINED = {"obtained": "estimated"}


class ImageAudit:
    """An estimate from the data, which knows nothing of the coils or of the method.

    `alias_correlation` has each voxel's strongest correlation with one of its aliases, over the
    file's (k, j, i). `pairs` is None without regions, and otherwise runs over (region_a,
    region_b). `summary` holds the tests and the verdict.
    """

    def __init__(
        self,
        image: ImageFile,
        protocol: Protocol,
        pipeline: Pipeline,
        regions: Regions | None,
        repetition_time: float | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> None:
        if repetition_time is not None and not 0 < repetition_time < math.inf:
            raise InputError(f"The repetition time must be above 0 s, not {repetition_time}.")
        if image.frames - pipeline.drop < FEWEST_FRAMES:
            raise InputError(
                f"An estimate from the images needs at least {FEWEST_FRAMES} frames, and "
                f"{image.name} leaves {max(image.frames - pipeline.drop, 0)}. Give the whole run."
            )
        self.image, self.protocol, self.regions = image, protocol, regions
        self.cleaning = pipeline.for_run(
            image.frames, repetition_time or image.repetition_time, protocol.slice_times
        )
        self.warnings: list[str] = []
        with spooled(image, protocol.order, progress) as columns:
            weights = sparse.csr_array((0, image.space.size))
            if regions is not None:
                voxels = columns.turned(np.arange(image.space.size).reshape(image.space.shape))
                weights = regions.weights[:, voxels.ravel()]
            cleaner = ColumnCleaner(columns, self.cleaning, weights)
            residuals = Residuals(columns, cleaner)
            self.correlogram = Correlogram(protocol.rows, lags_needed(protocol))
            for index in np.flatnonzero(residuals.mask.any(axis=(1, 2))).tolist():
                self.correlogram.add(residuals.column(index))
            self.findings = detect(self.correlogram, protocol)
            offsets = [offset for finding in self.findings for offset in finding.offsets]
            pairs = alias_pairs.alias_pairs(columns.shape[1:], offsets)
            correlations = alias_pairs.correlations_at(residuals, pairs)
        if broken := int((~columns.usable & (columns.intensity > 0)).sum()):
            self.warnings.append(f"{broken} voxels lack a value in some frame, and are left out.")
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

    @cached_property
    def summary(self) -> dict[str, Any]:
        return summarise(self)

    def plot(self) -> "Figure":
        """Correlation against offset, with the aliases' offsets marked."""
        from analysis.images.figures import offset_figure

        return offset_figure(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write STEM_aliasing-estimate*, and return the report's path."""
        from analysis.images.output import save_estimate

        return save_estimate(self, Path(folder), overwrite)

    def __repr__(self) -> str:
        return f"ImageAudit of {self.image.name}: {self.summary['finding']}"


def audit_image(
    path: str | Path,
    *,
    acceleration: float | None = None,
    phase_encoding: str | None = None,
    multiband: int | None = None,
    caipi_shift: float | str | None = None,
    repetition_time: float | None = None,
    atlas: str | Path | SpatialImage | None = None,
    atlas_names: str | Path | None = None,
    spheres: str | Path | Mapping[str, ArrayLike] | ArrayLike | None = None,
    radius: float | None = None,
    pipeline: Pipeline | None = None,
) -> ImageAudit:
    """Estimate from a NIfTI series in scanner space whether its aliased voxels are correlated.

    What is not given comes from the BIDS sidecar. An acceleration or a CAIPI shift that is not
    there either is searched for. Regions and `pipeline` are those of `audit`.
    """
    image = ImageFile(Path(path))
    check_scanner_space(image)
    protocol = read_protocol(image, acceleration, phase_encoding, multiband, caipi_shift)
    regions = chosen_regions(atlas, atlas_names, spheres, radius, image.space, image.geometry)
    return ImageAudit(image, protocol, pipeline or Pipeline(), regions, repetition_time)
