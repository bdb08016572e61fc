"""fMRIPrep's correction of susceptibility distortion."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from ammust.arrays import Array
from analysis.preprocessing.transform_files import read_affine


@dataclass(frozen=True)
class Unwarping:
    """A field of 1 Hz moves a voxel by `seconds` voxels along the run's `axis` of (i, j, k)."""

    to_field_map: Path
    coefficients: list[Path]
    has_jacobian: bool
    axis: int
    seconds: float

    def at(self, points: Array, affine: Array) -> tuple[Array, Array | None]:
        """The shift (3, slice, y, x) in voxels and the gain, at the reference's RAS `points`."""
        places = apply_affine(np.linalg.inv(read_affine(self.to_field_map)), points.reshape(-1, 3))
        field = np.zeros(len(places))
        for image in map(nib.Nifti1Image.from_filename, self.coefficients):
            knots = apply_affine(np.linalg.inv(image.affine), places).T
            field += ndimage.map_coordinates(
                image.get_fdata(), knots, mode="grid-constant", prefilter=False
            )
        shift = np.zeros((3, *points.shape[:3]), np.float32)
        shift[2 - self.axis] = self.seconds * field.reshape(points.shape[:3])
        if not self.has_jacobian:
            return shift, None
        # fMRIPrep first flips the run to positive cosines, and differentiates along the output.
        sign = 1 if nib.aff2axcodes(affine)[self.axis] in "RAS" else -1
        return shift, 1 + sign * np.gradient(shift[2 - self.axis], axis=2 - self.axis)
