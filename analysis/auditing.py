"""The audit: what a reconstruction does to the noise of a scan."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from ammust import Operator
from analysis.findings import summarise
from analysis.maps import typical_seed
from analysis.output.results import save_audit
from analysis.pseudo_replicas import ReplicaPlan
from analysis.reconstruction import Reconstruction
from analysis.run_noise import RunNoise
from analysis.seeds import SeedMaps, Voxel
from analysis.smoothing import Smoothing
from recon import Model, Scan


class Audit:
    """The maps of one reconstructed run, each with dimensions (slice, y, x). Made by `audit`."""

    def __init__(self, run: RunNoise) -> None:
        self._run = run
        self._seeds: dict[Voxel, SeedMaps] = {}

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

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The finding, figures, settings, assumptions and warnings, as plain values."""
        return summarise(self._run)

    def seed(
        self, voxel: Sequence[int] | None = None, *, mm: Sequence[float] | None = None
    ) -> SeedMaps:
        """The maps of a seed at NIfTI indices or RAS mm; by default, a voxel with a typical alias.

        `save` writes every seed that has been asked for.
        """
        if voxel is None and mm is None:
            voxel = typical_seed(self._run.partners, self._run.field.mask)[::-1]
        result = self._run.field.seed(voxel, mm)
        return self._seeds.setdefault(result.voxel, result)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the series, maps, model, summary and report. Returns the report's path."""
        seeds = list(self._seeds.values()) or [self.seed()]
        return save_audit(self._run, self.summary, seeds, Path(folder), overwrite)

    def __repr__(self) -> str:
        warnings = [f"Warning: {each}" for each in self.summary["warnings"]]
        return "\n".join([self.summary["finding"], *warnings])


def audit(
    scan: Scan,
    model: Model,
    *,
    fwhm: float = 0.0,
    in_plane: bool = False,
    preserve: str = "mean",
    replicas: int = 200,
    sampled: bool = False,
) -> Audit:
    """Reconstruct a scan, smooth it by `fwhm` mm, and propagate its noise through that chain.

    Smoothing is in 3D unless `in_plane`, and keeps the "mean" or the "variance". `replicas`
    pseudo-replicas check a nonlinear method's linearisation, and give the maps where it fails or
    `sampled` is set.
    """
    return Audit(
        RunNoise(
            Reconstruction(scan, model, Smoothing(fwhm, in_plane, preserve)),
            ReplicaPlan(replicas, sampled),
        )
    )
