"""Reading an atlas: one volume of labels, or a volume for each of its maps."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import SpatialImage
from scipy import sparse

from ammust import InputError
from ammust.arrays import Array, divide_or_zero
from analysis.files.images import UNREADABLE
from recon.data.limits import check_loadable

# Headers hold affines in single precision, and scaled integers come back a little off.
ROUNDING = 1e-3
# The cosine between successive frames of a BOLD series is above 0.99. Between maps it is near 0.
_ALIKE = 0.95
_COMPARED_VOLUMES = 8
_VALUES_AT_ONCE = 30_000_000


def open_atlas(atlas: Path | str | SpatialImage) -> tuple[SpatialImage, str]:
    """The image, with its voxels still unread, and what messages call it."""
    title = "The atlas" if isinstance(atlas, SpatialImage) else Path(atlas).name
    with _reading(title):
        image = atlas if isinstance(atlas, SpatialImage) else nib.load(atlas)
        if not isinstance(image, SpatialImage):
            raise ImageFileError("it holds no volume")
    if set(image.shape[4:]) - {1} or image.get_data_dtype().kind not in "biuf":
        raise InputError(
            f"{title} has the shape {image.shape} and type {image.get_data_dtype()}, but an atlas "
            "is one volume of whole numbers, or a volume of weights for each region."
        )
    return image, title


@contextmanager
def _reading(title: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except UNREADABLE as error:
        raise InputError(f"Could not read {title} ({error}). Give a NIfTI label image.") from error


def volume_shape(image: SpatialImage) -> tuple[int, ...]:
    return (*image.shape, 1, 1)[:3]


def holds_maps(image: SpatialImage) -> bool:
    return image.ndim > 3 and image.shape[3] > 1


def labels_in(image: SpatialImage, title: str) -> Array:
    check_loadable(title, 8.0 * np.prod(image.shape, dtype=float))
    with _reading(title):
        values = np.asarray(image.dataobj).reshape(volume_shape(image))
    values = np.where(np.isfinite(values), values, 0)
    whole = np.rint(values) if values.dtype.kind == "f" else values
    # A file with a small scale factor holds each label only to half of that.
    step = abs(float(getattr(image.dataobj, "slope", 1)))
    tolerance = ROUNDING + (step / 2 if step < 0.5 else 0)
    if (fractional := values[np.abs(values - whole) > tolerance]).size:
        raise InputError(
            f"{title} holds fractional labels, such as {fractional[0]:.7g}. If it was "
            "interpolated, resample it by nearest neighbour. Maps of probabilities need a 4D "
            "image, with a volume for each region."
        )
    return whole.astype(np.int64)


def read_maps(image: SpatialImage, title: str) -> sparse.csr_array:
    """As (map, voxel) over the flattened (i, j, k)."""
    size = np.prod(volume_shape(image), dtype=float)
    check_loadable(title, 8.0 * size)
    step = max(1, int(_VALUES_AT_ONCE // size))
    rows = []
    with _reading(title):
        values = _kept_open(image).dataobj
        for start in range(0, image.shape[3], step):
            for volume in np.moveaxis(np.asarray(values[:, :, :, start : start + step]), 3, 0):
                flat = np.nan_to_num(volume.reshape(1, -1).astype(float), posinf=0, neginf=0)
                rows.append(sparse.csr_array(flat))
                if len(rows) == min(image.shape[3], _COMPARED_VOLUMES):
                    _check_different(rows, title)
            check_loadable(title, 12.0 * sum(each.nnz for each in rows))
    maps = sparse.vstack(rows, "csr")
    if not maps.nnz:
        raise InputError(f"{title} holds only zeros. Give an image with a map for each region.")
    return maps


def _kept_open(image: SpatialImage) -> SpatialImage:
    """Otherwise a compressed file is unpacked from its start for each part that is read."""
    path = image.get_filename()
    if path is None or image.in_memory or not isinstance(image, nib.Nifti1Image):
        return image
    return type(image).from_file_map(image.file_map, keep_file_open=True)


def _check_different(rows: list[sparse.csr_array], title: str) -> None:
    maps = sparse.vstack(rows, "csr")
    lengths = np.sqrt((maps * maps).sum(axis=1))
    cosines = divide_or_zero((maps[1:] * maps[:-1]).sum(axis=1), lengths[1:] * lengths[:-1])
    if np.median(cosines) > _ALIKE:
        raise InputError(
            f"The volumes of {title} are nearly alike, as those of a time series are. Give an "
            "atlas: one volume of labels, or a different map in each volume."
        )
