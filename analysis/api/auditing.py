"""The audit: what a reconstruction does to the noise of a scan."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from ammust import Composition, InputError, LinearisedMagnitude, Operator, PerFrame
from analysis.api.seeds import SeedMaps
from analysis.audits.effect_size import effect_size
from analysis.audits.findings import with_connections
from analysis.audits.plan import Plan
from analysis.audits.prepared_run import PreparedRun
from analysis.audits.region_pairs import RegionSeries, judge_regions
from analysis.audits.seed_maps import Voxel, locate_seed
from analysis.audits.seed_voxels import SeedTests
from analysis.audits.slice_signal import SliceSignal
from analysis.noise.maps import typical_seed
from analysis.noise.noisy_series import NoisySeries
from analysis.noise.pseudo_replicas import ReplicaPlan
from analysis.output.staging import staged
from analysis.preprocessing.steps import affine_of, spatial_steps
from analysis.settings.audit import Settings
from analysis.settings.declaring import declared
from analysis.settings.groups import (
    PipelineSettings,
    PreprocessingSettings,
    RegionSettings,
    SliceSignalSettings,
)
from analysis.sources.raw.propagation import PropagatedRun
from analysis.sources.raw.sidecars import acquisition_fields
from analysis.sources.raw.source import RawSource
from analysis.sources.source import Source
from analysis.timeseries.pipeline import Pipeline
from analysis.timeseries.reconstruction import Reconstruction
from analysis.timeseries.smoothing import Smoothing
from recon import Method, Model, Scan


class Audit:
    """The maps and tests of one run. Maps have the dimensions (slice, y, x). Made by `audit`."""

    def __init__(self, run: Source, plan: Plan | None = None) -> None:
        self._source, self._plan = run, plan or Plan()
        self._seeds: dict[Voxel, SeedMaps] = {}
        self._prepared = None
        if run.noisy and self._plan.cleaning:
            self._prepared = PreparedRun(run.noisy, run.series, self._plan)
            self._plan = self._prepared.plan
        self._cleaned = self._prepared.voxels if self._prepared else None
        self._tests = SeedTests(self._cleaned) if self._cleaned else None

    @property
    def _noisy(self) -> NoisySeries:
        if self._source.noisy is None:
            raise InputError("This audit has no noise figures. Its summary's warnings say why.")
        return self._source.noisy

    @property
    def has_noise(self) -> bool:
        """False where the noise of a series could not be estimated, and nothing is corrected."""
        return self._source.noisy is not None

    @property
    def settings(self) -> Settings:
        """What was asked for."""
        return self._plan.settings

    @property
    def operator(self) -> Operator | None:
        """The reconstruction of one frame; of the first, if the sampled lines change."""
        return self._source.operator

    @property
    def chain(self) -> Operator | None:
        """Every step from k-space, or from finished images, to the regions' time series.

        The series itself takes the true magnitude where this has `LinearisedMagnitude`.
        """
        steps: list[Operator] = (
            self._prepared.chain(self._regions.chain) if self._prepared and self._regions else []
        )
        if (frame := self.operator) is not None:
            series = PerFrame(frame, self._source.series.frames)
            steps[:0] = series, LinearisedMagnitude(series.output_space, self._noisy.mean)
        return Composition(steps) if steps else None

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
        return self._source.gfactor

    @property
    def strongest(self) -> xr.DataArray | None:
        """The largest modulus of each voxel's complex correlation with a distant voxel."""
        return self._noisy.strongest

    @property
    def thermal_share(self) -> xr.DataArray | None:
        """Predicted thermal over observed variance, after the pipeline. None for a short run."""
        return self._tests.thermal_share if self._tests else None

    @cached_property
    def _regions(self) -> RegionSeries | None:
        regions = self._plan.regions
        return (
            RegionSeries(self._prepared.for_regions, regions)
            if self._prepared and regions
            else None
        )

    @property
    def time_series(self) -> xr.DataArray | None:
        """The regions' cleaned time series, as (time, region); None if no regions were given."""
        if (regions := self._regions) is None:
            return None
        cleaning = self._plan.cleaning
        assert cleaning is not None
        coords = {"time": cleaning.used, "region": regions.names}
        return xr.DataArray(np.delete(regions.values, cleaning.gaps, 0), coords, ("time", "region"))

    @cached_property
    def connectivity(self) -> xr.Dataset | None:
        """Each pair of regions, over (region_a, region_b), or None if no regions were given.

        `observed` less `induced` is `corrected`, which `p` and `q` test.
        """
        prepared, remove = self._prepared, self.settings.remove_slice_signal
        if not (prepared and self._regions and prepared.own_weights is not None):
            return None
        slices = self._slices if self._slices and self._slices.is_present() else None
        own = prepared.voxels, prepared.own_weights
        return judge_regions(prepared.for_regions, self._regions, own, slices, remove)

    @cached_property
    def _slices(self) -> SliceSignal | None:
        distant = self._noisy.distant if self._cleaned else None
        return SliceSignal.of(self._cleaned, distant.groups) if self._cleaned and distant else None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The finding, figures, settings, assumptions and warnings, as plain values."""
        summary = self._source.summarise() | {
            "slice_signal": self._slices and self._slices.test(),
            "effect_size": self._cleaned
            and effect_size(self._cleaned, self.connectivity, self._voxel_ratio),
        }
        return with_connections(
            summary, self._prepared, self._plan, self._source.energies, self.connectivity
        )

    @property
    def _voxel_ratio(self) -> float:
        grids = (self._plan.steps.target or self._noisy).geometry, self._noisy.geometry
        one, other = (abs(np.linalg.det(affine_of(each))) for each in grids)
        return float(one / other)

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
        if (target := self._plan.steps.target) and mm is not None and np.shape(mm) == (3,):
            mm = target.to_run(np.array([mm], float))[0].tolist()
        located = locate_seed(noisy.space, noisy.geometry, voxel, mm)
        return self._seeds.setdefault(located, SeedMaps(noisy, located, self._tests))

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
        # Imported here so that an audit in memory does not wait for Matplotlib.
        from analysis.api.saving import Results

        source, summary = self._source, dict(self.summary)
        seeds = list(self._seeds.values()) or ([self.seed()] if source.noisy else [])
        results = Results(source, self._prepared, self._tests, self.connectivity, seeds)
        with staged(Path(folder), source.owned, overwrite) as stage:
            results.write(stage, summary)
        return Path(folder) / f"{source.stem}_report.html"

    def __repr__(self) -> str:
        warnings = [f"Warning: {each}" for each in self.summary["warnings"]]
        return "\n".join([self.summary["finding"], *warnings])


def raw_plan(scan: Scan, method: Method, settings: Settings) -> Plan:
    about = scan.image_space, scan.geometry, scan.frames, acquisition_fields(scan)
    return Plan.of(scan, method, spatial_steps(scan.name, settings, *about, is_raw=True))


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
        A label image. Each label but 0 is a region.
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
    for name in (
        options.keys()
        - declared(
            RegionSettings, PipelineSettings, SliceSignalSettings, PreprocessingSettings
        ).keys()
    ):
        raise InputError(f"`audit` takes no `{name}`. To read and fit as well, use `audit_run`.")
    settings = Settings(
        atlas=atlas, atlas_names=atlas_names, spheres=spheres, radius=radius, fwhm=fwhm,
        in_plane=in_plane, preserve=preserve, replicas=replicas, sampled=sampled,
    ).changed(pipeline=pipeline, method=model.method.name, **options)  # fmt: skip
    plan = raw_plan(scan, model.method, settings)
    reconstruction = Reconstruction(scan, model, Smoothing(fwhm, in_plane, preserve))
    return Audit(RawSource(PropagatedRun(reconstruction, ReplicaPlan(replicas, sampled))), plan)
