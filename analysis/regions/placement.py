"""Regions of an image, from a label image, from maps or from spheres around coordinates."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from ammust import InputError, Space
from ammust.arrays import Array, divide_or_zero
from analysis.files.images import TEMPLATE_CODES, template_grid, template_named
from analysis.files.tables import listed
from analysis.regions.atlas_files import holds_maps, labels_in, open_atlas, read_maps
from analysis.regions.atlas_grids import as_written, placing
from analysis.regions.tables import Spheres, read_names, read_spheres
from recon.data.geometry import Geometry

# Four times the finest atlas in common use. The table of pairs then has 8 million rows.
MOST_REGIONS = 4000
# As in XCP-D, a region needs this share of its voxels inside the mask. Exactly half is enough.
_LEAST_COVERAGE = 0.5 - 1e-9
REGISTER = (
    "Give `fmriprep` or `transform`, or register them to this run. If they are in its "
    "coordinates already, add `regions_aligned=True`."
)


@dataclass(frozen=True, eq=False)
class Regions:
    """One set of regions. `weights` is (region, voxel) over the flattened (slice, y, x) of the
    space `space_name`, which is the run's own if None. A mean's weights sum to 1. If they
    `are_maps`, which may be signed, the time series are those that fit the images best.

    `label` tells several sets of one run apart. `run_weights` are the regions of another space on
    the run's own grid. `coverage` has every region of the atlas in its order, also those that are
    left out, with the share of it that the run holds.
    """

    names: tuple[str, ...]
    weights: sparse.csr_array
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    # Why they seem to lie in a template's space; and whether only coordinates placed them.
    template_sign: str | None = None
    by_position: bool = False
    label: str | None = None
    space_name: str | None = None
    run_weights: sparse.csr_array | None = None
    coverage: Mapping[str, float] = field(default_factory=dict)
    are_maps: bool = False

    @property
    def all_names(self) -> tuple[str, ...]:
        return tuple(self.coverage or self.names)

    @property
    def on_run(self) -> sparse.csr_array:
        return self.weights if self.run_weights is None else self.run_weights

    @cached_property
    def unmixing(self) -> sparse.csr_array:
        """From the weighted sums to the regions' time series: for maps, the inverse of W Wᵀ."""
        if not self.are_maps:
            return sparse.eye_array(len(self.names), format="csr")
        products = (self.weights @ self.weights.T).toarray()
        scale = divide_or_zero(1.0, np.sqrt(np.outer(np.diag(products), np.diag(products))))
        return sparse.csr_array(linalg.pinvh(products * scale) * scale)

    def only(self, is_kept: Array) -> "Regions":
        rows = np.flatnonzero(is_kept)
        return replace(
            self,
            names=tuple(self.names[at] for at in rows),
            weights=self.weights[rows],
            run_weights=None if self.run_weights is None else self.run_weights[rows],
        )


def share_within(weights: sparse.csr_array, mask: Array) -> Array:
    """The share of each row's weights, whatever their sign, that lies in `mask`."""
    sizes = abs(weights)
    return divide_or_zero(sizes @ mask.ravel(), sizes.sum(axis=1))


def with_coverage(regions: Regions, mask: Array) -> Regions:
    """Of what lies on the grid, only what lies in `mask` counts as covered."""
    coverage = dict(regions.coverage)
    for name, share in zip(regions.names, share_within(regions.weights, mask), strict=True):
        coverage[name] = coverage.get(name, 1.0) * float(share)
    return replace(regions, coverage=coverage)


def covered(regions: Regions, mask: Array, within_mask: bool = False) -> Regions:
    """Without those that lie mostly outside the imaged head; and, if `within_mask`, without any
    voxel outside it. A map stays while any of it is inside, since it takes part in the others' fit.
    """
    shares = share_within(regions.weights, mask)
    is_covered = shares > 0 if regions.are_maps else shares >= _LEAST_COVERAGE
    kept = with_coverage(regions, mask).only(is_covered)
    warnings = list(regions.warnings)
    if outside := listed(regions.only(~is_covered).names):
        warnings.append(
            f"These regions lie mostly outside the imaged head, and are left out: {outside}."
        )
    if thin := listed(regions.only(is_covered & (shares < _LEAST_COVERAGE)).names):
        warnings.append(f"These maps lie mostly outside the imaged head, and mean little: {thin}.")
    if not within_mask:
        return replace(kept, warnings=tuple(warnings))
    weights = sparse.csr_array(kept.weights * mask.ravel())
    if not regions.are_maps:
        weights = sparse.csr_array(weights / shares[is_covered, None])
    weights.eliminate_zeros()
    return replace(kept, weights=weights, warnings=tuple(warnings))


