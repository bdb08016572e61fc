"""Seed maps that also test each voxel's connection."""

from functools import cached_property

import xarray as xr

from analysis import seeds
from analysis.connectivity.seed_voxels import VoxelCourses
from analysis.seeds import NoiseField, Voxel


class SeedMaps(seeds.SeedMaps):
    """The correlations of one voxel with all others. Made by `Audit.seed`."""

    def __init__(self, field: NoiseField, voxel: Voxel, courses: VoxelCourses | None) -> None:
        super().__init__(field, voxel)
        self._courses = courses

    @cached_property
    def connectivity(self) -> xr.Dataset | None:
        """The columns of the connectivity table as maps, after the audit's pipeline.

        None where the run is too short to test, or the scale of its noise is unknown.
        """
        return self._courses.judge(self.voxel[::-1]) if self._courses else None
