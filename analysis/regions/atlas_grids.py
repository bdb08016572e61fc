"""From an atlas's grid to the image's, as nilearn's maskers do it."""

from dataclasses import dataclass
from itertools import product

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nibabel.spatialimages import SpatialImage
from scipy import sparse

from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.regions.atlas_files import ROUNDING, volume_shape
from recon.data.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Placing:
    """Both shapes are (i, j, k). `to_atlas` takes the image's indices to the atlas's, and is None
    where the two are matched voxel by voxel. `unplaced` says which has no position, if one."""

    atlas_shape: tuple[int, ...]
    shape: tuple[int, ...]
    to_atlas: Array | None = None
    unplaced: str | None = None

    @property
    def resamples(self) -> bool:
        return self.to_atlas is not None

    def described(self, method: str) -> list[str]:
        if self.unplaced:
            return [f"The atlas is matched voxel by voxel, since {self.unplaced} no position."]
        return (
            [f"The atlas is resampled to the image's grid by {method}."] if self.resamples else []
        )

    def nearest(self, volume: Array) -> Array:
        if self.to_atlas is None:
            return volume
        placed = ndimage.affine_transform(
            volume, self.to_atlas, output_shape=self.shape, order=0, mode="nearest"
        )
        placed[~self._places()[1]] = 0
        return placed

    def interpolated(self, maps: sparse.csr_array) -> sparse.csr_array:
        """Rows over the atlas's flattened (i, j, k), as rows over the image's (slice, y, x)."""
        places, is_inside = self._places()
        voxels = np.flatnonzero(is_inside.T)
        last = np.array(self.atlas_shape) - 1
        places = places.transpose(2, 1, 0, 3).reshape(-1, 3)[voxels].clip(0, last)
        below = np.floor(places).astype(int)
        total = sparse.csr_array((maps.shape[0], is_inside.size))
        for corner in product((0, 1), repeat=3):
            shares = np.where(corner, places - below, 1 - (places - below)).prod(axis=1)
            sources = np.ravel_multi_index((below + corner).T, self.atlas_shape, mode="clip")
            shape = maps.shape[1], is_inside.size
            total += maps @ sparse.csr_array((shares, (sources, voxels)), shape)
        total.eliminate_zeros()
        total.sort_indices()
        return total

    def imaged(self, voxels: Array) -> Array:
        """Over the atlas's flattened voxels: whether it is one of these, and lies in the image."""
        places = np.column_stack(np.unravel_index(voxels, self.atlas_shape))
        if self.to_atlas is not None:
            places = apply_affine(np.linalg.inv(self.to_atlas), places)
        is_imaged = np.zeros(np.prod(self.atlas_shape), bool)
        is_imaged[voxels] = ((places >= -0.5) & (places <= np.array(self.shape) - 0.5)).all(axis=1)
        return is_imaged

    def _places(self) -> tuple[Array, Array]:
        """Each voxel of the image in the atlas's indices, and whether that lies in the atlas."""
        places = np.moveaxis(np.indices(self.shape), 0, -1)
        if self.to_atlas is not None:
            places = apply_affine(self.to_atlas, places)
        # As in nilearn, an atlas ends at the centres of its outer voxels. A lone slice is as thick
        # as its header says.
        last = np.array(self.atlas_shape) - 1
        margin = np.where(last, ROUNDING, 0.5)
        return places, ((places >= -margin) & (places <= last + margin)).all(axis=-1)


def placing(image: SpatialImage, shape: tuple[int, ...], geometry: Geometry, title: str) -> Placing:
    atlas_shape = volume_shape(image)
    affine = image.affine
    header = image.header
    if isinstance(header, nib.Nifti1Header) and not (header["sform_code"] or header["qform_code"]):
        affine = None
    if affine is None or geometry.affine is None:
        unplaced = "the data have" if geometry.affine is None else "the atlas has"
        if atlas_shape != shape:
            raise InputError(
                f"{title} has the shape {atlas_shape} and the image {shape}, and {unplaced} no "
                "position to resample by. Draw the labels on an image that `ammust recon` wrote."
            )
        return Placing(atlas_shape, shape, unplaced=unplaced)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise InputError(f"The affine of {title} is not valid. Mend its header.")
    to_atlas = np.linalg.inv(affine) @ as_written(geometry.affine)
    if atlas_shape == shape and np.allclose(to_atlas, np.eye(4), rtol=0, atol=ROUNDING / 10):
        return Placing(atlas_shape, shape)
    return Placing(atlas_shape, shape, to_atlas)


def as_written(affine: Array) -> Array:
    """So that a voxel on a border falls as it does for a program that reads our NIfTI files."""
    return np.asarray(affine, np.float32).astype(float)