def check_count(count: int, title: str, remedy: str) -> None:
    if count > MOST_REGIONS:
        raise InputError(
            f"{title} has {count:,} regions, and an audit takes at most {MOST_REGIONS:,}, since "
            f"memory and files grow with the square of their number. {remedy}"
        )


def from_atlas(
    atlas: Path | str | SpatialImage, names: Path | str | None, space: Space, geometry: Geometry
) -> Regions:
    """One region for each label other than 0, in ascending order; or for each map of a 4D image."""
    image, title = open_atlas(atlas)
    place = placing(image, space.shape[::-1], geometry, title)
    if holds_maps(image):
        check_count(image.shape[3], title, "Give an atlas with fewer maps.")
        labels = list(range(1, image.shape[3] + 1))
        maps = read_maps(image, title)
        weights = place.interpolated(maps)
        imaged = share_within(maps, place.imaged(np.unique(maps.indices)))
        how = [f"{title} is taken as {len(labels)} maps, which are fitted by least squares."]
        how += place.described("linear interpolation")
    else:
        volume = labels_in(image, title)
        labels = [int(label) for label in np.unique(volume) if label]
        if not labels:
            raise InputError(
                f"{title} holds only zeros. Give an image with a label for each region."
            )
        check_count(len(labels), title, "Check that it is a label image, or give a coarser atlas.")
        weights = _means_of(labels, place.nearest(volume).T.ravel())
        imaged = _means_of(labels, volume.ravel()) @ place.imaged(np.flatnonzero(volume))
        how = place.described("nearest neighbour")
    if not weights.nnz:
        raise InputError(
            f"No region of {title} lies inside the image. Register the atlas to this run: it must "
            "be in the scanner's coordinates, not a template's."
        )
    titles, warnings, assumptions = _names_of(labels, names, holds_maps(image))
    return replace(
        _regions(titles, weights, imaged, warnings, (*assumptions, *how)),
        template_sign=_template_sign(image, title) if place.resamples else None,
        by_position=place.resamples,
        are_maps=holds_maps(image),
    )


def _names_of(
    labels: list[int], names: Path | str | None, are_maps: bool
) -> tuple[list[str], list[str], tuple[str, ...]]:
    """Each label's name, and the warnings and assumptions that go with them."""
    if names is None:
        return list(map(str, labels)), [], ()
    named, assumptions = read_names(Path(names), labels)
    if are_maps and sorted(named) == list(range(len(labels))):
        named = {index + 1: name for index, name in named.items()}
        assumptions += (f"{Path(names).name} is taken to count the maps from 0.",)
    warnings = []
    if nameless := [str(each) for each in labels if each not in named]:
        warnings.append(f"These labels have no name, and go by their number: {listed(nameless)}.")
    if 0 in named and max(named) == max(labels) - 1:
        warnings.append(
            f"{Path(names).name} counts from 0 and ends one short of the labels. Unless "
            f"{named[0]!r} is the background, every name is off by one: number the rows from 1."
        )
    titles = _distinct([named.get(label, str(label)) for label in labels], labels)
    return titles, warnings, assumptions


def _means_of(labels: Sequence[int], flat: Array) -> sparse.csr_array:
    voxels = np.flatnonzero(flat)
    rows = np.searchsorted(labels, flat[voxels])
    return _means(rows, voxels, (len(labels), len(flat)))


