"""Where the slices of a simulated run lie, and the order in which they are excited."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from ammust import InputError
from ammust.arrays import Array
from recon.data.acquisition import Multiband

FIELD_OF_VIEW_MM = 240.0
SLICE_ORDERS = ("ascending", "descending", "interleaved")
# Each plane's phase encodings; the first is its default. An oblique plane is a tilted axial one.
ORIENTATIONS = {
    "axial": ("AP", "PA", "RL", "LR"),
    "coronal": ("RL", "LR", "SI", "IS"),
    "sagittal": ("AP", "PA", "SI", "IS"),
    "oblique": ("AP", "PA", "RL", "LR"),
}
_NORMALS = {"axial": "S", "coronal": "P", "sagittal": "L", "oblique": "S"}
_TOWARDS_IN_LPS = dict(zip("LPSRAI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
_LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])
_OBLIQUE_DEGREES, _OBLIQUE_CENTRE_MM = (20, -12, 8), (4.0, -6.0, 9.0)


@dataclass(frozen=True)
class Stack:
    """Parallel slices without gaps, numbered along their normal. `matrix` is (readout, phase)."""

    matrix: tuple[int, int]
    thickness: float
    bands: Multiband
    orientation: str
    phase_encoding: str | None
    order: str

    def __post_init__(self) -> None:
        possible = ORIENTATIONS[self.orientation]
        if self.phase_encoding not in (None, *possible):
            raise InputError(
                f"{self.phase_encoding!r} is no phase encoding of {self.orientation} slices. "
                f"Choose {' or '.join(possible)}."
            )

    @property
    def slices(self) -> int:
        return len(self.bands.groups) * self.bands.factor

    @property
    def voxel(self) -> tuple[float, float, float]:
        return FIELD_OF_VIEW_MM / self.matrix[0], FIELD_OF_VIEW_MM / self.matrix[1], self.thickness

    @cached_property
    def directions(self) -> Array:
        """Readout, phase and slice directions in LPS, as the rows of a rotation."""
        return self._directions(self.phase_encoding)

    def _directions(self, phase_encoding: str | None) -> Array:
        phase = _TOWARDS_IN_LPS[(phase_encoding or ORIENTATIONS[self.orientation][0])[1]]
        normal = _TOWARDS_IN_LPS[_NORMALS[self.orientation]]
        rows = np.array([np.cross(phase, normal), phase, normal]) + 0.0
        if self.orientation != "oblique":
            return rows
        return Rotation.from_euler("xyz", _OBLIQUE_DEGREES, degrees=True).apply(rows)

    @cached_property
    def positions(self) -> Array:
        """The centre of each slice in LPS mm."""
        heights = (np.arange(self.slices) - (self.slices - 1) / 2) * self.thickness
        centre = np.array(_OBLIQUE_CENTRE_MM) * (self.orientation == "oblique")
        return centre + heights[:, None] * self.directions[2]

    @cached_property
    def affine(self) -> Array:
        """From (readout, phase, slice) indices to RAS mm."""
        steps = self.directions * np.array(self.voxel)[:, None]
        corner = self.positions[0] - np.array(self.matrix) // 2 @ steps[:2]
        return np.vstack([(np.vstack([steps, corner]) * _LPS_TO_RAS).T, [0, 0, 0, 1]])

    @cached_property
    def points(self) -> Array:
        """Every voxel's place in RAS mm, as (slice, y, x, 3)."""
        indices = np.indices((self.slices, *self.matrix[::-1]))[::-1]
        return np.moveaxis(indices, 0, -1) @ self.affine[:3, :3].T + self.affine[:3, 3]

    @property
    def points_as_if_axial(self) -> Array:
        """Those places, with the stack turned into the axial plane."""
        return (self.points * _LPS_TO_RAS) @ self._directions(None).T * _LPS_TO_RAS

    @cached_property
    def excitation_order(self) -> Array:
        """The excitations, first in time to last."""
        ascending = np.arange(len(self.bands.groups))
        if self.order == "interleaved":
            return np.concatenate([ascending[::2], ascending[1::2]])
        return ascending[::-1] if self.order == "descending" else ascending

    @cached_property
    def slice_order(self) -> Array:
        """The slice of each counter: band by band, and within a band in the order of time."""
        return np.array(self.bands.groups)[self.excitation_order].T.ravel()
