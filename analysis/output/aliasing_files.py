"""The map and the table of aliased pairs."""

from pathlib import Path

import nibabel as nib

from analysis.aliasing.pairs import AliasPairs
from analysis.output import outputs
from analysis.output.matrix_files import write_pairs
from analysis.timeseries.image_file import ImageFile


def write_alias_pairs(folder: Path, stem: str, pairs: AliasPairs, source: ImageFile) -> None:
    nib.save(_as_image(pairs, source), folder / outputs.ALIAS_MAP.name(stem))
    if pairs.regions is not None:
        write_pairs(folder / outputs.ALIAS_PAIRS.name(stem), pairs.regions.drop_attrs())


def _as_image(pairs: AliasPairs, source: ImageFile) -> nib.Nifti1Image:
    """With the input's geometry, and none of its text or extensions."""
    image = nib.Nifti1Image(pairs.correlation.values.T, None)
    placing = [f"{kind}_{part}" for kind in ("qoffset", "srow") for part in "xyz"]
    placing += ["quatern_b", "quatern_c", "quatern_d", "qform_code", "sform_code"]
    for field in (*placing, "pixdim", "xyzt_units", "dim_info"):
        image.header[field] = source.header[field]
    image.header["descrip"] = b"alias correlation, estimated from the images"
    return image
