"""Whether a series still lies on the grid on which it was reconstructed."""

from ammust import InputError
from analysis.files.images import TEMPLATE_CODES, template_grid
from analysis.timeseries.image_file import ImageFile

_SCANNER_SPACES = ("orig", "scanner", "native")


def check_scanner_space(image: ImageFile) -> None:
    if image.entities.get("part") == "phase" or image.sidecar.get("Units") == "rad":
        raise InputError(f"{image.name} holds the phase. Give the magnitude series.")
    if reason := _sign_of_resampling(image):
        raise InputError(
            f"{image.name} has been resampled out of scanner space: {reason}. Aliased voxels then "
            "lie at no fixed offset. Give the series as it came from dcm2niix, with `fmriprep` or "
            "`transform`."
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
    if template := template_grid(shape, image.geometry.affine):
        return f"its grid of {grid} voxels is that of {template}"
    # Some versions of dcm2niix give the size of the other in-plane axis.
    if (rows := image.number("ReconMatrixPE")) and rows not in shape:
        return f"its grid is {grid}, but its sidecar says that it had {rows:g} phase-encoded rows"
    return None
