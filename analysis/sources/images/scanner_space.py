"""Whether a series still lies on the grid on which it was reconstructed."""

import numpy as np

from ammust import InputError
from analysis.files.images import TEMPLATE_CODES
from analysis.timeseries.image_file import ImageFile

_SCANNER_SPACES = ("orig", "scanner", "native")
# From the first voxel's centre to the last, in mm, along x, y and z.
_TEMPLATE_SPANS = {
    "MNI152 as FSL and AFNI have it": (180, 216, 180),
    "MNI152 2009a": (196, 232, 188),
    "MNI152 2009c": (192, 228, 192),
    "SPM's bounding box": (156, 188, 155),
    "SPM8's bounding box": (156, 188, 135),
    "AFNI's Talairach box": (160, 190, 150),
}


def check_scanner_space(image: ImageFile) -> None:
    if image.entities.get("part") == "phase" or image.sidecar.get("Units") == "rad":
        raise InputError(f"{image.name} holds the phase. Give the magnitude series.")
    if reason := _sign_of_resampling(image):
        raise InputError(
            f"{image.name} has been resampled out of scanner space: {reason}. Aliased voxels then "
            "lie at no fixed offset. Give the series as it came from the scanner or dcm2niix."
        )


def _sign_of_resampling(image: ImageFile) -> str | None:
    for form in ("sform", "qform"):
        if (code := int(image.header[f"{form}_code"])) in TEMPLATE_CODES:
            return f"its {form} code is {code}, which stands for {TEMPLATE_CODES[code]}"
    space = image.entities.get("space")
    if space is not None and space.lower() not in _SCANNER_SPACES:
        return f"its name says space-{space}"
    shape = image.space.shape[::-1]
    grid = " × ".join(map(str, shape))
    if template := _template_of(shape, image):
        return f"its grid of {grid} voxels is that of {template}"
    # Some versions of dcm2niix give the size of the other in-plane axis.
    if (rows := image.number("ReconMatrixPE")) and rows not in shape:
        return f"its grid is {grid}, but its sidecar says that it had {rows:g} phase-encoded rows"
    return None


def _template_of(shape: tuple[int, ...], image: ImageFile) -> str | None:
    if (affine := image.geometry.affine) is None:
        return None
    steps = np.abs(affine[:3, :3])
    if not np.allclose(steps.max(axis=0), steps.sum(axis=0), atol=1e-4):
        return None
    span, voxel = steps @ (np.array(shape) - 1), steps.max(axis=1)
    misses = {name: (abs(span - known) / voxel).max() for name, known in _TEMPLATE_SPANS.items()}
    nearest = min(misses, key=misses.__getitem__)
    return nearest if misses[nearest] <= 1 else None
