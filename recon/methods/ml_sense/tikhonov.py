"""SENSE with the Tikhonov weight at the corner of the L-curve."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ammust import Operator
from ammust.arrays import Array, divide_or_zero
from ammust.operators.unfolding import check_tikhonov
from recon.calibration.noise import estimate_noise
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.method import setting
from recon.methods.ml_sense.alias_sets import AliasSets, Spectra, power
from recon.methods.requirements import require_regular_lines
from recon.methods.sense import Sense, SenseModel

WEIGHTS = np.logspace(-6, 0, 61)


@dataclass(frozen=True, kw_only=True, eq=False)
class TikhonovSense(Sense):
    """Regularised SENSE, with one weight for the run from the L-curve of its first frame."""

    name: ClassVar[str] = "tikhonov-sense"
    tikhonov: float | None = setting(  # type: ignore[assignment]
        None, "regularisation, as a share of the mean diagonal of SᴴΨ⁻¹S; by default the L-curve's"
    )

    def __post_init__(self) -> None:
        check_tikhonov(self.tikhonov or 0.0)
        Sense(filter=self.filter, filter_width=self.filter_width)

    def check(self, scan: Scan) -> None:
        if self.tikhonov is None:
            require_regular_lines(self, scan)
        super().check(scan)

    def fit(self, scan: Scan) -> "TikhonovSenseModel":
        self.check(scan)
        return TikhonovSenseModel(self, scan, estimate_noise(scan, self.noise))


@dataclass(frozen=True)
class LCurve:
    """‖μ − Ψη‖² and ‖η‖² at each of `WEIGHTS`, and the curvature of their logarithms."""

    misfit: Array
    size: Array
    curvature: Array

    @classmethod
    def of_frame(cls, sets: AliasSets, frame: Array) -> "LCurve":
        misfit, size, fall = np.zeros((3, len(WEIGHTS)))
        slices = zip(sets.matrices, sets.data(frame.astype(complex)[None])[0], strict=True)
        for matrices, data in slices:
            spectra = Spectra(matrices)
            energy, values = power(spectra.coefficients(data[None])[0]), spectra.values
            total = power(data[:, matrices.any(axis=(0, 1))]).sum()
            misfit += max(total - (energy / values).sum(), 0.0)
            for index, weight in enumerate(WEIGHTS):
                solution = energy / (values + weight) ** 2
                misfit[index] += weight**2 * (solution / values).sum()
                size[index] += solution.sum()
                fall[index] += 2 * (solution / (values + weight)).sum()
        # With d misfit = −λ d size, the curvature needs only the first derivative of the size.
        ratio = divide_or_zero(WEIGHTS * size, misfit)
        turning = divide_or_zero(size, WEIGHTS * fall) - 1 - ratio
        return cls(misfit, size, ratio * turning / (1 + ratio**2) ** 1.5)

    @property
    def corner(self) -> float:
        """The weight of greatest curvature, or the least if the curve never bends that way."""
        return float(WEIGHTS[np.argmax(self.curvature.clip(0))])


class TikhonovSenseModel(SenseModel):
    method: TikhonovSense

    @cached_property
    def l_curve(self) -> LCurve:
        sets = AliasSets(self.scan, self.scan.patterns[0], self.sensitivities, self.assumed_noise)
        return LCurve.of_frame(sets, self.scan.first_frame())

    @cached_property
    def weight(self) -> float:
        weight = self.method.tikhonov
        if weight is None:
            weight = self.l_curve.corner
            if weight == WEIGHTS[0]:
                self.assume("The L-curve has no corner, so the regularisation is negligible.")
            else:
                self.warn(
                    "Regularisation lowers the noise by letting signal leak between aliased "
                    "voxels. See the leakage maps."
                )
        self.fitted["tikhonov"] = weight
        return weight

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if pattern not in self._chains:
            self._chains[pattern] = self._chain(pattern, self.weight, self.method.voxel_covariance)
        return self._chains[pattern]