def _means(rows: Array, voxels: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((1 / np.bincount(rows)[rows], (rows, voxels)), shape)


def _template_sign(image: SpatialImage, title: str) -> str | None:
    if word := template_named(Path(image.get_filename() or title).name):
        return f"the name of {title} says {word}"
    if isinstance(header := image.header, nib.Nifti1Header):
        for code in {int(header["sform_code"]), int(header["qform_code"])} & set(TEMPLATE_CODES):
            return f"the header of {title} says {TEMPLATE_CODES[code]}"
    grid = template_grid(image.shape[:3], image.affine) if image.ndim > 2 else None
    return grid and f"the grid of {title} is that of {grid}"


def check_overlap(regions: Regions, mask: Array, is_registered: bool = False) -> None:
    """Regions in another space, whatever their file says, largely miss the head."""
    inside = share_within(regions.weights, mask) > 0.25
    if is_registered:
        # A slab may cover few of an atlas's regions, but most of the head lies under some.
        if regions.by_position and not inside.any():
            raise InputError(
                "The transforms take every region outside the head. Check their order, and the "
                "regions' space."
            )
    elif regions.by_position and inside.mean() < 0.5:
        raise InputError(
            f"{(~inside).sum()} of {len(inside)} regions lie outside the head, so they seem to be "
            f"in another space, such as a template's. {REGISTER}"
        )


def from_spheres(
    centres: Path | str | Mapping[str, ArrayLike] | ArrayLike,
    radius: float | None,
    space: Space,
    geometry: Geometry,
) -> Regions:
    """The voxels whose centres lie within `radius` mm of each point, and the nearest voxel.

    `centres` is a table, points or a mapping from names to points, in scanner coordinates (RAS).
    A table's own radii come before `radius`. Spheres may overlap.
    """
    spheres = read_spheres(Path(centres)) if isinstance(centres, str | Path) else _given(centres)
    check_count(len(spheres.names), "The table of spheres", "Give fewer.")
    radii = np.where(np.isnan(spheres.radii), np.nan if radius is None else radius, spheres.radii)
    if not (np.isfinite(radii) & (radii >= 0)).all():
        raise InputError("Each sphere needs a radius of 0 mm or more. Give one with `radius`.")
    if geometry.affine is None:
        raise InputError(
            "The data have no position in the scanner, so spheres cannot be placed. "
            "Give a label image of the same shape as the image with `atlas`."
        )
    affine = as_written(geometry.affine)
    positions = apply_affine(affine, np.indices(space.shape).reshape(3, -1)[::-1].T)
    nearest = np.round(apply_affine(np.linalg.inv(affine), spheres.centres))[:, ::-1]
    members = []
    for centre, reach, voxel in zip(spheres.centres, radii, nearest, strict=True):
        inside = ((positions - centre) ** 2).sum(axis=1) <= reach**2
        if ((voxel >= 0) & (voxel < space.shape)).all():
            inside[np.ravel_multi_index(tuple(voxel.astype(int)), space.shape)] = True
        members.append(np.flatnonzero(inside))
    if not any(map(len, members)):
        raise InputError(
            "No sphere lies inside the image. Give the centres in the scanner's coordinates "
            "(RAS, mm), not a template's."
        )
    names = _distinct(spheres.names, range(1, len(members) + 1))
    rows = np.repeat(np.arange(len(members)), list(map(len, members)))
    weights = _means(rows, np.concatenate(members), (len(members), space.size))
    regions = _regions(names, weights, np.ones(len(names)), [], spheres.assumptions)
    return replace(regions, template_sign=spheres.template_sign, by_position=True)


def _given(centres: Mapping[str, ArrayLike] | ArrayLike) -> Spheres:
    try:
        points = np.array(
            list(centres.values()) if isinstance(centres, Mapping) else centres, float, ndmin=2
        )
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[1:] != (3,) or not np.isfinite(points).all():
        raise InputError("Give the centre of each sphere as three numbers, x, y and z in mm.")
    names = centres if isinstance(centres, Mapping) else range(1, len(points) + 1)
    return Spheres(list(map(str, names)), points, np.full(len(points), np.nan))


def _distinct(names: Sequence[str], numbers: Sequence[int]) -> list[str]:
    """Atlases often give the left and the right part one name. Each then gets its number too."""
    while max((counts := Counter(names)).values()) > 1:
        names = [
            f"{name} ({number})" if counts[name] > 1 else name
            for name, number in zip(names, numbers, strict=True)
        ]
    return list(names)


def _regions(
    names: Sequence[str],
    weights: sparse.csr_array,
    imaged: Array,
    warnings: list[str],
    assumptions: tuple[str, ...],
) -> Regions:
    """`imaged` is the share of each region that lies on the image's grid."""
    has_voxels = np.diff(weights.indptr) > 0
    coverage = dict(zip(names, np.where(has_voxels, imaged, 0).round(9).tolist(), strict=True))
    regions = Regions(tuple(names), weights, assumptions=assumptions, coverage=coverage)
    if empty := listed(regions.only(~has_voxels).names):
        warnings.append(f"These regions have no voxel in the image, and are left out: {empty}.")
    return replace(regions.only(has_voxels), warnings=tuple(warnings))
