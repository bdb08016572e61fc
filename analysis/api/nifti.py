"""Any map or series as NIfTI files."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import ArrayLike

from ammust import InputError
from ammust.lazy import xr
from ammust.space import VOXEL_INDICES
from analysis.output.nifti import NiftiStream
from recon.data.geometry import Geometry
from recon.data.scan import Scan
from recon.files.detection import reading
from recon.files.writing import written_whole

_DIMS = ("time", "slice", "y", "x")
_ENDINGS = (".nii.gz", ".nii")


def to_nifti(
    result: xr.DataArray | xr.Dataset | Mapping[str, xr.DataArray] | ArrayLike,
    path: str | PathLike[str],
    like: Any = None,
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write a map, a series or a set of maps.

    A complex result gives `_part-mag` and `_part-phase`, a sampled one also its standard error as
    `_se`, and a set of maps one file for each name.

    Parameters
    ----------
    result : xarray.DataArray, xarray.Dataset, mapping or array_like
        With dimensions y and x, perhaps `slice` or z, and at most one more, such as time. A plain
        array is (time, slice, y, x), or the last of those.
    path : path-like
        The file. Without an ending it gets .nii.gz.
    like : recon.Scan, path-like, NIfTI image, xarray.DataArray or array of shape (4, 4), optional
        What lies on the same grid, or the affine from (x, y, slice) to RAS in mm. The results of an
        audit know their place, also after a crop or a flip. With no place, the file says so.
    overwrite : bool
        Whether to replace files that exist.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Examples
    --------
    >>> import ammust as am
    >>> import analysis
    >>> smoothing = am.GaussianSmoothing(am.Space(y=16, x=16), fwhm=2)
    >>> variance = am.propagate(smoothing, am.WhiteCovariance(domain="image")).variance()
    >>> [each.name for each in analysis.to_nifti(variance, "variance")]
    ['variance.nii.gz']
    """
    target = Path(path)
    ending = next((each for each in _ENDINGS if target.name.endswith(each)), ".nii.gz")
    stem = target.name.removesuffix(ending)
    images = {target.with_name(f"{stem}{label}{ending}"): each for label, each in _images(result)}
    if not images:
        raise InputError("The result holds no maps.")
    with written_whole(list(images), overwrite) as stage:
        for file, image in images.items():
            content = _gzipped(image, like)
            is_plain = ending == ".nii"
            (stage / file.name).write_bytes(igzip.decompress(content) if is_plain else content)
    return list(images)


def _images(result: Any) -> Iterator[tuple[str, xr.DataArray]]:
    """Each real image of a result, with what its file's name gains."""
    if isinstance(result, Mapping):
        for key, each in result.items():
            if not str(key).replace("_", "").replace("-", "").isalnum():
                raise InputError(
                    f"{key!r} cannot be part of a file's name. Use letters and digits."
                )
            yield from ((f"_{key}{label}", image) for label, image in _images(each))
        return
    image = _labelled(result)
    if image.dtype.kind == "c":
        yield "_part-mag", image.copy(data=np.abs(image.values))
        yield "_part-phase", image.copy(data=np.angle(image.values))
    else:
        yield "", image
    for error in (f"{image.name}_standard_error", "standard_error"):
        if error in image.coords:
            yield "_se", image.copy(data=image[error].transpose(*image.dims).values)
            break


def _labelled(result: Any) -> xr.DataArray:
    values = np.asarray(result)
    if values.dtype.kind not in "biufc" or not 2 <= values.ndim <= len(_DIMS):
        raise InputError(
            f"to_nifti writes maps of 2 to 4 dimensions, not {type(result).__name__} of shape "
            f"{values.shape}. Ask the result for one, such as variance() or a seed's `induced`."
        )
    if isinstance(result, xr.DataArray):
        return result.rename(z="slice") if "z" in result.dims else result
    return xr.DataArray(values, dims=_DIMS[-values.ndim :])


