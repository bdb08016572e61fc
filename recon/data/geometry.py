"""Where an image lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ammust import InputError
from ammust.arrays import Array


@dataclass(frozen=True, eq=False)
class Geometry:
    """Voxel size in mm (readout, phase, slice), and the affine from those indices to RAS mm.

    Either is None where the file does not give it.
    """

    voxel_size: tuple[float, float, float] | None = None
    affine: Array | None = None

    def __post_init__(self) -> None:
        size = self.voxel_size
        if size is not None and (len(size) != 3 or not all(0 < each < np.inf for each in size)):
            raise InputError(f"The voxel size {size} must be three widths above 0, in mm.")

    @property
    def attrs(self) -> dict[str, Any]:
        """What is known, as attributes of a result."""
        known = {"voxel_size": self.voxel_size, "affine": self.affine}
        return {name: value for name, value in known.items() if value is not None}
