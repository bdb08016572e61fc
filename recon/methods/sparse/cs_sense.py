"""CS-SENSE (Liang and others, 2009): recover each coil's aliased image, then unfold."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array
from ammust.operators.whitening import CoilMixing
from recon.calibration.noise import estimate_noise
from recon.chains import ChainBuilder, add_coil_images
from recon.data.sampling import EDGE_LINE_ZEROED, Pattern, edge_gap_middle
from recon.data.scan import Scan
from recon.methods.requirements import WithSensitivities, require_whole_lines
from recon.methods.sparse.base import SparseMethod, SparseModel, on_lattice
from recon.methods.sparse.recovery import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class CsSense(SparseMethod, WithSensitivities):
    """R = R1 × R2: sparsity fills in a lattice of every R2-th line, which SENSE then unfolds.

    R2 is read from the lines. Where they fill their lattice, the first step only denoises.
    """

    name: ClassVar[str] = "cs-sense"

    def check(self, scan: Scan) -> None:
        require_whole_lines(self, scan)
        _require_channels(scan, scan.coils)
        super().check(scan)

    def fit(self, scan: Scan) -> "CsSenseModel":
        self.check(scan)
        noise = estimate_noise(scan, self.noise)
        _require_channels(scan, noise.weighting.rank)
        return CsSenseModel(self, scan, noise)


def _require_channels(scan: Scan, channels: int) -> None:
    factor = max(on_lattice(each.indices, scan.grid.rows)[1] for each in set(scan.patterns))
    if factor > channels:
        raise InputError(
            f"{scan.name} has a regular factor of {factor}, more than cs-sense can unfold with "
            f"{channels} independent coils. Lower the factor, or use `method=sparse-sense`."
        )


class CsSenseModel(SparseModel):
    def fitted_lines(self, pattern: Pattern) -> Array:
        return on_lattice(pattern.indices, self.scan.grid.rows)[0]

    def _build(self, pattern: Pattern) -> Problem:
        scan = self.scan
        lines, step = on_lattice(pattern.indices, scan.grid.rows)
        lattice = np.arange(lines[0] % step, scan.grid.rows, step)
        if pattern == scan.patterns[0]:
            # Partial Fourier and zero filling shorten the lattice without thinning it.
            thinning = len(lattice) / len(lines) if np.diff(lines).max() > step else 1.0
            self.fitted |= {"random_factor": thinning, "regular_factor": step}
        self.assume("The sensitivities are fixed during the run, so they add no noise.")
        chain = self.white_samples(pattern)
        if len(lines) < len(pattern.lines):
            self.assume("Central lines off the regular lattice calibrate, but are not unfolded.")
            chain.add(am.Sampling, "ky", np.searchsorted(pattern.indices, lines))
        add_coil_images(chain, scan, len(lattice), lines // step)
        normal = self.normal(np.isin(lattice, lines)[:, np.newaxis])
        unfolding = self._unfolding(chain.space, lattice, step)
        return Problem(chain.build(), [normal] * scan.slices, unfolding)

    def _unfolding(self, aliased: am.Space, lattice: Array, step: int) -> Operator:
        grid, maps, noise = self.scan.grid, self.sensitivities, self.noise.weighting
        chain = ChainBuilder(aliased)
        chain.add(CoilMixing, self.unwhitener)
        if grid.rows % step == 0:
            chain.append(am.SenseUnfolding(maps, step, int(lattice[0]), noise))
        else:
            chain.add(am.Fourier, ["y"])
            chain.zero_fill("ky", grid.rows, lattice)
            chain.add(am.InverseFourier)
            # K-space wraps around, and solving across a wide gap at its edge amplifies the noise.
            if len(middle := edge_gap_middle(lattice, grid.rows, step)):
                lattice = np.append(lattice, middle)
                self.assume(EDGE_LINE_ZEROED)
            chain.append(am.ColumnUnfolding(maps, lattice, noise))
        chain.crop("y", grid.image_rows)
        return chain.build()
