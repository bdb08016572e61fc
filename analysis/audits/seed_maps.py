"""Seed maps: the correlations that the chain induces, and those that the series shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ammust import InputError, Space
from ammust.arrays import Array, divide_or_zero
from ammust.statistics.moments import KINDS
from analysis.settings.audit import numbers
from analysis.settings.groups import SeedSettings
from analysis.timeseries.series import Series, in_groups, with_signal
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
    origins: dict[str, Array] = {}
    sums: dict[str, Array] = {}

    def add(name: str, values: Array) -> None:
        sums[name] = np.add(sums[name], values, out=sums[name]) if name in sums else values

    for block in in_groups(with_signal(series, empty), _FRAMES_AT_A_TIME):
        magnitude = np.abs(block).astype(float)
        parts = {"real": block.real, "imag": block.imag, "mag": magnitude, "mag2": magnitude**2}
        parts = {part: parts[part] for pair in pairs.values() for part in pair}
        for part, values in parts.items():
            # About the first frame, so that a large mean costs no digits.
            parts[part] = values - origins.setdefault(part, values[0].astype(float))
            add(f"total {part}", parts[part].sum(axis=0))
            add(f"squares {part}", np.einsum("t...,t...->...", parts[part], parts[part]))
        for kind, (of_seed, of_voxel) in pairs.items():
            add(kind, np.tensordot(parts[of_seed][(slice(None), *seed)], parts[of_voxel], 1))
    spread = {
        part: (sums[f"squares {part}"] - sums[f"total {part}"] ** 2 / frames).clip(0)
        for part in origins
    }
    return {
        kind: divide_or_zero(
            sums[kind] - sums[f"total {of_seed}"][seed] * sums[f"total {of_voxel}"] / frames,
            np.sqrt(spread[of_seed][seed] * spread[of_voxel]),
        ).clip(-1, 1)
        for kind, (of_seed, of_voxel) in pairs.items()
    }
