"""From settings to a Corrections, with its field and T2* maps read from NIfTI files."""

import json
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

import recon
from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.files.images import UNREADABLE
from analysis.settings.audit import Settings
from analysis.settings.declaring import values_of
from analysis.settings.groups import CorrectionSettings
from recon.data.limits import check_loadable

# The units that a BIDS sidecar may name, and the factors to Hz and seconds. 42.577 MHz/T is the
# proton's gyromagnetic ratio.
_UNITS = {
    "field_map": {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6},
    "t2star_map": {"s": 1.0, "ms": 1e-3},
}


def corrections_of(settings: Settings) -> recon.Corrections:
    values = values_of(CorrectionSettings, settings)
    for name, units in _UNITS.items():
        if isinstance(values[name], str | Path):
            values[name] = partial(_voxel_map, Path(values[name]), units)
    noise = "auto" if settings.noise is None else settings.noise
    values |= {name: not values.pop(f"no_{name}") for name in ("regrid", "shot_gains")}
    return recon.Corrections(noise=noise, **values)


def _voxel_map(path: Path, units: dict[str, float], scan: recon.Scan) -> Array:
    """A NIfTI volume as (slice, y, x), interpolated where its grid is not the image's."""
    values, affine = _read_volume(path)
    values *= _unit(path, units)
    shape = scan.image_space.shape[::-1]
    if affine is None or scan.geometry.affine is None:
        if values.shape != shape:
            raise InputError(
                f"{path.name} has the shape {values.shape} and the image {shape}, and one of them "
                "has no position to resample by. Give the map on the image's grid."
            )
        return values.T
    voxels = np.moveaxis(np.indices(shape), 0, -1)
    places = apply_affine(np.linalg.inv(affine) @ scan.geometry.affine, voxels)
    inside = ((places >= -0.5) & (places <= np.array(values.shape) - 0.5)).all(axis=-1)
    if not inside.any():
        raise InputError(f"{path.name} lies outside the image. Register it to this run.")
    # Zero marks the background of a fitted map, and must not pull down the values beside it.
    total, share = (
        ndimage.map_coordinates(each, np.moveaxis(places, -1, 0), order=1, mode="nearest")
        for each in (values, (values != 0).astype(float))
    )
    return np.where(inside & (share >= 0.5), total / share.clip(0.5), 0).T


def _read_volume(path: Path) -> tuple[Array, Array | None]:
    try:
        image = nib.load(path)
        if not isinstance(image, nib.Nifti1Pair) or set(image.shape[3:]) - {1}:
            raise ValueError("it is not one NIfTI volume")
        if image.get_data_dtype().kind not in "iuf":
            raise ValueError("its values are not real numbers")
        check_loadable(path.name, 8.0 * np.prod(image.shape, dtype=float))
        values = np.nan_to_num(image.get_fdata(), posinf=0, neginf=0)
        affine = image.affine if image.header["sform_code"] or image.header["qform_code"] else None
        if affine is not None and np.linalg.matrix_rank(affine) < 4:
            raise ValueError("its affine is not valid")
    except UNREADABLE as error:
        raise InputError(f"Could not read {path.name} ({error}). Give a NIfTI map.") from error
    return values.reshape((*values.shape, 1, 1)[:3]), affine


def _unit(path: Path, units: dict[str, float]) -> float:
    sidecar = path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")
    if not sidecar.is_file():
        return 1.0
    try:
        named = json.loads(sidecar.read_bytes()).get("Units")
        return 1.0 if named is None else units[named]
    except (ValueError, AttributeError, KeyError, TypeError):
        raise InputError(
            f"{sidecar.name} must be a JSON object whose Units, if any, are one of "
            f"{', '.join(units)}. Mend it."
        ) from None
