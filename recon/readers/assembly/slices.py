"""The slices of a raw file: their order in space, and which are excited together."""

from dataclasses import dataclass

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.acquisition import Multiband
from recon.data.geometry import Geometry
from recon.data.limits import check_size
from recon.data.sampling import Grid
from recon.readers.assembly.geometry import stack_slices
from recon.readers.assembly.header import Encoding
from recon.readers.assembly.lines import (
    CALIBRATION,
    IMAGE,
    NAVIGATOR,
    REVERSED,
    SINGLE_BAND,
    LineFile,
)

_SAME_PLACE_MM = 0.1


@dataclass(frozen=True, eq=False)
class Slices:
    """`excitation_of` and `slice_of` go from slice counters, of the frames and of the reference
    lines, to places in the frames and in the image; −1 for a counter that has none."""

    excitation_of: Array
    slice_of: Array
    groups: tuple[tuple[int, ...], ...]
    geometry: Geometry

    @property
    def count(self) -> int:
        return len(self.groups) * len(self.groups[0])


def refuse_unnamed_multiband(file: LineFile) -> None:
    """EPI whose frames have only a share of the slices that came before them."""
    counts = np.bincount(file.table["slice"][file.having(IMAGE)])
    counts = counts[counts > 0]
    recurring = int((counts >= 3 * counts.min()).sum()) or len(counts)
    lines = file.having(IMAGE | CALIBRATION | SINGLE_BAND) & ~file.having(NAVIGATOR)
    factor, rest = divmod(np.count_nonzero(np.bincount(file.table["slice"][lines])), recurring)
    if factor > 1 and not rest and file.having(REVERSED).any() and not file.is_cut_short:
        raise InputError(
            f"{file.path.name} has {factor * recurring} slices, but its frames have {recurring}, "
            f"as in multiband. Give `multiband={factor}` and `caipi_shift`, or `multiband` 1."
        )


def mark_single_band(file: LineFile, factor: int) -> None:
    """Some multiband sequences start with a pass over every slice by itself, and flag nothing."""
    imaging = np.flatnonzero(file.having(IMAGE))
    counts = np.bincount(file.table["slice"][imaging])
    counts = counts[counts > 0]
    if file.having(SINGLE_BAND).any() or (counts > counts.min()).sum() * factor != len(counts):
        return
    first_pass = imaging[: len(counts) * counts.min()]
    if len(np.unique(file.table["slice"][first_pass])) == len(counts):
        role = file.table["role"][: first_pass[-1] + 1]
        role[role & ~np.uint8(REVERSED) == NAVIGATOR] |= SINGLE_BAND
        role[first_pass] ^= IMAGE | SINGLE_BAND
        file.assumptions.append("The first pass over all slices is the single-band reference.")


def _poses(file: LineFile, numbers: Array) -> tuple[Array, Array, Array]:
    """The slice counters among some lines, and the position and directions of each."""
    counters, first = np.unique(file.table["slice"][numbers], return_index=True)
    check_size(file.path.name, 1, 1, 1, len(counters))
    positions, directions = file.poses(numbers[first])
    with np.errstate(invalid="ignore"):
        positions, directions = positions.astype(float), directions.astype(float)
    if not (np.isfinite(positions).all() and np.isfinite(directions).all()):
        positions, directions = np.zeros_like(positions), np.zeros_like(directions)
    if file.header.is_siemens:
        # Siemens goes from k-space to image by the forward transform, and we by the inverse one.
        directions = directions * np.array([[-1], [-1], [1]])
    return counters, positions, directions


def _lookup(counters: Array, places: Array) -> Array:
    result = np.full(2**16, -1, np.int16)
    result[counters] = places
    return result


def slices_of(
    file: LineFile, imaging: Array, references: Array, factor: int, encoding: Encoding, grid: Grid
) -> Slices:
    counters, excited, directions = _poses(file, imaging)
    count, normal = len(counters) * factor, directions[0, 2]
    check_size(file.path.name, grid.rows, grid.columns, 1, count)
    own, positions = counters, excited
    if factor > 1:
        own, positions = _all_slices(file, references, excited, normal, factor)
        directions = np.concatenate([directions] * factor)
    if not np.isfinite(positions).all():
        file.warnings.append("The file does not say where the bands lie, so there is no affine.")
    order, geometry, warnings = stack_slices(positions, directions, encoding.voxel_size, grid)
    file.warnings += warnings
    if file.header.is_siemens and geometry.affine is not None:
        file.assumptions.append(
            "As in all Siemens raw data, the image's axes run against the header's readout and "
            "phase directions. The affine allows for that."
        )
    places = np.argsort(order)
    slice_of = _lookup(own, places[: len(own)])
    groups = Multiband.evenly_spaced(count, factor).groups
    if factor == 1:
        return Slices(slice_of, slice_of, groups, geometry)
    heights, levels = excited @ normal, positions[order] @ normal
    _check_band_distance(file, levels[np.array(groups)])
    # An excitation has the position of one of its bands, or else of some point between them.
    distances = np.nan_to_num(np.abs(heights[:, None] - levels), nan=np.inf)
    group_of = distances.argmin(axis=1) % len(groups)
    if (distances.min(axis=1) > _SAME_PLACE_MM).any() or len(set(group_of)) < len(groups):
        group_of = np.argsort(np.argsort(heights, kind="stable"))
    return Slices(_lookup(counters, group_of), slice_of, groups, geometry)


def _all_slices(
    file: LineFile, references: Array, excited: Array, normal: Array, factor: int
) -> tuple[Array, Array]:
    """The reference's counter and the position of every slice of a multiband scan."""
    count, listed = len(excited) * factor, file.header.slice_positions
    if len(references):
        counters, positions, _ = _poses(file, references)
        if len(counters) != count:
            raise InputError(
                f"{file.path.name} has {len(excited)} excitations of {factor} slices, but its "
                f"reference scan has {len(counters)} slices and not {count}. Check `multiband`, "
                "and that the run holds one whole frame."
            )
        return counters, positions
    if listed is not None and len(listed) == count:
        return np.zeros(0, int), listed
    heights = excited @ normal
    stacked = np.ptp(heights) / (len(heights) - 1) * len(heights) if len(heights) > 1 else np.nan
    steps = np.arange(factor) * (file.header.bands.distance or stacked)
    return np.zeros(0, int), (steps[:, None, None] * normal + excited).reshape(-1, 3)


def _check_band_distance(file: LineFile, heights: Array) -> None:
    """`heights` is (group, band)."""
    stated, found = file.header.bands.distance, float(np.diff(heights).mean())
    if stated and found > _SAME_PLACE_MM and abs(stated - found) > 0.02 * found:
        file.warnings.append(
            f"The header puts the bands {stated:g} mm apart. They are taken as spread evenly over "
            f"the slices, {found:g} mm apart."
        )
