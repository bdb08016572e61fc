"""The root sum of squares (Erdogmus's Eq. 3)."""

from dataclasses import dataclass
from typing import ClassVar

from ammust import CoilCombination, Operator
from ammust.arrays import Array
from recon.calibration.noise import estimate_noise
from recon.data.scan import Scan
from recon.method import setting
from recon.methods.combination.base import (
    WHITEN,
    Combination,
    CombinationModel,
    coil_norm,
    unit_vectors,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class SumOfSquares(Combination):
    """ρ = √(sᴴs) at each voxel. The image is real."""

    name: ClassVar[str] = "sos"
    whiten: bool = setting(False, WHITEN)

    def fit(self, scan: Scan) -> "SumOfSquaresModel":
        self.check(scan)
        model = SumOfSquaresModel(self, scan, estimate_noise(scan, self.noise))
        model.adopt_own_sensitivities()
        return model


class SumOfSquaresModel(CombinationModel):
    def combine(self, images: Array) -> Array:
        return coil_norm(images)[..., 0, :, :]

    def derivative(self, images: Array) -> Operator:
        direction = unit_vectors(images)
        return CoilCombination(direction.conj() / 2, direction / 2)
