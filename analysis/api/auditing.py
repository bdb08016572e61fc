"""The audit: what a reconstruction does to the noise of a scan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from ammust import InputError, LinearisedMagnitude, Operator, PerFrame
from ammust.lazy import xr
from ammust.threads import spare_thread
from analysis.api.activation import Activation
from analysis.api.seeds import SeedMaps, SeedTests, seed_voxel
from analysis.audits.seed_maps import Voxel
from analysis.noise.maps import typical_seed
from analysis.noise.model import NoiseModel
from analysis.noise.noisy_series import NoisySeries
from analysis.output import names, outputs
from analysis.output.null_series import with_stated, write_null
from analysis.output.staging import staged
from analysis.settings import groups
from analysis.settings.audit import Settings
from analysis.settings.declaring import declared
from analysis.sources.raw.inputs import inputs_of_model
from analysis.sources.raw.source import RawSource
from analysis.sources.source import Source
from analysis.timeseries.pipeline import Pipeline
from analysis.workflow.audit import run_audit
from analysis.workflow.plan import Plan, plan_audit
from analysis.workflow.results import Results
from analysis.workflow.summary import summarise
from recon import Model, Scan

_AFTER_THE_RECONSTRUCTION = declared(
    groups.RegionSettings,
    groups.PipelineSettings,
    groups.SliceSignalSettings,
    groups.PreprocessingSettings,
    groups.TaskSettings,
)


class Audit:
    """The maps and tests of one run. Maps have the dimensions (slice, y, x).

    `audit_run` and `audit` make it, and supply both arguments.

    Parameters
    ----------
    run : Source
        The input, which gives a series and its noise.
    plan : Plan, optional
        What to do with it; by default what `Settings()` asks for.
    """

    def __init__(self, run: Source, plan: Plan | None = None) -> None:
        self._results = run_audit(run, plan or plan_audit(run.header, Settings()))

    @classmethod
    def _of(cls, results: Results) -> Self:
        audit = cls.__new__(cls)
        audit._results = results
        return audit

    @property
    def _noisy(self) -> NoisySeries:
        if not self.has_noise:
            raise InputError("This audit has no noise figures. Its summary's warnings say why.")
        return self._results.run.noisy

    @cached_property
    def _seeds(self) -> dict[Voxel, SeedMaps]:
        return {}

    @cached_property
    def _seed_tests(self) -> SeedTests | None:
        voxels = self._results.voxels
        return SeedTests(lambda: voxels) if voxels and self._results.is_corrected else None

    @property
    def has_noise(self) -> bool:
        """False where the noise of a series could not be estimated, and nothing is corrected."""
        return self._results.run.noisy.has_noise

    @property
    def settings(self) -> Settings:
        """What was asked for."""
        return self._results.plan.settings

    @property
    def operator(self) -> Operator | None:
        """The reconstruction of one frame; of the first, if the sampled lines change.

        None for a NIfTI series or a black box, whose `chain` starts at the magnitudes.
        """
        return self._results.run.operator

    @property
    def noise(self) -> NoiseModel:
        """The thermal noise of the magnitudes on the scanner's grid, before any other step."""
        return self._noisy.noise

    @property
    def chain(self) -> Operator | None:
        """Every step from k-space, or from finished images, to the regions' time series.

        From the magnitudes on, this very value ran on the series and carried the noise. The series
        takes the true magnitude where this has `LinearisedMagnitude`.
        """
        regional = self._results.regional
        later = regional[0].series.chain if regional else None
        if self.operator is None:
            return later
        frames = PerFrame(self.operator, self._results.run.series.frames)
        magnitudes = LinearisedMagnitude(frames.output_space, self._noisy.mean) @ frames
        return magnitudes if later is None else later @ magnitudes

    @property
    def mean(self) -> xr.DataArray:
        """The complex mean of the series."""
        return self._noisy.image(self._noisy.mean, "mean")

    @property
    def mask(self) -> xr.DataArray:
        """The object."""
        return self._noisy.image(self._noisy.mask, "mask")

    @property
    def thermal_std(self) -> xr.DataArray:
        """The predicted standard deviation over time of the magnitude."""
        return self._noisy.thermal_std

    @property
    def gfactor(self) -> xr.DataArray | None:
        """None where there are no sensitivities for an unaccelerated reference."""
        return self._results.run.gfactor

    @property
    def strongest(self) -> xr.DataArray | None:
        """The largest modulus of each voxel's complex correlation with a distant voxel."""
        return self._noisy.strongest

    @property
    def thermal_share(self) -> xr.DataArray | None:
        """Predicted thermal over observed variance, after the pipeline. None for a short run."""
        return self._seed_tests.statistics.thermal_share if self._seed_tests else None

    @property
    def time_series(self) -> xr.DataArray | None:
        """The regions' cleaned time series, as (time, region); None if no regions were given."""
        if not self._results.regional:
            return None
        series = self._results.regional[0].series
        coords = {"time": series.frames, "region": list(series.regions.names)}
        return xr.DataArray(series.time_series, coords, ("time", "region"))

    @property
    def activation(self) -> Activation | None:
        """The maps and clusters of a task; None if no contrast was asked for."""
        return Activation(self._results.task) if self._results.task else None

    @property
    def connectivity(self) -> xr.Dataset | None:
        """Each pair of regions, over (region_a, region_b), or None if no regions were given.

        `observed` less `induced` is `corrected`, which `p` and `q` test.
        """
        regional = self._results.regional
        if not regional or regional[0].tests is None:
            return None
        return regional[0].tests_as_asked(self.settings)

    @property
    def atlases(self) -> dict[str, xr.Dataset]:
        """The `connectivity` of each of several atlases, by its name."""
        return {
            label: each.tests_as_asked(self.settings)
            for each in self._results.regional
            if (label := each.series.regions.label) and each.tests is not None
        }

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The finding, figures, settings, assumptions and warnings, as plain values."""
        return summarise(self._results)

    def seed(
        self, voxel: Sequence[int] | None = None, *, mm: Sequence[float] | None = None
    ) -> SeedMaps:
        """The maps of one seed; by default, a voxel with a typical alias. `save` writes each seed
        that was asked for.

        Parameters
        ----------
        voxel : sequence of 3 int, optional
            NIfTI indices (i, j, k), from 0.
        mm : sequence of 3 float, optional
            RAS coordinates in mm, in the regions' space, in place of `voxel`.

        Returns
        -------
        SeedMaps
            Its induced, observed and corrected correlations.
        """
        noisy = self._noisy
        if voxel is None and mm is None:
            voxel = typical_seed(noisy.partners, noisy.mask)[::-1]
        target = self._results.plan.spatial.target
        to_run = target.to_run if target else None
        located = seed_voxel(noisy, self._results.target, voxel, mm, to_run)
        return self._seeds.setdefault(located, SeedMaps(noisy, located, self._seed_tests))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the series, maps, tables, summary and report: all of them or none.

        Parameters
        ----------
        folder : str or Path
            Where to write. It is made if necessary.
        overwrite : bool
            Replace earlier results. Otherwise they raise `InputError`.

        Returns
        -------
        Path
            The report.
        """
        with spare_thread() as meanwhile:
            if tests := self._seed_tests:
                meanwhile(lambda: tests.statistics)
            # Imported here so that an audit in memory does not wait for Matplotlib.
            from analysis.api.saving import write_audit

            summary = dict(self.summary)
        header = self._results.plan.header
        stem = names.stem_of(header.name)
        seeds = list(self._seeds.values())
        if self.has_noise and not seeds:
            seeds = [self.seed()]
        with staged(Path(folder), names.owned_by(stem, header.is_raw), overwrite) as stage:
            write_audit(stage, self._results, summary, seeds, self._seed_tests)
        return Path(folder) / outputs.REPORT.name(stem)

    def save_null(
        self, path: str | Path, *, frames: int | None = None, seed: int = 0, overwrite: bool = False
    ) -> Path:
        """Write the mean image plus thermal noise alone, with a sidecar.

        Whatever connects in it after another pipeline is an artefact.

        Parameters
        ----------
        path : str or Path
            A name that ends in .nii.gz.
        frames : int, optional
            By default as many as the run has.
        seed : int
            Of the random numbers.
        overwrite : bool
            Whether to replace earlier files.

        Returns
        -------
        Path
            That of the series.
        """
        header = self._results.plan.header
        fields = {"RepetitionTime": header.repetition_time, **header.fields}
        fields = with_stated(fields, header.stated)
        return write_null(Path(path), self._noisy, fields, frames or header.frames, seed, overwrite)

    def __repr__(self) -> str:
        warnings = [f"Warning: {each}" for each in self.summary["warnings"]]
        return "\n".join([self.summary["finding"], *warnings])


