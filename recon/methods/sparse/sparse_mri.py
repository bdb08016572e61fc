"""SparseMRI (Lustig and others, 2007) on each coil, and then the sum of squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array, divide_or_zero
from ammust.operators.sampling import central_indices
from ammust.operators.whitening import CoilMixing
from recon.calibration.noise import estimate_noise
from recon.chains import ChainBuilder, add_coil_images
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.methods.sparse.base import SparseMethod, SparseModel, on_lattice
from recon.methods.sparse.recovery import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseMri(SparseMethod):
    """Needs no sensitivities, but random sampling. Its image is real."""

    name: ClassVar[str] = "sparse-mri"

    def check(self, scan: Scan) -> None:
        super().check(scan)
        grid = scan.grid
        for pattern in set(scan.patterns):
            factor = on_lattice(pattern.indices, grid.rows)[1]
            if pattern.mask is not None:
                outer = ~np.isin(pattern.indices, scan.available_calibration_lines)
                columns = grid.sample_indices[pattern.mask[outer].any(axis=0)]
                factor *= on_lattice(columns, grid.columns)[1] if len(columns) > 1 else 1
            if factor > 1:
                raise InputError(
                    f"sparse-mri cannot undo the regular {factor}-fold undersampling of "
                    f"{scan.name}, whose aliases are as sparse as the image. Use "
                    "`method=sparse-sense` or cs-sense, or `sampling=variable-density`."
                )

    def fit(self, scan: Scan) -> "SparseMriModel":
        self.check(scan)
        return SparseMriModel(self, scan, estimate_noise(scan, self.noise))


class SparseMriModel(SparseModel):
    def _build(self, pattern: Pattern) -> Problem:
        scan = self.scan
        before = self.white_samples(pattern)
        add_coil_images(before, scan, scan.grid.rows, pattern.indices)
        normals = [self.normal(self.held(pattern))] * scan.slices
        return Problem(before.build(), normals, CoilMixing(before.space, self.unwhitener))

    @cached_property
    def sensitivities(self) -> Array:
        """The first frame's coil images over their sum of squares."""
        return self._directions(self.scan.patterns[0], self.scan.first_frame())

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        coil_images, grid = super().apply(pattern, frames), self.scan.grid
        kept = coil_images[..., central_indices(grid.image_rows, grid.rows), :]
        return _root_sum_of_squares(kept).astype(coil_images.dtype)

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        recovery = super().linearise(pattern, frame)
        assert frame is not None
        return self._combination(self._directions(pattern, frame)) @ recovery

    def unaccelerated(self, pattern: Pattern) -> Operator:
        full = pattern.unaccelerated(self.scan.grid.rows)
        chain = ChainBuilder(self.scan.frame_space(full))
        add_coil_images(chain, self.scan, self.scan.grid.rows, full.indices)
        return self._combination(self.sensitivities) @ chain.build()

    def _directions(self, pattern: Pattern, frame: Array) -> Array:
        coil_images = super().apply(pattern, frame)
        return divide_or_zero(coil_images, _root_sum_of_squares(coil_images)[:, np.newaxis])

    def _combination(self, directions: Array) -> Operator:
        """The derivative of the root sum of squares: Re(uᴴ a), for coil images along u."""
        combination = am.CoilCombination(directions.conj() / 2, directions / 2)
        chain = ChainBuilder(combination.input_space)
        chain.append(combination)
        chain.crop("y", self.scan.grid.image_rows)
        return chain.build()


def _root_sum_of_squares(coil_images: Array) -> Array:
    return np.sqrt(np.square(np.abs(coil_images), dtype=float).sum(axis=-3))