def _gzipped(image: xr.DataArray, like: Any) -> bytes:
    others = [dim for dim in image.dims if dim not in _DIMS[1:]]
    if not {"y", "x"} <= set(image.dims) or len(others) > 1:
        raise InputError(
            f"A result over {image.dims} is no image. It needs y and x, and beside `slice` at most "
            "one more dimension."
        )
    volumes = (
        image
        if "slice" in image.dims
        else image.drop_vars("slice", errors="ignore").expand_dims("slice")
    )
    values = volumes.transpose(*others, *_DIMS[1:]).values
    geometry = _own_geometry(image) if like is None else _geometry_of(like, values.shape[-3:])
    obtained = image.attrs.get("obtained")
    file = io.BytesIO()
    stream = NiftiStream(
        file,
        values.shape,
        np.dtype(np.uint8 if values.dtype == bool else np.float32),
        geometry,
        _repetition_time(image),
        f"obtained: {obtained}" if obtained else "",
    )
    stream.write(values)
    stream.finish()
    return file.getvalue()


def _repetition_time(image: xr.DataArray) -> float | None:
    if "time" not in image.dims or "time" not in image.coords or image.sizes["time"] < 2:
        return None
    steps = np.diff(image["time"].values.astype(float))
    return float(steps[0]) if steps[0] > 0 and np.allclose(steps, steps[0]) else None


def _own_geometry(result: xr.DataArray | xr.Dataset) -> Geometry:
    """The attributes describe the audit's whole grid, of which the result may be a part."""
    size, affine = result.attrs.get("voxel_size"), result.attrs.get("affine")
    to_whole = np.eye(4)
    for axis, (dim, name) in enumerate(VOXEL_INDICES.items()):
        if name not in result.coords:
            if dim not in result.dims:
                affine = None
            continue
        indices = np.atleast_1d(result[name].values)
        steps = np.diff(indices) if len(indices) > 1 else np.ones(1)
        if steps[0] == 0 or not np.allclose(steps, steps[0]):
            raise InputError(
                f"The result's voxels are not evenly spaced along {dim}, so no affine places them. "
                "Write an evenly spaced part, or its `values`, which claim no place."
            )
        to_whole[axis, axis] = steps[0]
        to_whole[axis, 3] = indices[0]
    if size is not None:
        x, y, z = map(float, np.abs(to_whole.diagonal()[:3]) * size)
        size = (x, y, z)
    return Geometry(size, None if affine is None else affine @ to_whole)


def _geometry_of(like: Any, shape: tuple[int, ...]) -> Geometry:
    """`shape` is the result's (slice, y, x)."""
    if isinstance(like, str | PathLike):
        like = _image_at(Path(like))
    if isinstance(like, Scan):
        geometry, own = like.geometry, like.image_space.shape
    elif isinstance(like, nib.spatialimages.SpatialImage):
        geometry, own = _geometry_in(like), (*like.shape, 1)[:3][::-1]
    elif isinstance(like, xr.DataArray | xr.Dataset):
        geometry = _own_geometry(like)
        own = tuple(like.sizes.get(dim, 1) for dim in _DIMS[1:])
    else:
        return _placed_by(like)
    if own != shape:
        raise InputError(
            f"The result has {shape[::-1]} voxels along (x, y, slice), but `like` has {own[::-1]}. "
            "Give the affine of the result's own grid."
        )
    return geometry


def _image_at(path: Path) -> nib.filebasedimages.FileBasedImage:
    with reading(path):
        try:
            return nib.load(path)
        except nib.filebasedimages.ImageFileError:
            raise InputError(
                f"{path.name} is no NIfTI image. For raw data, give `like` the scan that "
                "recon.read returns."
            ) from None


def _geometry_in(image: nib.spatialimages.SpatialImage) -> Geometry:
    """Nibabel makes up an affine for a file that claims no place."""
    geometry = _placed_by(image.affine)
    header = image.header
    if isinstance(header, nib.Nifti1Header) and header["sform_code"] == header["qform_code"] == 0:
        return Geometry(geometry.voxel_size)
    return geometry


def _placed_by(given: Any) -> Geometry:
    affine = np.asarray(given)
    if affine.shape != (4, 4) or affine.dtype.kind not in "iuf" or not np.isfinite(affine).all():
        raise InputError("`like` is a scan, a NIfTI file, a map of an audit, or a 4 × 4 affine.")
    x, y, z = map(float, nib.affines.voxel_sizes(affine))
    return Geometry((x, y, z), affine.astype(float))
