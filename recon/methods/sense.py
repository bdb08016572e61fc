"""SENSE (Pruessmann and others, 1999), as Bruce's chain of operators."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array, multiply_axis
from ammust.operators.bands import moves_by_whole_rows
from ammust.operators.filters import window_weights
from ammust.operators.unfolding import check_tikhonov, ridge
from ammust.operators.whitening import CoilMixing
from recon.calibration.noise import NoiseSource, estimate_noise, given_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder, add_coil_images, combination_chain, kspace_filter
from recon.data.acquisition import Multiband
from recon.data.sampling import EDGE_LINE_ZEROED, Pattern, edge_gap_middle
from recon.data.scan import Scan
from recon.files.array_files import open_auxiliary
from recon.method import Model, setting
from recon.methods.requirements import (
    WithSensitivities,
    aliased_voxels,
    require_enough_coils,
    require_whole_lines,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Sense(WithSensitivities):
    """Exact least-squares unfolding, for any acceleration, line offset, matrix and CAIPI shift.

    `noise` is the true noise, which the audit propagates. `assumed_noise` and `voxel_covariance`
    only weight the fit.
    """

    name: ClassVar[str] = "sense"
    separates_slices: ClassVar[bool] = True
    assumed_noise: NoiseSource | None = setting(
        None, "the noise that weights the fit: true, white, or a file"
    )
    tikhonov: float = setting(0.0, "regularisation, as a share of the mean diagonal of SᴴΨ⁻¹S")
    voxel_covariance: Any = setting(
        None, "a file with the assumed covariance of the aliased voxels"
    )
    filter: str | None = setting(None, "a k-space window: hann, tukey or gaussian")
    filter_width: float = setting(
        0.5, "the share of k-space in Tukey's taper or the Gaussian's FWHM"
    )

    def __post_init__(self) -> None:
        check_tikhonov(self.tikhonov)
        window_weights(self.filter or "gaussian", np.zeros(1), self.filter_width)

    def check(self, scan: Scan) -> None:
        require_whole_lines(self, scan)
        require_enough_coils(self, scan)
        if scan.multiband and self.voxel_covariance is not None:
            raise InputError(
                f"{scan.name} is multiband, and voxel_covariance describes one slice. Leave it out."
            )
        super().check(scan)

    def fit(self, scan: Scan) -> "SenseModel":
        self.check(scan)
        return SenseModel(self, scan, estimate_noise(scan, self.noise))


class SenseModel(Model):
    method: Sense

    def __init__(self, method: Sense, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self.assumed_noise = self._assumed_noise()
        if aliased_voxels(scan) > (rank := self.assumed_noise.rank):
            raise InputError(
                f"{scan.name} has only {rank} independent channels, too few for an acceleration of "
                f"{aliased_voxels(scan)}. Check the noise and the coils, or lower the acceleration."
            )
        self.assumptions.append("The sensitivities are fixed during the run, so they add no noise.")
        if method.tikhonov:
            self.warnings.append(
                "Regularisation lowers the noise by letting signal leak between aliased voxels. "
                "See the leakage maps."
            )
        self._chains: dict[Pattern, Operator] = {}
        self.linearise(scan.patterns[0])

    def _assumed_noise(self) -> am.CoilCovariance:
        source = self.method.assumed_noise
        if source is None:
            if self.noise.is_rough:
                self.assumptions.append(
                    "The noise estimate is too rough to weight the fit, which takes the coils as "
                    "equal and independent. The maps use the estimate."
                )
            return self.noise.weighting
        if isinstance(source, str) and source == "true":
            return self.noise.covariance.circular()
        self.assumptions.append(
            "The fit is weighted by an assumed noise; the maps use the true one."
        )
        if isinstance(source, str) and source == "white":
            return self.noise.white
        return given_noise(self.scan, source, ("true", "white")).covariance

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if pattern not in self._chains:
            method = self.method
            self._chains[pattern] = self._chain(pattern, method.tikhonov, method.voxel_covariance)
        return self._chains[pattern]

    def unaccelerated(self, pattern: Pattern) -> Operator:
        full = pattern.unaccelerated(self.scan.grid.rows)
        if not self.scan.multiband:
            return self._chain(full, 0.0, None)
        chain = self._filtered(full)
        chain.append(combination_chain(self.scan, full, self.sensitivities, self.assumed_noise))
        return chain.build()

    def _filtered(self, pattern: Pattern) -> ChainBuilder:
        method, chain = self.method, ChainBuilder(self.scan.frame_space(pattern))
        if method.filter:
            chain.append(kspace_filter(self.scan, pattern, method.filter, method.filter_width))
        return chain

    def _multiband_chain(self, pattern: Pattern, multiband: Multiband) -> Operator:
        scan, chain, rows = self.scan, self._filtered(pattern), self.scan.grid.rows
        step, lines = pattern.step, pattern.zero_filled(rows)
        bands = (self.sensitivities, multiband.groups, multiband.shift)
        weighting = (self.assumed_noise, self.method.tikhonov)
        if pattern.is_regular and rows % step == 0 and moves_by_whole_rows(multiband.shift, rows):
            add_coil_images(chain, scan, len(lines), pattern.indices // step)
            chain.append(am.BandUnfolding(*bands, step, int(lines[0]), *weighting))
        else:
            solved = np.append(lines, self._edge_lines_to_zero(pattern, lines))
            add_coil_images(chain, scan, rows, pattern.indices)
            chain.append(am.BandColumnUnfolding(*bands, solved, *weighting))
        chain.crop("y", scan.grid.image_rows)
        return chain.build()

    def _chain(self, pattern: Pattern, tikhonov: float, voxel_covariance: Any) -> Operator:
        scan, maps, noise = self.scan, self.sensitivities, self.assumed_noise
        if scan.multiband:
            return self._multiband_chain(pattern, scan.multiband)
        rows, step, chain = scan.grid.rows, pattern.step, self._filtered(pattern)
        lines = pattern.zero_filled(rows)
        unfolding: Operator
        if pattern.is_regular and rows % step == 0:
            add_coil_images(chain, scan, len(lines), pattern.indices // step)
            encoding: Operator = am.SensitivityEncoding(maps, step, int(lines[0]))
            unfolding = am.SenseUnfolding(maps, step, int(lines[0]), noise, tikhonov)
        else:
            solved = np.append(lines, self._edge_lines_to_zero(pattern, lines))
            unfolding = am.ColumnUnfolding(maps, solved, noise, tikhonov)
            if voxel_covariance is None:
                add_coil_images(chain, scan, rows, pattern.indices)
            else:
                add_coil_images(chain, scan, len(lines), np.searchsorted(lines, pattern.lines))
                fold = _folding(unfolding.input_space, lines)
                encoding, unfolding = fold @ am.SensitivityEncoding(maps), unfolding @ fold.T
        if voxel_covariance is not None:
            unfolding = self._voxel_weighted(encoding, unfolding, voxel_covariance)
        chain.append(unfolding)
        chain.crop("y", scan.grid.image_rows)
        return chain.build()

    def _edge_lines_to_zero(self, pattern: Pattern, lines: Array) -> Array:
        """Solving across the edge gap is exact, but on real data can multiply the error fourfold.

        So its middle line is taken as zero where the exact solution fills it with amplified noise.
        """
        scan, rows = self.scan, self.scan.grid.rows
        middle = edge_gap_middle(lines, rows, pattern.step)
        if not len(middle):
            return middle
        if len(lines) == len(pattern.lines) and pattern in scan.patterns:
            index = scan.excitations // 2
            frame = scan.first_frame(pattern)[[index]]
            filled = self._filling(pattern, index).apply(frame)
            energy = (np.abs(filled).astype(float) ** 2).sum(axis=(0, 1, 3))
            if energy[middle[0]] < 2 * energy[lines[[0, -1]]].max():
                return middle[:0]
        self.assume(EDGE_LINE_ZEROED)
        return middle

    def _filling(self, pattern: Pattern, excitation: int) -> Operator:
        """From one excitation's lines to all lines of its slices, by the exact solution."""
        scan, lines, noise = self.scan, pattern.indices, self.assumed_noise
        chain = ChainBuilder(scan.frame_space(pattern).resized("slice", 1))
        add_coil_images(chain, scan, scan.grid.rows, lines)
        if multiband := scan.multiband:
            maps, group = (
                self.sensitivities[list(multiband.groups[excitation])],
                range(multiband.factor),
            )
            chain.append(am.BandColumnUnfolding(maps, [group], multiband.shift, lines, noise))
        else:
            maps = self.sensitivities[[excitation]]
            chain.append(am.ColumnUnfolding(maps, lines, noise))
        chain.append(am.SensitivityEncoding(maps))
        chain.add(am.Fourier, ["y"])
        return chain.build()

    def _voxel_weighted(self, encoding: Operator, plain: Operator, voxel: Any) -> Operator:
        if isinstance(voxel, str | Path):
            voxel = open_auxiliary(voxel, "voxel_covariance").whole(Path(voxel).name).squeeze()
        noise, aliased = self.assumed_noise, plain.input_space
        white = multiply_axis(noise.circular().whitener()[0], self.sensitivities, 1)
        diagonal = (np.abs(white) ** 2).sum(axis=1) * aliased["y"] / self.scan.grid.rows
        # U Ψ Uᵀ of the plain unfolding is the inverse of the normal matrix where Υ = I.
        preconditioner = plain @ CoilMixing(aliased, noise.matrix, noise.pseudo) @ plain.T
        covariance = am.CoilVoxelCovariance(noise, voxel)
        penalty = ridge(self.method.tikhonov, diagonal)
        return am.WeightedLeastSquares(encoding, covariance, penalty, preconditioner)


def _folding(coil_images: am.Space, lines: Array) -> Operator:
    """From whole coil images to the aliased ones that some lines give."""
    chain = ChainBuilder(coil_images)
    chain.add(am.Fourier, ["y"])
    chain.add(am.Sampling, "ky", lines)
    chain.add(am.InverseFourier)
    return chain.build()
