"""The ways in which fMRIPrep may have resampled a run, the likeliest first."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ammust import InputError
from analysis.files.annex import is_unfetched
from analysis.preprocessing.fmriprep import Derivatives, FieldMap
from analysis.preprocessing.unwarping import Unwarping, phase_direction, readout_time


@dataclass(frozen=True)
class Chain:
    """`route` has the transforms from the run's reference to the output space, in that order."""

    motion: Path
    route: tuple[Path, ...]
    unwarping: Unwarping | None

    def described(self) -> dict[str, Any]:
        unwarping = self.unwarping
        return {
            "motion": self.motion.name,
            "transforms": [each.name for each in self.route],
            "field_map": unwarping.coefficients[0].name if unwarping else None,
            "jacobian": unwarping.has_jacobian if unwarping else False,
        }


def candidate_chains(
    found: Derivatives, space: str, sidecar: Mapping[str, Any], shape: tuple[int, ...]
) -> list[Chain]:
    """`sidecar` has the run's BIDS fields, and `shape` is that of its (i, j, k)."""
    unwarpings = _unwarpings(found, sidecar, shape)
    return [
        Chain(motion, tuple(route), unwarping)
        for motion in found.motions
        for route in found.routes(space)
        for unwarping in unwarpings
    ]


def _unwarpings(
    found: Derivatives, sidecar: Mapping[str, Any], shape: tuple[int, ...]
) -> list[Unwarping | None]:
    field_maps = found.field_maps(sidecar)
    likely = [each for each in field_maps if each.is_for_run]
    others = [each for each in field_maps if not (each.is_for_run or _lacks_content(each))]
    likely[1:] = [each for each in likely[1:] if not _lacks_content(each)]
    axis, sign = phase_direction(sidecar) or (None, 1)
    seconds = None if axis is None else readout_time(sidecar, shape[axis], found.flags.readout_time)
    if axis is None or seconds is None:
        if likely:
            raise InputError(
                f"The field map {likely[0].coefficients[0].name} needs the PhaseEncodingDirection "
                f"of {found.name}, and its TotalReadoutTime or EffectiveEchoSpacing. Add them to "
                "its sidecar."
            )
        return [None]

    def variants(field_map: FieldMap) -> list[Unwarping]:
        usual = Unwarping(
            field_map.transform,
            field_map.coefficients,
            field_map.has_jacobian,
            axis,
            sign * seconds,
            field_map.grid,
        )
        # fMRIPrep continues the field beyond its image where the grids are parallel.
        return [
            replace(usual, grid=grid, has_jacobian=has_jacobian)
            for grid in dict.fromkeys([usual.grid, None])
            for has_jacobian in (usual.has_jacobian, not usual.has_jacobian)
        ]

    return [
        *(variant for each in likely for variant in variants(each)),
        None,
        *(variant for each in others for variant in variants(each)),
    ]


def _lacks_content(field_map: FieldMap) -> bool:
    paths = filter(None, [field_map.transform, *field_map.coefficients])
    return any(map(is_unfetched, paths))
