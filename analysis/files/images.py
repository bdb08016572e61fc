"""What the readers of users' NIfTI files share."""

import re
import zlib
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from ammust import InputError
from ammust.arrays import Array
from analysis.files.annex import require_content
from recon.data.limits import check_loadable

UNREADABLE: tuple[Any, ...] = (
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    isal_zlib.error,
    ImageFileError,
    HeaderDataError,
    WrapStructError,
)
TEMPLATE_CODES = {3: "Talairach space", 4: "MNI space", 5: "a template's space"}
# From the first voxel's centre to the last, in mm, along x, y and z.
_TEMPLATE_SPANS = {
    "MNI152 as FSL and AFNI have it": (180, 216, 180),
    "MNI152 2009a": (196, 232, 188),
    "MNI152 2009c": (192, 228, 192),
    "SPM's bounding box": (156, 188, 155),
    "SPM8's bounding box": (156, 188, 135),
    "AFNI's Talairach box": (160, 190, 150),
}


def template_grid(shape: tuple[int, ...], affine: Array | None) -> str | None:
    if affine is None:
        return None
    steps = np.abs(affine[:3, :3])
    if not np.allclose(steps.max(axis=0), steps.sum(axis=0), atol=1e-4):
        return None
    span, voxel = steps @ (np.array(shape) - 1), steps.max(axis=1)
    misses = {name: (abs(span - known) / voxel).max() for name, known in _TEMPLATE_SPANS.items()}
    nearest = min(misses, key=misses.__getitem__)
    return nearest if misses[nearest] <= 1 else None


def template_named(text: str) -> str | None:
    """The word in a file's name or heading that points to a template's space."""
    own = r"space-(t1w|t2w|anat|orig|scanner|func|bold)|native|in[-_]?(func|bold|epi|t1)"
    if re.search(rf"(?i)(?<![a-z])({own})", text):
        return None
    pattern = r"(tpl|space)-[a-z0-9]+|(fsl)?mni[a-z0-9]*|icbm|tal(airach)?(?![a-z])|tlrc"
    found = re.search(rf"(?i)(?<![a-z])({pattern})", text)
    return found[0] if found else None


def read_volume(path: Path, remedy: str) -> tuple[Array, Array]:
    """The values, as (i, j, k), and the affine of a NIfTI file that holds one volume."""
    require_content(path)
    try:
        image = nib.Nifti1Image.from_filename(path)
        check_loadable(path.name, 4.0 * np.prod(image.shape, dtype=float))
        values = image.get_fdata(dtype=np.float32).reshape((*image.shape, 1, 1)[:3])
        if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine) < 4:
            raise ValueError("its affine is not valid")
    except UNREADABLE as error:
        raise InputError(f"Could not read {path} as a NIfTI volume ({error}). {remedy}") from error
    return np.nan_to_num(values), image.affine
