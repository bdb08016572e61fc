"""SENSE (Pruessmann and others, 1999), as Bruce's chain of operators."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array, multiply_axis
from ammust.operators.filters import window_weights
from ammust.operators.unfolding import check_tikhonov, ridge
from ammust.operators.whitening import CoilMixing
from recon.calibration.noise import NoiseSource, estimate_noise, given_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder, add_coil_images, kspace_filter
from recon.method import Model, setting
from recon.methods.requirements import WithSensitivities, require_enough_coils, require_whole_lines
from recon.readers.array_files import open_auxiliary
from recon.sampling import EDGE_LINE_ZEROED, Pattern, edge_gap_middle
from recon.scan import Scan


@dataclass(frozen=True, kw_only=True, eq=False)
class Sense(WithSensitivities):
    """Exact least-squares unfolding, for any acceleration, line offset and matrix.

    `noise` is the true noise, which the audit propagates. `assumed_noise` and `voxel_covariance`
    only weight the fit.
    """

    name: ClassVar[str] = "sense"
    assumed_noise: NoiseSource | None = setting(
        None, "the noise that weights the fit: true, white, or a file"
    )
    tikhonov: float = setting(0.0, "regularisation, as a share of the mean diagonal of SᴴΨ⁻¹S")
    voxel_covariance: Any = setting(
        None, "a file with the assumed covariance of the aliased voxels (Bruce's Eq. 19)"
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
        super().check(scan)

    def fit(self, scan: Scan) -> "SenseModel":
        self.check(scan)
        return SenseModel(self, scan, estimate_noise(scan, self.noise))


class SenseModel(Model):
    method: Sense

    def __init__(self, method: Sense, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self.assumed_noise = self._assumed_noise()
        if scan.acceleration > (rank := self.assumed_noise.rank):
            raise InputError(
                f"{scan.name} has only {rank} independent channels, too few for an acceleration of "
                f"{scan.acceleration}. Check the noise and the coils, or lower the acceleration."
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
        return self._chain(pattern.unaccelerated(self.scan.grid.rows), 0.0, None)

    def _chain(self, pattern: Pattern, tikhonov: float, voxel_covariance: Any) -> Operator:
        scan, maps, noise = self.scan, self.sensitivities, self.assumed_noise
        rows, step = scan.grid.rows, pattern.step
        chain = ChainBuilder(scan.frame_space(pattern))
        if self.method.filter:
            chain.append(kspace_filter(scan, pattern, self.method.filter, self.method.filter_width))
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
            index = scan.slices // 2
            maps = self.sensitivities[index]
            chain = ChainBuilder(scan.frame_space(pattern).without("slice"))
            add_coil_images(chain, scan, rows, lines)
            chain.append(am.ColumnUnfolding(maps, lines, self.assumed_noise))
            chain.append(am.SensitivityEncoding(maps))
            chain.add(am.Fourier, ["y"])
            frame = scan.frame(scan.patterns.index(pattern))[index]
            energy = (np.abs(chain.build().apply(frame)).astype(float) ** 2).sum(axis=(0, 2))
            if energy[middle[0]] < 2 * energy[lines[[0, -1]]].max():
                return middle[:0]
        self.assume(EDGE_LINE_ZEROED)
        return middle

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
