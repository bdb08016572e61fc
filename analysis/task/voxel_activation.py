"""From a prepared series to the maps of all contrasts, with their clusters and suspects."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ammust import Operator, Space
from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from ammust.space import voxel_indices
from analysis.audits.significance import LEVEL
from analysis.task.contrast_maps import Folding, contrast_maps, placed, statistic_maps
from analysis.task.design import Design
from analysis.task.fit_operator import ContrastFit
from analysis.task.prewhitening import Estimates, Prewhitening
from analysis.task.voxel_fit import fit_voxels
from analysis.timeseries.series import Series
from recon.data.geometry import Geometry

_IMAGE = ("slice", "y", "x")


@dataclass(frozen=True, eq=False)
class TaskVoxels:
    """A run on its own grid, over the cleaning's window and after its spatial steps.

    `in_phase` is the same for the complex model, and `thermal_variance` is that of one frame.
    """

    series: Series
    mask: Array
    geometry: Geometry
    thermal_variance: Array | None = None
    in_phase: Series | None = None
    folding: Folding = field(default_factory=Folding)


@dataclass(frozen=True, eq=False)
class VoxelActivation:
    """`maps` are (contrast, slice, y, x). `clusters` and `figures` go by the contrasts' labels."""

    maps: xr.Dataset
    clusters: dict[str, xr.Dataset]
    figures: dict[str, dict[str, Any]]
    operator: Operator


def map_activation(
    design: Design, prewhitening: Prewhitening, voxels: TaskVoxels
) -> VoxelActivation:
    mask = voxels.mask
    estimates = fit_voxels(voxels.series, mask, prewhitening)
    in_phase = None
    if voxels.in_phase is not None:
        in_phase = fit_voxels(voxels.in_phase, mask, prewhitening)
    shares = None
    if voxels.thermal_variance is not None:
        shares = prewhitening.thermal_share(estimates, voxels.thermal_variance[mask])

    maps: dict[str, dict[str, Array]] = {}
    clusters = {}
    figures = {}
    for place, contrast in enumerate(design.contrasts):
        label = contrast.label
        own = contrast_maps(estimates.of_contrast(place), mask, voxels.geometry, voxels.folding)
        maps[label], clusters[label], figures[label] = own.maps, own.clusters, own.figures
        if shares is not None:
            maps[label]["thermal_share"] = placed(shares[:, place], mask)
            figures[label] |= _thermal_figures(shares[:, place], own.maps["q"][mask] < LEVEL)
        if in_phase is not None:
            of_complex = statistic_maps(in_phase.of_contrast(place), mask)
            maps[label] |= {f"complex_{name}": of_complex[name] for name in ("effect", "z", "q")}
            figures[label] |= _complex_figures(own.maps, of_complex, mask)

    dataset = _as_dataset(maps, voxels.geometry)
    dataset["mask"] = (_IMAGE, mask, dataset.attrs)
    dataset["mean"] = (_IMAGE, placed(estimates.mean, mask), dataset.attrs)
    return VoxelActivation(dataset, clusters, figures, _fit_operator(prewhitening, estimates, mask))


def _thermal_figures(shares: Array, is_active: Array) -> dict[str, float | None]:
    where_active = round(float(np.median(shares[is_active])), 3) if is_active.any() else None
    return {
        "thermal_share_median": round(float(np.median(shares)), 3),
        "thermal_share_median_where_active": where_active,
    }


def _complex_figures(
    of_magnitude: dict[str, Array], of_complex: dict[str, Array], mask: Array
) -> dict[str, float]:
    """Where the phase wanders, the complex model has more noise than the magnitude has."""
    bright = of_magnitude["variance"][mask] > 0
    ratios = divide_or_zero(of_complex["variance"][mask], of_magnitude["variance"][mask])
    return {
        "complex_active_voxels": int((of_complex["q"] < LEVEL).sum()),
        "complex_variance_ratio": round(float(np.median(ratios[bright] if bright.any() else 1)), 3),
    }


def _as_dataset(maps: dict[str, dict[str, Array]], geometry: Geometry) -> xr.Dataset:
    variables = {}
    for name in next(iter(maps.values())):
        values = np.stack([each[name] for each in maps.values()])
        variables[name] = (("contrast", *_IMAGE), values, geometry.attrs)
    indices = voxel_indices(dict(zip(_IMAGE, values.shape[1:], strict=True)))
    return xr.Dataset(variables, {"contrast": list(maps), **indices}, geometry.attrs)


def _fit_operator(prewhitening: Prewhitening, estimates: Estimates, mask: Array) -> Operator:
    space = Space(time=prewhitening.model.frames, **dict(zip(_IMAGE, mask.shape, strict=True)))
    spectrum = placed(estimates.spectrum, mask)
    gain = placed(estimates.to_percent[:, 0], mask)
    return ContrastFit(space, prewhitening.weights, spectrum, gain)
