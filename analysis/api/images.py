"""The audit of a finished series."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from ammust.arrays import Array
from ammust.lazy import xr
from analysis.aliasing.correlogram import Correlogram, correlogram_of
from analysis.aliasing.findings import Finding, findings_of
from analysis.aliasing.pairs import AliasPairs, alias_pairs
from analysis.aliasing.residuals import Residuals, residuals_of
from analysis.api.auditing import Audit
from analysis.preprocessing.steps import SpatialSteps
from analysis.regions.placement import Regions
from analysis.settings.audit import Settings
from analysis.sources.applicable import check_suited
from analysis.sources.images.protocol import ImageProtocol
from analysis.sources.images.source import ImageRun, ImageSource
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.pipeline import Pipeline
from analysis.workflow.audit import run_audit
from analysis.workflow.plan import Plan, plan_audit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ImageAudit(Audit):
    """The audit of a NIfTI series, with its noise estimated from the images.

    `audit_run` and `audit_image` make it, and supply the arguments.

    Parameters
    ----------
    image : ImageFile
        The series with its sidecars.
    protocol : ImageProtocol
        What is stated of its acquisition.
    pipeline : Pipeline
        How the time series are cleaned.
    regions : Regions or None
        On the series' grid, or on that to which `steps` lead.
    repetition_time : float, optional
        Seconds between frames, in place of the file's.
    progress : callable, optional
        Called with the number of frames of each block that has been read.
    steps : SpatialSteps, optional
        Realignment, transforms and smoothing; by default none.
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
        source = ImageSource(image, protocol, replace(steps.settings, tr=repetition_time))
        plan = Plan(source.header, steps, pipeline, () if regions is None else (regions,))
        self._results = run_audit(source, plan, progress)

    @property
    def _run(self) -> ImageRun:
        assert isinstance(self._results.run, ImageRun)
        return self._results.run

    @property
    def image(self) -> ImageFile:
        """The input."""
        return self._run.image

    @property
    def protocol(self) -> ImageProtocol:
        """What is stated of the acquisition, with the phase-encoding axis that was audited."""
        return self._run.protocol

    @property
    def regions(self) -> Regions | None:
        """The names and weights of the first set of regions."""
        return next(iter(self._results.plan.region_sets), None)

    @property
    def cleaning(self) -> Cleaning:
        """The pipeline, fitted to this run."""
        assert self._results.voxels is not None
        return self._results.voxels.cleaning

    @property
    def warnings(self) -> list[str]:
        """Those of the summary."""
        return list(self.summary["warnings"])

    @property
    def mask(self) -> Array:  # type: ignore[override]
        """The object, as a plain array over the file's (k, j, i)."""
        return self._run.noisy.mask

    @cached_property
    def findings(self) -> list[Finding]:
        """The aliases within slices and, for multiband, across them."""
        return findings_of(self._run)

    @property
    def alias_correlation(self) -> xr.DataArray:
        """Each voxel's strongest correlation with one of its aliases, over the file's (k, j, i)."""
        return self._alias_pairs.correlation

    @property
    def pairs(self) -> xr.Dataset | None:
        """Which regions were aliased together, over (region_a, region_b).

        None without regions on the series' own grid.
        """
        return self._alias_pairs.regions

    @cached_property
    def correlogram(self) -> Correlogram:
        """The squared correlation of the cleaned voxels at each offset. It rereads the series."""
        return correlogram_of(self._residuals, self.protocol)

    @property
    def components(self) -> int:
        """The number of shared time series that `correlogram` leaves out."""
        return self._residuals.components

    @cached_property
    def _alias_pairs(self) -> AliasPairs:
        series = self._results.regional[0].series if self._results.regional else None
        return alias_pairs(self._run, self.findings, self.cleaning, series)

    @cached_property
    def _residuals(self) -> Residuals:
        return residuals_of(self._run, self.cleaning)

    def plot(self) -> Figure:
        """Draw the correlation of voxels against their offset.

        Returns
        -------
        matplotlib.figure.Figure
            With the aliases' offsets marked.
        """
        from analysis.report.alias_figures import offset_figure

        return offset_figure(self.correlogram, self.protocol, self.findings)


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

    What is given here of the protocol is kept even against the data, with a warning. The BIDS
    sidecar is overruled where the data clearly prefer another protocol.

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
        A label image, in which each label but 0 is a region, or 4D maps. A list or a mapping of
        them gives several sets of regions.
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
    check_suited(settings, Path(path))
    source = ImageSource.open(Path(path), settings, acceleration)
    return ImageAudit._of(run_audit(source, plan_audit(source.header, settings)))
