"""What an audit takes from fMRIPrep's results for one run."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from ammust import InputError
from ammust.arrays import Array
from analysis.files.annex import is_unfetched, require_content
from analysis.files.bids import entities_of
from analysis.files.images import read_volume
from analysis.preprocessing.chains import Chain, candidate_chains
from analysis.preprocessing.fmriprep import ANATOMICAL, RUN_SPACES, Derivatives, space_of
from analysis.preprocessing.region_space import RegionSpace, region_space, stated_space
from analysis.preprocessing.unwarping import COPY_AGAIN, phase_direction
from analysis.settings.audit import Settings
from analysis.timeseries.image_file import ImageFile

_SERIES = "desc-preproc_bold"


@dataclass(frozen=True, eq=False)
class Comparison:
    """A preprocessed series, and the chains that may have made it."""

    series: ImageFile
    chains: list[Chain]
    phase_axis: int | None
    is_lanczos: bool


@dataclass(frozen=True, eq=False)
class FmriprepRun:
    """`chains` lead to the regions' `space`, the likeliest first. `series` and `mask`, which is
    its (i, j, k) values and its affine, lie in that space. `doubts` are warnings that hold unless a
    `comparison` settles them."""

    space: str | None
    chains: list[Chain]
    confounds: Path | None
    series: ImageFile | None
    mask: tuple[Array, Array] | None
    comparison: Comparison | None
    assumptions: list[str]
    warnings: list[str]
    doubts: list[str]


def read_fmriprep_run(
    name: str,
    settings: Settings,
    shape: tuple[int, ...],
    affine: Array,
    sidecar: Mapping[str, Any],
    is_raw: bool,
) -> FmriprepRun:
    """`shape` is that of the run's (i, j, k), and `sidecar` has its BIDS fields."""
    _require_unprocessed(name, sidecar)
    found = Derivatives(Path(settings.fmriprep or ""), name)
    _check_same_run(found.reference, shape, affine, name)
    placed = region_space(settings, found)
    space = placed.name if placed and placed.name not in RUN_SPACES else None
    chains = candidate_chains(found, space or "boldref", sidecar, shape)
    if unwarping := chains[0].unwarping:
        for path in filter(None, [unwarping.to_field_map, *unwarping.coefficients]):
            require_content(path)

    resolution = stated_space(settings)[1]
    # The scanner's images have other noise than ours, and a combination of echoes more than one's.
    echo = entities_of(name).get("echo")
    comparable = [] if is_raw else found.images(_SERIES)
    comparable = [each for each in comparable if entities_of(each.name).get("echo") == echo]
    in_space = [each for each in found.images(_SERIES, space) if space and each in comparable]
    in_space = _at_resolution(in_space, resolution)
    series = ImageFile(in_space[0]) if in_space and not is_unfetched(in_space[0]) else None

    assumptions, warnings = _about_space(placed)
    assumptions.append(
        "Despiking, ICA denoising and other steps that are not linear are not covered."
    )
    if series:
        assumptions.append(f"The regions' observed figures come from {series.name}.")
    elif space:
        assumptions.append(
            "The run is resampled here as fMRIPrep does it; slice timing only with "
            "`slice_timing=True`."
        )
    if in_space and not series:
        warnings.append(
            f"{in_space[0].name} has not been fetched, so the run is resampled here. To use it, "
            "fetch it, as with 'datalad get'."
        )
    return FmriprepRun(
        space,
        chains,
        found.confounds,
        series,
        _mask(found, space, series, resolution) if space else None,
        _comparison(found, series, comparable, sidecar, shape),
        assumptions,
        warnings,
        _doubts(found, chains),
    )


def _require_unprocessed(name: str, sidecar: Mapping[str, Any]) -> None:
    if entities_of(name).get("desc") == "preproc" or sidecar.get("SliceTimingCorrected") is True:
        raise InputError(
            f"{name} has been preprocessed already, and fMRIPrep's transforms would move it again. "
            "Give the unprocessed run from the BIDS dataset; its preprocessed series is found."
        )


