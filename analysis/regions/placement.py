"""Regions of an image, from a label image or from spheres around coordinates."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike
from scipy import ndimage, sparse

from ammust import InputError, Space
from ammust.arrays import Array, divide_or_zero
from analysis.files.images import TEMPLATE_CODES, UNREADABLE, template_grid, template_named
from analysis.files.tables import listed
from analysis.regions.tables import Spheres, read_names, read_spheres
from analysis.settings.groups import RegionSettings
from recon.data.geometry import Geometry
from recon.data.limits import check_loadable

# Headers hold affines in single precision, and scaled integers come back a little off.
_ROUNDING = 1e-3
# As in XCP-D, a region needs this share of its voxels inside the mask. Exactly half is enough.
_LEAST_COVERAGE = 0.5 - 1e-9
_RESAMPLED = "The atlas is resampled to the image's grid by nearest neighbour."
_REMEDY = (
    "Give `fmriprep` or `transform`, or register them to this run. If they are in its "
    "coordinates already, add `regions_aligned=True`."
)


@dataclass(frozen=True, eq=False)
class Regions:
    """One set of regions. `weights` is (region, voxel) over the flattened (slice, y, x) of the
    space `space_name`, which is the run's own if None. Weights may be signed; a mean's sum to 1.

    `label` tells several sets of one run apart. `run_weights` are the regions of another space on
    the run's own grid.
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

    @property
    def on_run(self) -> sparse.csr_array:
        return self.weights if self.run_weights is None else self.run_weights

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


def covered(regions: Regions, mask: Array) -> Regions:
    """Without those that lie mostly outside the imaged head."""
    is_covered = share_within(regions.weights, mask) >= _LEAST_COVERAGE
    if is_covered.all():
        return regions
    outside = listed(regions.only(~is_covered).names)
    warning = f"These regions lie mostly outside the imaged head, and are left out: {outside}."
    return replace(regions.only(is_covered), warnings=(*regions.warnings, warning))


def from_atlas(
    atlas: Path | str | SpatialImage, names: Path | str | None, space: Space, geometry: Geometry
) -> Regions:
    """One region for each label other than 0, in ascending order."""
    title = "The atlas" if isinstance(atlas, SpatialImage) else Path(atlas).name
    image, volume = read_labels(atlas, title)
    labels = [int(label) for label in np.unique(volume) if label]
    if not labels:
        raise InputError(f"{title} holds only zeros. Give an image with a label for each region.")
    named, assumptions = ({}, ()) if names is None else read_names(Path(names), labels)
    warnings = []
    if names is not None and (nameless := [str(each) for each in labels if each not in named]):
        warnings.append(f"These labels have no name, and go by their number: {listed(nameless)}.")
    placed, how = _on_grid(image, volume, space.shape[::-1], geometry, title)
    by_position = _RESAMPLED in how
    sign = _template_sign(image, title) if by_position else None
    flat = placed.T.ravel()
    if not flat.any():
        raise InputError(
            f"No region of {title} lies inside the image. Register the atlas to this run: it must "
            "be in the scanner's coordinates, not a template's."
        )
    order = np.argsort(flat, kind="stable")
    starts, ends = (np.searchsorted(flat[order], labels, side) for side in ("left", "right"))
    members = [order[start:end] for start, end in zip(starts, ends, strict=True)]
    titles = _distinct([named.get(label, str(label)) for label in labels], labels)
    regions = _regions(titles, members, space, warnings, assumptions + how)
    return replace(regions, template_sign=sign, by_position=by_position)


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
            f"in another space, such as a template's. {_REMEDY}"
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
    radii = np.where(np.isnan(spheres.radii), np.nan if radius is None else radius, spheres.radii)
    if not (np.isfinite(radii) & (radii >= 0)).all():
        raise InputError("Each sphere needs a radius of 0 mm or more. Give one with `radius`.")
    if geometry.affine is None:
        raise InputError(
            "The data have no position in the scanner, so spheres cannot be placed. "
            "Give a label image of the same shape as the image with `atlas`."
        )
    affine = _as_written(geometry.affine)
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
    regions = _regions(names, members, space, [], spheres.assumptions)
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


