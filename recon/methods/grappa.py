"""GRAPPA (Griswold and others, 2002), applied in image space together with the coil combination."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array, divide_or_zero, multiply_axis
from ammust.threads import parallel_map
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder, add_coil_images
from recon.data.sampling import Pattern, without_calibration
from recon.data.scan import Scan
from recon.method import Model, setting
from recon.methods.grappa_kernel import Kernel, fit_kernel, kernel_height
from recon.methods.requirements import (
    WithSensitivities,
    require_enough_coils,
    require_regular_lines,
)
from recon.methods.scaled_noise import scaled_weighting

# Fewer positions of the kernel along the calibration lines than this cannot show how lines relate.
_FEWEST_POSITIONS = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Grappa(WithSensitivities):
    """Fills each coil's missing lines from their neighbours, then combines the coils linearly.

    The sensitivities serve only the combination.
    """

    name: ClassVar[str] = "grappa"
    kernel_lines: int | None = setting(
        None, "acquired lines in the kernel; by default 2 to 4, as the calibration allows"
    )
    kernel_columns: int = setting(7, "readout samples in the kernel, an odd number")
    regularisation: float = setting(
        1.0, "the ridge of the kernel's fit, as a multiple of the one that the noise level gives"
    )

    def __post_init__(self) -> None:
        if self.kernel_lines is not None and self.kernel_lines < 2:
            raise InputError(f"kernel_lines is {self.kernel_lines}. Give 2 or more.")
        if self.kernel_columns < 1 or self.kernel_columns % 2 == 0:
            raise InputError(f"kernel_columns is {self.kernel_columns}. Give an odd number from 1.")
        if not 0 <= self.regularisation < np.inf:
            raise InputError(f"regularisation is {self.regularisation}. Give 0 or more.")

    def check(self, scan: Scan) -> None:
        if any(_holds_calibration(each, scan.grid.rows) for each in set(scan.patterns)):
            raise InputError(
                f"The frames of {scan.name} hold calibration lines among the evenly spaced ones, "
                "which grappa cannot audit exactly. Leave out `keep_calibration`, or use "
                "`method=iterative-sense` or nlinv."
            )
        require_regular_lines(self, scan)
        require_enough_coils(self, scan)
        self.check_kernel_fits(scan, scan.acceleration)
        super().check(scan)

    def check_kernel_fits(self, scan: Scan, step: int) -> None:
        """Raise `InputError` if the calibration data are too small for the kernel.

        Parameters
        ----------
        scan : Scan
            The raw data, from `recon.read`.
        step : int
            The distance between acquired lines, R.
        """
        if step == 1:
            return
        count = len(scan.available_calibration_lines)
        needed = kernel_height(self.source_lines(scan, step), step) + _FEWEST_POSITIONS - 1
        if count < needed:
            raise InputError(
                f"{scan.name} has {count} adjacent calibration lines, and the kernel of grappa "
                f"needs {needed} at an acceleration of {step}. Raise `calibration_lines` if you "
                "undersample, lower kernel_lines, or use `method=sense` with `sensitivities`."
            )
        if self.kernel_columns > (columns := len(_acquired_columns(scan))):
            raise InputError(
                f"kernel_columns is {self.kernel_columns}, and {scan.name} has only {columns} "
                "columns. Lower it."
            )

    def source_lines(self, scan: Scan, step: int) -> int:
        """The kernel's acquired lines.

        Parameters
        ----------
        scan : Scan
            The raw data, from `recon.read`.
        step : int
            The distance between acquired lines, R.

        Returns
        -------
        int
            By default few enough that each of them meets the centre of k-space during the fit.
        """
        room = len(scan.available_calibration_lines) // 2
        fitting = (count for count in (4, 3) if kernel_height(count, step) <= room)
        return self.kernel_lines or next(fitting, 2)

    def fit(self, scan: Scan) -> "GrappaModel":
        self.check(scan)
        return GrappaModel(self, scan, estimate_noise(scan, self.noise))


class GrappaModel(Model):
    method: Grappa
    unfolds_by_sensitivities = False

    def __init__(self, method: Grappa, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self.whitener, _ = scaled_weighting(scan, noise).whitener()
        # The calibration lines hold nearly all the signal of k-space, but only a part of its
        # noise. With the noise of every position as its ridge, the fit minimises the error of the
        # whole frame.
        lines = scan.patterns[0].unaccelerated(scan.grid.rows).lines
        self.ridge = method.regularisation * len(lines) * len(_acquired_columns(scan))
        self.fitted = {
            "kernel_lines": method.source_lines(scan, scan.acceleration),
            "ridge": self.ridge,
        }
        self.assume("The kernel and the sensitivities are fixed during the run, and add no noise.")
        self._weights: dict[int, Array] = {}
        self._chains: dict[Pattern, Operator] = {}
        self.linearise(scan.patterns[0])

    def kernel(self, index: int, step: int) -> Kernel:
        """The kernel of one slice, between whitened coils."""
        scan, method = self.scan, self.method
        method.check_kernel_fits(scan, step)
        if step == 1:
            return Kernel.identity(scan.coils)
        region = scan.calibration.kspace[index][..., _acquired_columns(scan)]
        shape = method.source_lines(scan, step), method.kernel_columns
        return fit_kernel(multiply_axis(self.whitener, region, 0), step, shape, self.ridge)

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if pattern not in self._chains:
            self._chains[pattern] = self._chain(pattern)
        return self._chains[pattern]

    def _chain(self, pattern: Pattern) -> Operator:
        if not pattern.is_regular:
            raise InputError("grappa needs evenly spaced lines. Use `method=iterative-sense`.")
        scan, rows, step = self.scan, self.scan.grid.rows, pattern.step
        weights, chain = self._image_weights(step), ChainBuilder(scan.frame_space(pattern))
        if rows % step:
            add_coil_images(chain, scan, rows, pattern.indices)
            chain.append(am.CoilCombination(weights))
        else:
            # The zero-filled image repeats, so one period of it is enough.
            add_coil_images(chain, scan, rows // step, pattern.indices // step)
            folds = am.SensitivityEncoding(weights, step, pattern.lines[0])
            chain.append(
                am.CoilCombination(weights * folds.row_factors.conj(), rows=folds.aliased_rows)
            )
        chain.crop("y", scan.grid.image_rows)
        return chain.build()

    def _image_weights(self, step: int) -> Array:
        """Whitening, the kernel and the combination, as one weight per coil and voxel."""
        if step not in self._weights:
            maps = self.sensitivities

            def of_slice(index: int) -> Array:
                white = multiply_axis(self.whitener, maps[index], 0)
                combination = divide_or_zero(white.conj(), (np.abs(white) ** 2).sum(axis=0))
                folded = self.kernel(index, step).folded_into(combination)
                return multiply_axis(self.whitener.T, folded, 0)

            self._weights[step] = np.stack(parallel_map(of_slice, range(self.scan.slices)))
        return self._weights[step]


def _holds_calibration(pattern: Pattern, rows: int) -> bool:
    return pattern.mask is None and without_calibration(pattern.indices, rows) != pattern


def _acquired_columns(scan: Scan) -> Array:
    """The columns of the calibration lines that an asymmetric echo has not left empty."""
    grid = scan.grid
    columns = np.arange(grid.image_columns)
    samples = (columns - grid.image_columns // 2) * grid.columns / grid.image_columns
    samples += grid.columns // 2 - grid.first_sample
    return columns[(samples >= 0) & (samples < grid.samples)]
