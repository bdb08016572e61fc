"""The audit: what a reconstruction does to the noise of a scan."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from ammust import Operator
from analysis.connectivity.findings import with_connections
from analysis.connectivity.pipeline import Pipeline
from analysis.connectivity.plan import Plan, chosen_regions
from analysis.connectivity.region_pairs import judge_regions
from analysis.connectivity.run_courses import RunCourses
from analysis.connectivity.seed_voxels import VoxelCourses
from analysis.connectivity.seeds import SeedMaps
from analysis.findings import summarise
from analysis.maps import typical_seed
from analysis.output.results import save_audit
from analysis.pseudo_replicas import ReplicaPlan
from analysis.reconstruction import Reconstruction
from analysis.run_noise import RunNoise
from analysis.seeds import Voxel
from analysis.smoothing import Smoothing
from recon import Model, Scan


class Audit:
    """The maps of one reconstructed run, each with dimensions (slice, y, x). Made by `audit`."""

    def __init__(self, run: RunNoise, plan: Plan | None = None) -> None:
        self._run, self._plan = run, plan or Plan()
        self._seeds: dict[Voxel, SeedMaps] = {}
        cleaning = self._plan.cleaning
        self._courses = (
            RunCourses(run.field, cleaning, run.model.noise.samples) if cleaning else None
        )
        self._voxels = VoxelCourses(self._courses) if self._courses else None

    @property
    def operator(self) -> Operator:
        """The audited chain; that of the first frame, if the sampled lines change."""
        return self._run.chains[0]

    @property
    def mean(self) -> xr.DataArray:
        """The complex mean of the series."""
        return self._run.image(self._run.field.mean, "mean")

    @property
    def mask(self) -> xr.DataArray:
        """The object."""
        return self._run.image(self._run.field.mask, "mask")

    @property
    def thermal_std(self) -> xr.DataArray:
        """The predicted standard deviation over time of the magnitude."""
        return self._run.thermal_std

    @property
    def gfactor(self) -> xr.DataArray | None:
        """None where there are no sensitivities for an unaccelerated reference."""
        return self._run.gfactor

    @property
    def strongest(self) -> xr.DataArray:
        """The largest modulus of each voxel's complex correlation with a distant voxel."""
        return self._run.strongest

    @property
    def thermal_share(self) -> xr.DataArray | None:
        """Predicted thermal over observed variance, after the pipeline. None for a short run."""
        return self._voxels.thermal_share if self._voxels else None

    @cached_property
    def connectivity(self) -> xr.Dataset | None:
        """Each pair of regions, over (region_a, region_b), or None if no regions were given.

        `observed` less `induced` is `corrected`, which `p` and `q` test.
        """
        if self._courses is None or self._plan.regions is None:
            return None
        return judge_regions(self._courses, self._plan.regions)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The finding, figures, settings, assumptions and warnings, as plain values."""
        return with_connections(
            summarise(self._run), self._courses, self._plan.regions, self.connectivity
        )

    def seed(
        self, voxel: Sequence[int] | None = None, *, mm: Sequence[float] | None = None
    ) -> SeedMaps:
        """The maps of a seed at NIfTI indices or RAS mm; by default, a voxel with a typical alias.

        `save` writes every seed that has been asked for.
        """
        if voxel is None and mm is None:
            voxel = typical_seed(self._run.partners, self._run.field.mask)[::-1]
        located = self._run.field.seed(voxel, mm).voxel
        return self._seeds.setdefault(located, SeedMaps(self._run.field, located, self._voxels))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the series, maps, model, summary and report. Returns the report's path."""
        seeds = list(self._seeds.values()) or [self.seed()]
        return save_audit(
            self._run, self.summary, seeds, self._voxels, self.connectivity, Path(folder), overwrite
        )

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
) -> Audit:
    """Reconstruct a scan, smooth it by `fwhm` mm, and propagate its noise through that chain.

    The connections between regions are tested after `pipeline`. Regions are the labels of an
    `atlas`, or `spheres` of `radius` mm: a table, or names mapped to RAS coordinates.

    Smoothing is in 3D unless `in_plane`, and keeps the "mean" or the "variance". `replicas`
    pseudo-replicas check a nonlinear method's linearisation, and give the maps where it fails or
    `sampled` is set.
    """
    regions = chosen_regions(atlas, atlas_names, spheres, radius, scan.image_space, scan.geometry)
    plan = Plan.of(scan, model.method, pipeline or Pipeline(), regions)
    return Audit(
        RunNoise(
            Reconstruction(scan, model, Smoothing(fwhm, in_plane, preserve)),
            ReplicaPlan(replicas, sampled),
        ),
        plan,
    )