def _check_same_run(
    reference: Path | None, shape: tuple[int, ...], affine: Array, name: str
) -> None:
    if reference is None:
        return
    volume, its_affine = read_volume(reference, COPY_AGAIN)
    centre = apply_affine(affine, (np.array(shape) - 1) / 2)
    its_centre = apply_affine(its_affine, (np.array(volume.shape) - 1) / 2)
    distance = np.linalg.norm(centre - its_centre)
    if distance > 2 * voxel_sizes(its_affine).max():
        raise InputError(
            f"{reference} lies {distance:.0f} mm from {name}, so it is of another run."
        )


def _about_space(placed: RegionSpace | None) -> tuple[list[str], list[str]]:
    """The assumptions and the warnings."""
    if placed and placed.is_guess:
        return [], [
            f"Nothing says in which space the regions lie. They are taken to be in {placed.name}, "
            "the subject's only template. Confirm or correct that with `space`, such as T1w."
        ]
    if placed and placed.reason:
        return [f"The regions are taken to lie in {placed.name} space: {placed.reason}."], []
    return [], []


def _at_resolution(paths: list[Path], resolution: str | None) -> list[Path]:
    if resolution is None or not paths:
        return paths
    wanted = resolution.lstrip("0")
    chosen = [
        each for each in paths if entities_of(each.name).get("res", "native").lstrip("0") == wanted
    ]
    if not chosen:
        raise InputError(
            f"fMRIPrep wrote {paths[0].name}, but none with res-{resolution}. Leave the resolution "
            "out of `space`."
        )
    return chosen


def _mask(
    found: Derivatives, space: str, series: ImageFile | None, resolution: str | None
) -> tuple[Array, Array] | None:
    """The one on the series' grid, if there is a series."""
    paths = found.images("desc-brain_mask", space)
    for path in paths if series else _at_resolution(paths, resolution):
        if is_unfetched(path):
            continue
        if series and entities_of(path.name).get("res") != series.entities.get("res"):
            continue
        values, affine = read_volume(path, COPY_AGAIN)
        if series is None:
            return values > 0, affine
        its_affine = series.geometry.affine
        if values.shape != series.space.shape[::-1] or its_affine is None:
            continue
        if np.allclose(affine, its_affine, atol=1e-3):
            return values > 0, affine
    return None


def _comparison(
    found: Derivatives,
    series: ImageFile | None,
    others: list[Path],
    sidecar: Mapping[str, Any],
    shape: tuple[int, ...],
) -> Comparison | None:
    """With the series in the regions' space, or else with one that needs the fewest transforms."""
    direction = phase_direction(sidecar)

    def with_series(image: ImageFile) -> Comparison:
        if image.geometry.affine is None:
            raise InputError(f"{image.path} has no position in its header. {COPY_AGAIN}")
        chains = candidate_chains(found, space_of(image.path), sidecar, shape)
        return Comparison(image, chains, direction[0] if direction else None, found.is_before_23_2)

    if series:
        return with_series(series)
    spaces = (*RUN_SPACES, *ANATOMICAL)
    for path in sorted(others, key=lambda each: space_of(each) not in spaces):
        # This audit does not need that series, nor the transforms to its space.
        with suppress(InputError):
            return with_series(ImageFile(path))
    return None


def _doubts(found: Derivatives, chains: list[Chain]) -> list[str]:
    first = chains[0]
    doubts = []
    unwarpings = [each.unwarping for each in chains if each.unwarping]
    if first.unwarping and first.unwarping.to_field_map is None:
        doubts.append(
            f"No transform leads to the field map {first.unwarping.coefficients[0].name}; fMRIPrep "
            "wrote none before 23.2. It is taken to lie in the run's coordinates, so the "
            "correction of distortion is approximate."
        )
    elif first.unwarping is None and unwarpings and found.is_before_23_2:
        doubts.append(
            f"Nothing says whether the field map {unwarpings[0].coefficients[0].name} was applied "
            "to this run, and it is left out. Add IntendedFor to its sidecar if it was."
        )
    rivals = [each.route for each in chains if each.route != first.route]
    if rivals and not all(map(found.is_recorded, first.route)):
        one, other = next(
            pair for pair in zip(first.route, rivals[0], strict=False) if pair[0] != pair[1]
        )
        session = entities_of(found.name).get("ses")
        is_own_session = [entities_of(each.name).get("ses") == session for each in (one, other)]
        if is_own_session != [True, False]:
            doubts.append(
                f"Both {one.name} and {other.name} could be this run's, and no preprocessed series "
                "shows which. The first is used; move the other away if it is stale."
            )
    return doubts
