"""In which of fMRIPrep's spaces the regions lie."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from ammust import InputError
from analysis.files.bids import entities_of, space_named, space_typed
from analysis.files.images import TEMPLATE_CODES, UNREADABLE, template_grid, template_named
from analysis.preprocessing.fmriprep import Derivatives, is_same_space
from analysis.regions.atlas_files import open_atlas, volume_shape
from analysis.regions.choices import atlases_of, space_of_regions
from analysis.settings.audit import Settings

# FreeSurfer's volumes have this grid, in the coordinates of the anatomy.
_CONFORMED = (256, 256, 256), ("L", "I", "A")


@dataclass(frozen=True)
class RegionSpace:
    """`reason` says what showed the space where nobody stated it. It `is_guess` if nothing did."""

    name: str
    reason: str | None = None
    is_guess: bool = False


def stated_space(settings: Settings) -> tuple[str | None, str | None]:
    """The space and the resolution, from the settings or from the name of the regions' file."""
    if settings.space:
        return space_typed(settings.space)
    return space_of_regions(settings), None


def region_space(settings: Settings, found: Derivatives) -> RegionSpace | None:
    """None where nothing needs placing."""
    stated = stated_space(settings)[0]
    atlases = atlases_of(settings)
    if settings.space or not atlases:
        if stated:
            return RegionSpace(found.full_name(stated))
        if settings.spheres is None and not settings.seed_mm:
            return None
        return RegionSpace(found.usual_space(), "that is the subject's only template")
    images = [open_atlas(each.atlas)[0] for each in atlases]
    shown = [space for image in images if (space := _shown_by(image, found))]
    if stated:
        shown.insert(0, RegionSpace(found.full_name(stated)))
    for other in shown[1:]:
        if not is_same_space(other.name, shown[0].name):
            raise InputError(
                f"The atlases lie in different spaces: {shown[0].name} and {other.name}. Audit the "
                "atlases of each space apart."
            )
    if shown:
        return shown[0]
    if all(map(_looks_like_a_templates, images)):
        reason = "they look like a template's, and that is the subject's only one"
        return RegionSpace(found.usual_space(), reason)
    return RegionSpace(found.usual_space(), is_guess=True)


def _shown_by(image: SpatialImage, found: Derivatives) -> RegionSpace | None:
    """One of the subject's own spaces, for an atlas whose name states none."""
    name = Path(image.get_filename() or "").name
    if space_named(name):
        return None
    if found.reference and _is_on_grid_of(image, found.reference):
        return RegionSpace("boldref", "they have the run's own grid")
    if any(_is_on_grid_of(image, each) for each in found.anatomical_images):
        return RegionSpace("T1w", "they have the anatomy's grid")
    if template_named(name):
        return None
    if "sub" in (entities := entities_of(name)):
        space = "boldref" if "task" in entities else "T1w"
        return RegionSpace(space, "BIDS gives a subject's file without space- that meaning")
    is_conformed = (
        image.shape[:3] == _CONFORMED[0] and nib.aff2axcodes(image.affine) == _CONFORMED[1]
    )
    if is_conformed and not _looks_like_a_templates(image):
        return RegionSpace("T1w", "they have FreeSurfer's grid")
    return None


def _looks_like_a_templates(image: SpatialImage) -> bool:
    code = int(image.header["sform_code"]) if isinstance(image, nib.Nifti1Image) else 0
    name = Path(image.get_filename() or "").name
    grid = template_grid(volume_shape(image), image.affine)
    return bool(template_named(name) or code in TEMPLATE_CODES or grid)


def _is_on_grid_of(image: SpatialImage, path: Path) -> bool:
    try:
        other = nib.Nifti1Image.from_filename(path)
        return image.shape[:3] == other.shape[:3] and np.allclose(
            image.affine, other.affine, atol=1e-3
        )
    except UNREADABLE:
        return False
