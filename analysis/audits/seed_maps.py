"""Seed maps: the correlations that the chain induces, and those that the series shows."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from ammust import InputError, Space
from ammust.arrays import Array, divide_or_zero
from ammust.statistics.moments import KINDS
from analysis.settings.audit import numbers
from analysis.settings.groups import SeedSettings
from analysis.timeseries.series import Series, cached_parts, in_groups, with_signal
from recon.data.geometry import Geometry

Voxel = tuple[int, int, int]
_FRAMES_AT_A_TIME = 4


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
                "The data have no scanner geometry to place a seed in mm. Use `seed_voxel`."
            )
        indices = np.rint(np.linalg.solve(affine, [*given, 1])[:3])
    if (indices < 0).any() or (indices >= shape).any():
        remedy = f"Give indices from 0,0,0 to {','.join(str(size - 1) for size in shape)}."
        if mm is not None and affine is not None:
            centre = (affine @ [*(np.array(shape) // 2), 1])[:3].round(1) + 0.0
            remedy = f"The image is centred on {','.join(f'{at:g}' for at in centre)} (RAS mm)."
        raise InputError(f"The seed {text} lies outside the image. {remedy}")
    return int(indices[0]), int(indices[1]), int(indices[2])


def seeds_of(settings: SeedSettings) -> list[dict[str, Any]]:
    voxels = [numbers(each, "seed_voxel", (3,), int) for each in settings.seed_voxel]
    points = [numbers(each, "seed_mm", (3,), float) for each in settings.seed_mm]
    return [{"voxel": each, "mm": None} for each in voxels] + [
        {"voxel": None, "mm": each} for each in points
    ]


def observed_correlations(
    series: Series, seed: Voxel, kinds: Sequence[str], empty: Sequence[int]
) -> dict[str, Array]:
    frames = series.frames - len(empty)
    pairs = {kind: KINDS[kind] for kind in kinds}
    names = list(dict.fromkeys(part for pair in pairs.values() for part in pair))
    blocks = in_groups(with_signal(series, empty), _FRAMES_AT_A_TIME)
    first = next(blocks)
    shape, at = first.shape[1:], np.ravel_multi_index(seed, first.shape[1:])
    # About the first frame, so that a large mean costs no digits.
    origins = {name: _part(first[0].ravel(), name) for name in names}
    totals, squares = ({name: np.zeros(first[0].size) for name in names} for _ in range(2))
    products = {kind: np.zeros(first[0].size) for kind in kinds}
    for block in chain([first], blocks):
        flat = block.reshape(len(block), -1)
        of_seed = {name: _part(flat[:, at], name) - origins[name][at] for name in names}
        for voxels in cached_parts(flat):
            for name in names:
                values = _part(flat[:, voxels], name)
                values -= origins[name][voxels]
                totals[name][voxels] += values.sum(axis=0)
                squares[name][voxels] += np.einsum("tv,tv->v", values, values)
                for kind in (kind for kind in kinds if pairs[kind][1] == name):
                    products[kind][voxels] += of_seed[pairs[kind][0]] @ values
    spread = {name: (squares[name] - totals[name] ** 2 / frames).clip(0) for name in names}
    correlations = {
        kind: divide_or_zero(
            products[kind] - totals[one][at] * totals[other] / frames,
            np.sqrt(spread[one][at] * spread[other]),
        )
        for kind, (one, other) in pairs.items()
    }
    return {kind: each.clip(-1, 1).reshape(shape) for kind, each in correlations.items()}


def _part(values: Array, name: str) -> Array:
    """A new array, in double precision."""
    if name in ("real", "imag"):
        return getattr(values, name).astype(float)
    magnitudes = np.abs(values).astype(float)
    return magnitudes if name == "mag" else np.square(magnitudes, out=magnitudes)
