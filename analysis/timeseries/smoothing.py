"""From a width in millimetres to a smoothing operator."""

from dataclasses import dataclass

import numpy as np

from ammust import GaussianSmoothing, InputError, Operator
from recon import Scan


@dataclass(frozen=True)
class Smoothing:
    fwhm: float = 0.0
    in_plane: bool = False
    preserve: str = "mean"

    def __post_init__(self) -> None:
        if not 0 <= self.fwhm < np.inf:
            raise InputError(f"`fwhm` is {self.fwhm:g}. Give a width of 0 or more, in mm.")
        if self.preserve not in ("mean", "variance"):
            raise InputError(f"`preserve` is mean or variance, not {self.preserve!r}.")

    def widths(self, scan: Scan) -> dict[str, float]:
        """The FWHM in voxels along each dimension that is smoothed."""
        sizes = dict(zip(("x", "y", "slice"), scan.geometry.voxel_size or (1, 1, 1), strict=True))
        if self.in_plane or scan.slices == 1:
            del sizes["slice"]
        return {dim: self.fwhm / size for dim, size in sizes.items()}

    def operator(self, scan: Scan) -> Operator | None:
        if not self.fwhm:
            return None
        return GaussianSmoothing(scan.image_space, self.widths(scan), self.preserve)

    def assumptions(self, scan: Scan) -> list[str]:
        if not self.fwhm:
            return []
        where = "in 3D" if "slice" in self.widths(scan) else "within slices"
        return [f"The complex images were smoothed {where}, keeping their {self.preserve}."]

    def warnings(self, scan: Scan) -> list[str]:
        if self.fwhm and scan.geometry.voxel_size is None:
            return [
                f"The voxel size is unknown, so `fwhm` {self.fwhm:g} was taken in voxels. Give "
                "`voxel_size` to use mm."
            ]
        return []