def audit(
    scan: Scan,
    model: Model,
    *,
    atlas: str | Path | SpatialImage | None = None,
    atlas_names: str | Path | None = None,
    spheres: str | Path | Mapping[str, ArrayLike] | ArrayLike | None = None,
    radius: float | None = None,
    pipeline: Pipeline | None = None,
    fwhm: float = 0.0,
    in_plane: bool = False,
    preserve: str = "mean",
    replicas: int = 200,
    sampled: bool = False,
    before: Any = None,
    after: Any = None,
    leakage: str = "auto",
    **options: Any,
) -> Audit:
    """Reconstruct a scan, propagate its noise exactly, and test the connections between regions.

    Parameters
    ----------
    scan : Scan
        The raw data, from `recon.read`.
    model : Model
        A fitted method, such as `recon.Sense().fit(scan)`.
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
    fwhm : float
        Gaussian smoothing of the complex images, in mm.
    in_plane : bool
        Smooth within slices only, and not in 3D.
    preserve : {"mean", "variance"}
        What that smoothing keeps.
    replicas : int
        Pseudo-replicas that check a nonlinear method's linearisation, and give the maps where it
        fails.
    sampled : bool
        Take the maps from the replicas, whatever the method.
    before, after : Operator, callable or array_like, optional
        Steps of your own on the zero-filled k-space (slice, coil, ky, kx) and on the complex image
        (slice, y, x): an operator, a function that builds one for a `Space`, weights, or a function
        of one frame. They may change the grid.
    leakage : {"auto", "measured"}
        Measure leakage by changing the object, in the real coil images where there are some.
    **options
        Fields of `Settings` for regions, cleaning and motion, such as `realign=True`.

    Returns
    -------
    Audit
        Its `save` writes the files and the report.

    Examples
    --------
    >>> import analysis, recon
    >>> truth = recon.simulate("run.h5")
    >>> scan = recon.read("run.h5")
    >>> spheres = {"front": (0, 40, 0), "back": (0, -40, 0)}
    >>> audit = analysis.audit(scan, recon.Sense().fit(scan), spheres=spheres, radius=8)
    >>> audit.connectivity.corrected.shape
    (2, 2)
    """
    for name in options.keys() - _AFTER_THE_RECONSTRUCTION.keys():
        raise InputError(f"`audit` takes no `{name}`. To read and fit as well, use `audit_run`.")
    settings = Settings(
        atlas=atlas,
        atlas_names=atlas_names,
        spheres=spheres,
        radius=radius,
        fwhm=fwhm,
        in_plane=in_plane,
        preserve=preserve,
        replicas=replicas,
        sampled=sampled,
        before=before,
        after=after,
        leakage=leakage,
    ).changed(pipeline=pipeline, method=model.method.name, **options)
    with suppress(InputError):
        # A method's own settings are recorded too, unless one of them is an array.
        settings = settings.changed(method=model.method)
    source = RawSource(inputs_of_model(scan, model, settings), settings)
    return Audit._of(run_audit(source, plan_audit(source.header, settings)))
