"""fMRIPrep's correction of susceptibility distortion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.files.images import read_volume
from analysis.preprocessing.transform_files import read_affine

COPY_AGAIN = "Copy it from fMRIPrep's results again."
# Between water and fat, as SDCFlows takes it: per MHz of the scanner's frequency, and per tesla.
_FAT_HZ_PER_MHZ = 3.39941
_FAT_HZ_PER_TESLA = 144.7383333


@dataclass(frozen=True)
class Unwarping:
    """A field of 1 Hz moves a voxel by `seconds` voxels along the run's `axis` of (i, j, k).

    Without `to_field_map`, the map is taken to lie in the run's coordinates. The field is zero
    beyond the image `grid`, if there is one.
    """

    to_field_map: Path | None
    coefficients: Sequence[Path]
    has_jacobian: bool
    axis: int
    seconds: float
    grid: Path | None = None

    def at(self, points: Array, affine: Array) -> tuple[Array, Array | None]:
        """The shift (3, slice, y, x) in voxels and the gain, at the reference's RAS `points`."""
        hertz = self._field(points.reshape(-1, 3)).reshape(points.shape[:3])
        along = 2 - self.axis
        shift = np.zeros((3, *hertz.shape), np.float32)
        shift[along] = self.seconds * hertz
        if not self.has_jacobian or hertz.shape[along] == 1:
            return shift, None
        # fMRIPrep first flips the run to positive cosines, and differentiates along the output.
        sign = 1 if nib.aff2axcodes(affine)[self.axis] in "RAS" else -1
        return shift, 1 + sign * np.gradient(shift[along], axis=along)

    def _field(self, points: Array) -> Array:
        if self.to_field_map is not None:
            points = apply_affine(np.linalg.inv(read_affine(self.to_field_map)), points)
        hertz = np.zeros(len(points))
        for path in self.coefficients:
            coefficients, affine = read_volume(path, COPY_AGAIN)
            knots = apply_affine(np.linalg.inv(affine), points).T
            hertz += ndimage.map_coordinates(
                coefficients, knots, mode="grid-constant", prefilter=False
            )
        if self.grid is not None:
            volume, affine = read_volume(self.grid, COPY_AGAIN)
            places = apply_affine(np.linalg.inv(affine), points)
            hertz[((places < 0) | (places > np.array(volume.shape) - 1)).any(axis=1)] = 0
        return hertz


def phase_direction(sidecar: Mapping[str, Any]) -> tuple[int, int] | None:
    """The axis among (i, j, k), and its sign."""
    direction = sidecar.get("PhaseEncodingDirection")
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        return None
    return "ijk".index(direction[0]), -1 if direction.endswith("-") else 1


def readout_time(sidecar: Mapping[str, Any], rows: int, fallback: Any = None) -> float | None:
    """In seconds, from whichever fields fMRIPrep would use. `rows` are along the phase encoding,
    and `fallback` is what fMRIPrep was told to use otherwise."""

    def number(value: Any) -> float:
        is_valid = isinstance(value, int | float) and 0 < value < math.inf
        return float(value) if is_valid else 0.0

    def field(name: str) -> float:
        return number(sidecar.get(name))

    stated = field("TotalReadoutTime") or field("EffectiveEchoSpacing") * (rows - 1)
    estimated = field("EstimatedTotalReadoutTime")
    estimated = estimated or field("EstimatedEffectiveEchoSpacing") * (rows - 1)
    derived = 0.0
    fat_hertz = field("ImagingFrequency") * _FAT_HZ_PER_MHZ
    fat_hertz = fat_hertz or field("MagneticFieldStrength") * _FAT_HZ_PER_TESLA
    if field("EchoSpacing") and field("ParallelReductionFactorInPlane"):
        derived = field("EchoSpacing") * (rows // field("ParallelReductionFactorInPlane") - 1)
    elif field("EPIFactor") and fat_hertz:
        derived = field("WaterFatShift") / fat_hertz / (field("EPIFactor") + 1) * (rows - 1)
    if fallback == "estimated":
        return stated or estimated or derived or None
    return stated or derived or number(fallback) or estimated or None
