"""Whether a series is still the magnitude that the scanner reconstructed, on its grid."""

from collections.abc import Iterator

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.files.images import TEMPLATE_CODES, template_grid
from analysis.sources.images.trust import Concern
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.image_series import ImageSeries

_SCANNER_SPACES = ("orig", "scanner", "native")
# BIDS's `part`, dcm2niix's ending of a name, and DICOM's ImageType.
_OTHER_PARTS = {
    "the phase": ("phase", "_ph", {"P", "PHASE"}),
    "the real part": ("real", "_real", {"REAL"}),
    "the imaginary part": ("imag", "_imaginary", {"IMAGINARY"}),
}
# A phase without signal is uniform, with a standard deviation of 0.29 of its range. The magnitude
# of pure noise reaches 0.15 of its range, and that of a head's background 0.01.
_WRAPPING_SPREAD = 0.22
# Of all voxels: more than ringing below zero, or a mask's edge, can account for.
_SOME_VOXELS = 0.05


def check_scanner_space(image: ImageFile) -> None:
    for name, (part, ending, types) in _OTHER_PARTS.items():
        if (
            image.entities.get("part") == part
            or image.stem.endswith(ending)
            or types & _image_types(image)
            or (part == "phase" and image.sidecar.get("Units") == "rad")
        ):
            raise InputError(f"{image.name} holds {name}. Give the magnitude series.")
    if reason := _sign_of_resampling(image):
        raise InputError(
            f"{image.name} has been resampled out of scanner space: {reason}. Aliased voxels then "
            "lie at no fixed offset. Give the series as it came from dcm2niix, with `fmriprep` or "
            "`transform`."
        )


def check_magnitudes(image: ImageFile, series: ImageSeries) -> None:
    """For a phase that neither its name nor a sidecar gives away."""
    spread = series.magnitude_std
    varies = spread > 0
    frames = np.stack([series.read(series.frames * at // 4, 1)[0] for at in (1, 2, 3)])
    least = _WRAPPING_SPREAD * np.ptp(frames)
    is_wrapping = spread > least
    some = _SOME_VOXELS * np.count_nonzero(varies)
    # A signal that all those voxels share is no noise.
    if is_wrapping.sum() > some and frames[:, is_wrapping].std(axis=1).min() > least:
        sign = "many voxels jump over its whole range"
    elif np.count_nonzero(varies & (series.mean < -3 * spread)) > some:
        sign = "many voxels stay far below zero"
    else:
        return
    raise InputError(
        f"{image.name} seems to hold a phase, and no magnitude: {sign}. Give the magnitude series."
    )


def flattened_mean(series: ImageSeries, mask: Array) -> Iterator[Concern]:
    """Where each voxel has been centred or scaled, the mean image no longer shows the head."""
    means, spread = series.mean[mask], float(np.median(series.magnitude_std[mask]))
    # Even in a uniform object, noise scatters the voxels' means by ten times this.
    is_flat = np.median(np.abs(means - np.median(means))) < 0.07 * spread / series.frames**0.5
    # The magnitude of pure noise has a mean of 1.9 standard deviations.
    if is_flat or np.median(np.abs(means)) < spread / 2:
        yield Concern(
            "poor",
            "The mean image is flat or zero, so each voxel has been centred or scaled. The head "
            "cannot be told from its background and ghosts, and the SNR and the motion are wrong. "
            "Give the series as it came from the scanner.",
        )


def declared_processing(image: ImageFile) -> Iterator[Concern]:
    """What the name and the sidecar say has been done to the series."""
    if image.entities.get("desc") == "preproc":
        yield Concern(
            "poor",
            "The name says desc-preproc, so the series has been resampled, which weakens its "
            "aliases. Give the unprocessed run, with `fmriprep`.",
        )
    if types := sorted(_image_types(image) & {"MOCO", "DIS2D", "DIS3D"}):
        yield Concern(
            "fair",
            f"The ImageType has {types[0]}, so the scanner has resampled the series, which weakens "
            "its aliases. Give the series without that correction, if it was kept.",
        )


def _image_types(image: ImageFile) -> set[str]:
    types = image.sidecar.get("ImageType", [])
    return {
        str(each).upper() for each in (types if isinstance(types, list) else str(types).split("\\"))
    }


def _sign_of_resampling(image: ImageFile) -> str | None:
    for form in ("sform", "qform"):
        if (code := int(image.header[f"{form}_code"])) in TEMPLATE_CODES:
            return f"its {form} code is {code}, which stands for {TEMPLATE_CODES[code]}"
    space = image.entities.get("space")
    if space is not None and space.lower() not in _SCANNER_SPACES:
        return f"its name says space-{space}"
    shape = image.space.shape[::-1]
    if template := template_grid(shape, image.geometry.affine):
        return f"its grid of {' × '.join(map(str, shape))} voxels is that of {template}"
    return None
