"""Seed maps: the correlations that the chain induces, and those that the series shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ammust import InputError, Space
from ammust.arrays import Array, divide_or_zero
from ammust.statistics.moments import KINDS, Estimate, Moments
from analysis.leakage import SignalPath
from analysis.series import Series
from recon.data.geometry import Geometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Voxel = tuple[int, int, int]
FEWEST_FRAMES = 4


def locate_seed(
    space: Space, geometry: Geometry, voxel: Sequence[int] | None, mm: Sequence[float] | None
) -> Voxel:
    """The NIfTI indices (readout, phase, slice) of a seed given by indices or in RAS mm."""
    if (voxel is None) == (mm is None):
        raise InputError("Give a seed as either voxel=(i, j, k) or mm=(x, y, z).")
    shape, given = space.shape[::-1], np.asarray(voxel if mm is None else mm, float)
    text = ",".join(f"{value:g}" for value in given.ravel())
    if given.shape != (3,) or not np.isfinite(given).all() or (mm is None and (given % 1).any()):
        raise InputError(f"The seed {text} needs three {'whole ' * (mm is None)}numbers.")
    indices, affine = given, geometry.affine
    if mm is not None:
        if affine is None:
            raise InputError(
                "The data have no scanner geometry to place a seed in mm. Use --seed-voxel."
            )
        indices = np.rint(np.linalg.solve(affine, [*given, 1])[:3])
    if (indices < 0).any() or (indices >= shape).any():
        remedy = f"Give indices from 0,0,0 to {','.join(str(size - 1) for size in shape)}."
        if mm is not None and affine is not None:
            centre = (affine @ [*(np.array(shape) // 2), 1])[:3].round(1) + 0.0
            remedy = f"The image is centred on {','.join(f'{at:g}' for at in centre)} (RAS mm)."
        raise InputError(f"The seed {text} lies outside the image. {remedy}")
    return int(indices[0]), int(indices[1]), int(indices[2])


@dataclass(frozen=True, eq=False)
class NoiseField:
    """All that seed maps need: the propagated noise, the series, and where they lie."""

    moments: Moments
    series: Series
    mean: Array
    mask: Array
    geometry: Geometry
    signal_path: SignalPath | None

    def seed(self, voxel: Sequence[int] | None, mm: Sequence[float] | None) -> "SeedMaps":
        located = locate_seed(self.moments.space, self.geometry, voxel, mm)
        if not self.moments.has_noise(located[::-1]):
            raise InputError(
                f"The seed at voxel {','.join(map(str, located))} lies outside the sensitivity "
                "maps, where the image is zero. Choose a voxel in the object."
            )
        return SeedMaps(self, located)

    def labelled(self, maps: dict[str, Estimate]) -> xr.Dataset:
        """One variable for each kind of seed map."""
        labels = tuple((kind, each.obtained) for kind, each in maps.items())
        if labels in self._layouts:
            # Building a Dataset takes longer than computing the maps, and copying one does not.
            values = {kind: each.values for kind, each in maps.items()}
            return self._layouts[labels].copy(deep=False, data=values)
        attrs, dims = self.geometry.attrs, self.moments.space.dims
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
        result = xr.Dataset(variables, errors, attrs)
        if not errors:
            self._layouts[labels] = result.copy(deep=False)
        return result

    @cached_property
    def _layouts(self) -> dict[tuple[tuple[str, str], ...], xr.Dataset]:
        return {}


class SeedMaps:
    """The correlation of one voxel with all others, for each kind: rr, ii, ri, ir, mag, mag2."""

    def __init__(self, field: NoiseField, voxel: Voxel) -> None:
        self._field, self.voxel = field, voxel

    @property
    def mm(self) -> tuple[float, ...] | None:
        affine = self._field.geometry.affine
        return None if affine is None else tuple((affine @ [*self.voxel, 1])[:3].round(3).tolist())

    @cached_property
    def induced(self) -> xr.Dataset:
        """What thermal noise alone would show."""
        return self._field.labelled(self._field.moments.bare_correlations(self.voxel[::-1]))

    @cached_property
    def observed(self) -> xr.Dataset | None:
        """The Pearson correlation over the series, or None if that has under four frames."""
        series, attrs = self._field.series, self._field.geometry.attrs
        if series.frames < FEWEST_FRAMES:
            return None
        dims = self._field.moments.space.dims
        maps = _observed_correlations(series, self.voxel[::-1])
        errors = {
            f"{kind}_standard_error": (dims, (1 - values**2) / np.sqrt(series.frames - 1))
            for kind, values in maps.items()
        }
        labels = {"obtained": "sampled", **attrs}
        return xr.Dataset(
            {kind: (dims, each, labels) for kind, each in maps.items()}, errors, attrs
        )

    @cached_property
    def leakage(self) -> xr.DataArray | None:
        """Each voxel's change in magnitude when the seed's true magnitude changes by 1.

        None where there are no sensitivities, or a saved audit could not store its chain.
        """
        field = self._field
        if field.signal_path is None:
            return None
        values = field.signal_path.magnitude_change(field.mean, self.voxel[::-1])
        attrs = {"obtained": field.signal_path.obtained, **field.geometry.attrs}
        return xr.DataArray(values, None, field.moments.space.dims, "leakage", attrs)

    def plot(self, kinds: Sequence[str] = tuple(KINDS)) -> "Figure":
        """The seed's slice, induced beside observed."""
        from analysis.report.plots import seed_figure

        return seed_figure(self, self._field, [kinds] if isinstance(kinds, str) else kinds)

    def __repr__(self) -> str:
        return f"SeedMaps(voxel={self.voxel}, mm={self.mm})"


def _observed_correlations(series: Series, seed: Voxel) -> dict[str, Array]:
    origins: dict[str, Array] = {}
    sums: dict[str, Array] = {}

    def add(name: str, values: Array) -> None:
        sums[name] = sums.get(name, 0) + values

    for block in series.blocks():
        magnitude = np.abs(block).astype(float)
        parts = {"real": block.real, "imag": block.imag, "mag": magnitude, "mag2": magnitude**2}
        for part, values in parts.items():
            # About the first frame, so that a large mean costs no digits.
            parts[part] = values - origins.setdefault(part, values[0].astype(float))
            add(f"total {part}", parts[part].sum(axis=0))
            add(f"squares {part}", np.einsum("t...,t...->...", parts[part], parts[part]))
        for kind, (of_seed, of_voxel) in KINDS.items():
            add(kind, np.tensordot(parts[of_seed][(slice(None), *seed)], parts[of_voxel], 1))
    spread = {
        part: (sums[f"squares {part}"] - sums[f"total {part}"] ** 2 / series.frames).clip(0)
        for part in origins
    }
    return {
        kind: divide_or_zero(
            sums[kind] - sums[f"total {of_seed}"][seed] * sums[f"total {of_voxel}"] / series.frames,
            np.sqrt(spread[of_seed][seed] * spread[of_voxel]),
        ).clip(-1, 1)
        for kind, (of_seed, of_voxel) in KINDS.items()
    }