def read_labels(atlas: Path | str | SpatialImage, title: str) -> tuple[SpatialImage, Array]:
    try:
        image = atlas if isinstance(atlas, SpatialImage) else nib.load(atlas)
        if not isinstance(image, SpatialImage):
            raise ImageFileError("it holds no volume")
        check_loadable(title, 8.0 * np.prod(image.shape, dtype=float))
        values = np.asarray(image.dataobj) if set(image.shape[3:]) <= {1} else None
    except UNREADABLE as error:
        raise InputError(f"Could not read {title} ({error}). Give a NIfTI label image.") from error
    if values is None or values.dtype.kind not in "biuf":
        raise InputError(
            f"{title} has the shape {image.shape} and type {image.get_data_dtype()}, but a label "
            "image is one volume of whole numbers. Give each voxel the number of its region."
        )
    values = np.where(np.isfinite(values), values, 0).reshape((*values.shape, 1, 1)[:3])
    whole = np.rint(values) if values.dtype.kind == "f" else values
    if (fractional := values[np.abs(values - whole) > _ROUNDING]).size:
        raise InputError(
            f"{title} holds fractional labels, such as {fractional[0]:.4g}. It may be a map of "
            "probabilities, or have been interpolated: resample labels by nearest neighbour."
        )
    return image, whole.astype(np.int64)


def _on_grid(
    image: SpatialImage, volume: Array, shape: tuple[int, ...], geometry: Geometry, title: str
) -> tuple[Array, tuple[str, ...]]:
    """The labels as (x, y, slice), and how they got there."""
    affine, header = image.affine, image.header
    if isinstance(header, nib.Nifti1Header) and not (header["sform_code"] or header["qform_code"]):
        affine = None
    if affine is None or geometry.affine is None:
        lacking = "the data have" if geometry.affine is None else "the atlas has"
        if volume.shape != shape:
            raise InputError(
                f"{title} has the shape {volume.shape} and the image {shape}, and {lacking} no "
                "position to resample by. Draw the labels on an image that `ammust recon` wrote."
            )
        return volume, (f"The atlas is matched voxel by voxel, since {lacking} no position.",)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise InputError(f"The affine of {title} is not valid. Mend its header.")
    to_atlas = np.linalg.inv(affine) @ _as_written(geometry.affine)
    if volume.shape == shape and np.allclose(to_atlas, np.eye(4), rtol=0, atol=_ROUNDING / 10):
        return volume, ()
    placed = ndimage.affine_transform(volume, to_atlas, output_shape=shape, order=0, mode="nearest")
    # As in nilearn, an atlas ends at the centres of its outer voxels. A lone slice is as thick as
    # its header says.
    places = apply_affine(to_atlas, np.moveaxis(np.indices(shape), 0, -1))
    last = np.array(volume.shape) - 1
    margin = np.where(last, _ROUNDING, 0.5)
    placed[((places < -margin) | (places > last + margin)).any(axis=-1)] = 0
    return placed, (_RESAMPLED,)


def _as_written(affine: Array) -> Array:
    """So that a voxel on a border falls as it does for a program that reads our NIfTI files."""
    return np.asarray(affine, np.float32).astype(float)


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
    members: Sequence[Array],
    space: Space,
    warnings: list[str],
    assumptions: tuple[str, ...],
) -> Regions:
    sizes = np.array([len(each) for each in members])
    if empty := [name for name, size in zip(names, sizes, strict=True) if not size]:
        warnings.append(
            f"These regions have no voxel in the image, and are left out: {listed(empty)}."
        )
    kept = tuple(name for name, size in zip(names, sizes, strict=True) if size)
    sizes = sizes[sizes > 0]
    weights = sparse.csr_array(
        (np.repeat(1 / sizes, sizes), np.concatenate(members), np.r_[0, sizes.cumsum()]),
        shape=(len(kept), space.size),
    )
    return Regions(kept, weights, tuple(warnings), assumptions)


def chosen_regions(
    settings: RegionSettings, space: Space, geometry: Geometry, is_registered: bool = False
) -> Regions | None:
    atlas, names = settings.atlas, settings.atlas_names
    spheres, radius = settings.spheres, settings.radius
    if atlas is not None and spheres is not None:
        raise InputError("Give regions as either `atlas` or `spheres`, not both.")
    if names is not None and atlas is None:
        raise InputError("`atlas_names` names the labels of an atlas. Give one with `atlas`.")
    if radius is not None and spheres is None:
        raise InputError("`radius` is that of spheres. Give their centres with `spheres`.")
    if atlas is None and spheres is None:
        return None
    regions = (
        from_spheres(spheres, radius, space, geometry)
        if atlas is None
        else from_atlas(atlas, names, space, geometry)
    )
    if settings.regions_aligned:
        note = "The regions are taken to lie in this run's coordinates, on the user's word."
        return replace(regions, assumptions=(*regions.assumptions, note), by_position=False)
    if regions.template_sign and not is_registered:
        raise InputError(
            f"The regions seem to lie in a template's space: {regions.template_sign}. The run is "
            f"in the scanner's, so they would be the wrong tissue. {_REMEDY}"
        )
    return regions
