"""A series with its noise model, and the maps that follow from the two."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ammust import Space
from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from ammust.space import voxel_indices
from ammust.statistics.moments import Estimate
from analysis.noise.leakage import SignalPath
from analysis.noise.maps import square_root
from analysis.noise.model import NoiseModel, UnknownNoise
from analysis.noise.partners import Distant, Partners
from analysis.timeseries.series import Series
from recon.data.geometry import Geometry


@dataclass(frozen=True, eq=False)
class NoisySeries:
    """All that the tests and maps need. `mask` marks the object, and `empty` lists the frames
    without signal."""

    noise: NoiseModel
    series: Series
    mean: Array
    mask: Array
    geometry: Geometry
    signal_path: SignalPath | None = None
    distant: Distant | None = None
    empty: tuple[int, ...] = ()

    @cached_property
    def space(self) -> Space:
        return Space(dict(zip(("slice", "y", "x"), self.mask.shape, strict=True)))

    def image(
        self, values: Array, name: str | None, obtained: str = "exact", error: Array | None = None
    ) -> xr.DataArray:
        errors = {} if error is None else {"standard_error": (self.space.dims, error)}
        coords = {**voxel_indices(self.space), **errors}
        attrs = {"obtained": obtained, **self.geometry.attrs}
        return xr.DataArray(values, coords, self.space.dims, name, attrs)

    @cached_property
    def thermal_std(self) -> xr.DataArray:
        noise = self.noise
        variance = self.image(noise.variance, None, noise.obtained, noise.variance_error)
        return square_root(variance, "thermal_std")

    @cached_property
    def partners(self) -> Partners | None:
        return self.noise.partners(self.mean, self.mask, self.distant) if self.distant else None

    @cached_property
    def strongest(self) -> xr.DataArray | None:
        if self.partners is None:
            return None
        if self.noise.moments is None:
            return self.image(self.partners.modulus, "strongest", self.noise.obtained)
        variance, error = self.noise.moments.variance(), None
        if "standard_error" in variance.coords:
            error = divide_or_zero(variance.standard_error.values, variance.values) / np.sqrt(2)
        return self.image(self.partners.modulus, "strongest", variance.attrs["obtained"], error)

    @property
    def is_estimated(self) -> bool:
        return self.noise.obtained == "estimated"

    @property
    def has_noise(self) -> bool:
        return not isinstance(self.noise, UnknownNoise)

    def labelled(self, maps: dict[str, Estimate]) -> xr.Dataset:
        """One variable for each kind of seed map."""
        labels = tuple((kind, each.obtained) for kind, each in maps.items())
        if labels in self._layouts:
            # Building a Dataset takes longer than computing the maps, and copying one does not.
            values = {kind: each.values for kind, each in maps.items()}
            return self._layouts[labels].copy(deep=False, data=values)
        attrs, dims = self.geometry.attrs, self.space.dims
        # Each kind has its own standard error, if it has one, and a Dataset shares coordinates.
        errors = {
            f"{kind}_standard_error": (dims, each.standard_error)
            for kind, each in maps.items()
            if each.standard_error is not None
        }
        variables = {
            kind: (dims, each.values, {"obtained": each.obtained, **attrs})
            for kind, each in maps.items()
        }
        result = xr.Dataset(variables, {**voxel_indices(self.space), **errors}, attrs)
        if not errors:
            self._layouts[labels] = result.copy(deep=False)
        return result

    @cached_property
    def _layouts(self) -> dict[tuple[tuple[str, str], ...], xr.Dataset]:
        return {}
