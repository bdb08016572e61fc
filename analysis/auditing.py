"""The audit: what a reconstruction does to the noise of a scan."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ammust import Operator, propagate
from ammust.arrays import Array, divide_or_zero
from ammust.statistics.moments import Mixture
from analysis import maps
from analysis.findings import audit_figures, audit_warnings, finding
from analysis.output.results import save_audit
from analysis.reconstruction import Progress, Reconstruction
from analysis.seeds import NoiseField, SeedMaps
from analysis.series import SpooledSeries
from analysis.smoothing import Smoothing
from recon import Model, Scan
from recon.sampling import Pattern


class Audit:
    """The maps of one reconstructed run, each with dimensions (slice, y, x). Made by `audit`."""

    def __init__(self, reconstruction: Reconstruction, progress: Progress | None = None) -> None:
        self._reconstruction = reconstruction
        scan, model = reconstruction.scan, reconstruction.model
        self._series = SpooledSeries(scan.image_space)
        unsmoothed = np.zeros(scan.image_space.shape, complex)
        for before, after in reconstruction.blocks(progress):
            unsmoothed += before.sum(axis=0, dtype=complex) / scan.frames
            self._series.append(after)
        self._unsmoothed_mean, mean = unsmoothed, self._series.mean
        self._frames_of = Counter(scan.patterns)
        self._parts = [
            propagate(self._linearised(pattern), model.noise.covariance, output_mean=mean)
            for pattern in self._frames_of
        ]
        moments = Mixture(self._parts, list(self._frames_of.values()))
        mask = maps.object_mask(mean, np.sqrt(moments.variance().values.clip(0) / scan.frames))
        self._field = NoiseField(moments, self._series, mean, mask, scan.geometry)
        self.seeds: list[SeedMaps] = []

    def _linearised(self, pattern: Pattern) -> Operator:
        scan, model = self._reconstruction.scan, self._reconstruction.model
        frame = scan.kspace(scan.patterns.index(pattern)).values
        return self._reconstruction.smoothed(model.linearise(pattern, frame))

    def _placed(self, result: xr.DataArray) -> xr.DataArray:
        return result.assign_attrs(self._field.geometry.attrs)

    def _image(self, values: Array, name: str, obtained: str) -> xr.DataArray:
        dims = self._field.moments.space.dims
        return self._placed(xr.DataArray(values, None, dims, name, {"obtained": obtained}))

    @property
    def operator(self) -> Operator:
        """The audited chain; that of the first frame, if the sampled lines change."""
        return self._parts[0].operator

    @property
    def mean(self) -> xr.DataArray:
        """The complex mean of the series."""
        return self._image(self._field.mean, "mean", "exact")

    @property
    def mask(self) -> xr.DataArray:
        return self._image(self._field.mask, "mask", "exact")

    @cached_property
    def thermal_std(self) -> xr.DataArray:
        """The predicted standard deviation over time of the magnitude."""
        return self._placed(maps.square_root(self._field.moments.variance("mag"), "thermal_std"))

    @cached_property
    def gfactor(self) -> xr.DataArray | None:
        """None for a method that has no unaccelerated form."""
        scan, model = self._reconstruction.scan, self._reconstruction.model
        variances: dict[Pattern, Array] = {}
        reference = np.zeros(scan.image_space.shape)
        for pattern, frames in self._frames_of.items():
            full = pattern.unaccelerated(scan.grid.rows)
            if full not in variances:
                if (operator := model.unaccelerated(pattern)) is None:
                    return None
                chain = self._reconstruction.smoothed(operator)
                variances[full] = propagate(chain, model.noise.covariance).variance().values
            reference += (
                variances[full] * len(full.lines) / len(pattern.lines) * frames / scan.frames
            )
        return self._placed(maps.g_factor(self._field.moments.variance(), reference))

    @cached_property
    def strongest(self) -> xr.DataArray:
        """The largest modulus of each voxel's complex correlation with a distant voxel."""
        variance = self._field.moments.variance()
        result = self._image(self._partners.modulus, "strongest", variance.attrs["obtained"])
        if "standard_error" in variance.coords:
            relative = divide_or_zero(variance.standard_error.values, variance.values)
            result = result.assign_coords(standard_error=(variance.dims, relative / np.sqrt(2)))
        return result

    @cached_property
    def _distance(self) -> int:
        """The rows from which a voxel counts as distant: beyond blur, and short of the alias."""
        scan, smoothing = self._reconstruction.scan, self._reconstruction.smoothing
        half_fold = scan.grid.rows / max(scan.acceleration, 2) / 2
        return max(2, math.ceil(max(half_fold, 2 * smoothing.widths(scan)["y"])))

    @cached_property
    def _partners(self) -> maps.Partners:
        field = self._field
        return maps.strongest_partners(field.moments, field.mean, field.mask, self._distance)

    def seed(
        self, voxel: Sequence[int] | None = None, *, mm: Sequence[float] | None = None
    ) -> SeedMaps:
        """The maps of a seed at NIfTI indices or RAS mm; by default, a central voxel with an alias.

        `save` writes every seed that has been asked for.
        """
        if voxel is None and mm is None:
            voxel = maps.typical_seed(self._partners, self._field.mask)[::-1]
        result = self._field.seed(voxel, mm)
        for known in self.seeds:
            if known.voxel == result.voxel:
                return known
        self.seeds.append(result)
        return result

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The finding, figures, settings, assumptions and warnings, as plain values."""
        summary = self._reconstruction.summary()
        figures = audit_figures(self)
        summary["warnings"] += audit_warnings(self, figures)
        summary["assumptions"].append(
            "Thermal noise is Gaussian, steady, and independent between samples and frames."
        )
        results = {
            "gfactor": self.gfactor,
            "thermal_std": self.thermal_std,
            "strongest": self.strongest,
        }
        return {
            "finding": finding(summary["input"], figures),
            "figures": figures,
            "obtained": {
                name: each.attrs["obtained"] for name, each in results.items() if each is not None
            },
            "chain": [step.name for step in self.operator.steps],
            **summary,
        }

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the series, maps, model, summary and report. Returns the report's path."""
        return save_audit(self, Path(folder), overwrite)

    def __repr__(self) -> str:
        warnings = [f"Warning: {each}" for each in self.summary["warnings"]]
        return "\n".join([self.summary["finding"], *warnings])


def audit(
    scan: Scan, model: Model, *, fwhm: float = 0.0, in_plane: bool = False, preserve: str = "mean"
) -> Audit:
    """Reconstruct a scan, smooth it by `fwhm` mm, and propagate its noise through that chain.

    Smoothing is in 3D unless `in_plane`, and keeps the "mean" or the "variance".
    """
    return Audit(Reconstruction(scan, model, Smoothing(fwhm, in_plane, preserve)))
