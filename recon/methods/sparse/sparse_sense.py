"""SparseSENSE: one sparse image that fits the samples of all coils."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

import ammust as am
from ammust.arrays import Array, divide_or_zero, multiply_axis
from recon.calibration.noise import estimate_noise
from recon.chains import ChainBuilder, add_coil_images
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.methods.requirements import WithSensitivities
from recon.methods.sparse.base import SparseMethod, SparseModel
from recon.methods.sparse.recovery import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseSense(SparseMethod, WithSensitivities):
    """SENSE with an ℓ1 penalty, for any Cartesian mask."""

    name: ClassVar[str] = "sparse-sense"

    def fit(self, scan: Scan) -> "SparseSenseModel":
        self.check(scan)
        return SparseSenseModel(self, scan, estimate_noise(scan, self.noise))


class SparseSenseModel(SparseModel):
    """The unknown is the image over its unaccelerated noise, so one λ and one step suit it all."""

    @cached_property
    def _unit_maps_and_noise(self) -> tuple[Array, Array]:
        white = multiply_axis(self.whitener, self.sensitivities, 1)
        noise = divide_or_zero(1.0, np.linalg.norm(white, axis=1))
        return np.ascontiguousarray(white * noise[:, np.newaxis], np.complex64), noise

    def _build(self, pattern: Pattern) -> Problem:
        scan, held, (maps, noise) = self.scan, self.held(pattern), self._unit_maps_and_noise
        self.assume("The sensitivities are fixed during the run, so they add no noise.")
        before = self.white_samples(pattern)
        add_coil_images(before, scan, scan.grid.rows, pattern.indices)
        before.append(am.CoilCombination(maps.conj()))
        after = ChainBuilder(before.space)
        after.add(am.Diagonal, noise)
        after.crop("y", scan.grid.image_rows)
        return Problem(before.build(), [self.normal(held, each) for each in maps], after.build())
