"""The audit of a finished series."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike
from scipy import sparse

from ammust import InputError
from ammust.arrays import Array
from analysis.api.auditing import Audit
from analysis.audits.plan import Plan, regions_of
from analysis.preprocessing.steps import SpatialSteps, spatial_steps
from analysis.regions.placement import Regions
from analysis.settings.audit import Settings
from analysis.settings.declaring import values_of
from analysis.sources.images.protocol import ImageProtocol, read_protocol
from analysis.sources.images.scanner_space import check_scanner_space
from analysis.sources.images.source import ImageSource
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.image_series import ImageSeries
from analysis.timeseries.pipeline import Pipeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ImageAudit(Audit):
    """The audit of a NIfTI series, with its noise estimated from the images. Made by `audit_image`.

    Beyond what every `Audit` has, `alias_correlation` holds each voxel's strongest correlation with
    one of its aliases, over the file's (k, j, i). `pairs` says which pairs of regions were aliased
    together, over (region_a, region_b); it is None without regions.
    """

    def __init__(
        self,
        image: ImageFile,
        protocol: ImageProtocol,
        pipeline: Pipeline,
        regions: Regions | None,
        repetition_time: float | None = None,
        progress: Callable[[int], None] | None = None,
        steps: SpatialSteps | None = None,
    ) -> None:
        steps = steps or SpatialSteps()
        if repetition_time is not None and not 0 < repetition_time < math.inf:
            raise InputError(f"The repetition time must be above 0 s, not {repetition_time}.")
        timing = image.frames, repetition_time or image.repetition_time, protocol.slice_times

        def cleaning_for(series: ImageSeries) -> Cleaning:
            cleaning = Plan.for_run(pipeline, regions, steps, timing, series.empty).cleaning
            assert cleaning is not None
            return cleaning

        source = ImageSource(image, protocol, cleaning_for, steps.settings.noise, progress)
        self._test = test = source.test_stated_offsets(None if steps.target else regions)
        if regions and not steps.target and not source.series.usable.all():
            usable = sparse.csr_array(regions.weights * source.series.usable.ravel())
            regions = replace(regions, weights=usable)
        super().__init__(
            source, Plan.for_run(pipeline, regions, steps, timing, source.series.empty)
        )
        self.image, self.protocol, self.regions = image, source.protocol, regions
        self.cleaning, self.warnings, self.findings = (
            test.cleaning,
            list(dict.fromkeys(source.warnings + test.warnings)),
            test.findings,
        )
        self.correlogram, self.components = test.correlogram, test.components
        self.alias_correlation, self.pairs = test.alias_correlation, test.pairs

    @property
    def mask(self) -> Array:  # type: ignore[override]
        """The object, as a plain array over the file's (k, j, i)."""
        return self._test.mask

    def plot(self) -> "Figure":
        """Draw the correlation of voxels against their offset.

        Returns
        -------
        matplotlib.figure.Figure
            With the aliases' offsets marked.
        """
        from analysis.sources.images.figures import offset_figure

        return offset_figure(self._test)


def image_inputs(
    path: Path, settings: Settings, acceleration: float | None
) -> tuple[tuple[ImageFile, ImageProtocol, Pipeline, Regions | None], SpatialSteps]:
    check_scanner_space(image := ImageFile(path))
    protocol = read_protocol(
        image, acceleration, settings.phase_encoding, settings.multiband, settings.caipi_shift
    )
    about = image.space, image.geometry, image.frames, image.sidecar
    steps = spatial_steps(image.name, settings, *about, is_raw=False)
    regions = regions_of(steps, image.space, image.geometry)
    return (image, protocol, Pipeline(**values_of(Pipeline, settings)), regions), steps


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
    **options: Any,
) -> ImageAudit:
    """Audit a NIfTI series on the scanner's grid, with its noise estimated from the images.

    The aliases are found from the data. The protocol, given here or in the BIDS sidecar, is a hint.

    Parameters
    ----------
    path : str or Path
        The series, before any resampling.
    acceleration : float, optional
        The in-plane acceleration, R.
    phase_encoding : str, optional
        Its axis, such as "j" or "AP". It is needed where neither sidecar nor header gives it.
    multiband : int, optional
        Slices excited together.
    caipi_shift : float or str, optional
        From band to band, as a share of the field of view.
    repetition_time : float, optional
        Seconds between frames.
    atlas : str, Path or nibabel image, optional
        A label image. Each label but 0 is a region.
    atlas_names : str or Path, optional
        A table of the labels' names.
    spheres : str, Path, mapping or array_like of shape (region, 3), optional
        Centres of spherical regions in RAS mm: a table, names mapped to points, or points.
    radius : float, optional
        The spheres' radius in mm.
    pipeline : Pipeline, optional
        How the time series are cleaned before the tests. By default only the mean is removed.
    **options
        Fields of `Settings`, such as `fmriprep` or `remove_slice_signal`.

    Returns
    -------
    ImageAudit
        Its `save` writes the files and the report.

    Examples
    --------
    >>> import analysis, recon
    >>> truth = recon.simulate("run.h5")
    >>> report = analysis.audit_run("run.h5").save("images")
    >>> audit = analysis.audit_image("images/run_part-mag_bold.nii.gz")
    >>> audit.thermal_std.attrs["obtained"]
    'estimated'
    """
    settings = Settings(
        atlas=atlas, atlas_names=atlas_names, spheres=spheres, radius=radius, tr=repetition_time,
        phase_encoding=phase_encoding, multiband=multiband,
    ).changed(caipi_shift=caipi_shift, accelerate=acceleration)  # fmt: skip
    settings = settings.changed(pipeline=pipeline, **options)
    inputs, steps = image_inputs(Path(path), settings, acceleration)
    return ImageAudit(*inputs, repetition_time, None, steps)
