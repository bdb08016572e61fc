"""Which samples to keep of a fully sampled scan, or to acquire in a simulated one."""

from dataclasses import dataclass

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.sampling import Grid, Pattern
from recon.data.variable_density import variable_density_lines


@dataclass(frozen=True)
class Undersampling:
    acceleration: int = 1
    calibration_lines: int = 24
    sampling: str = "regular"
    regular_factor: int = 1
    readout_acceleration: int = 1
    keep_calibration: bool = False

    def __post_init__(self) -> None:
        if self.sampling not in ("regular", "variable-density"):
            raise InputError(f"`sampling` is regular or variable-density, not {self.sampling!r}.")
        if self.calibration_lines < 0 or min(self.regular_factor, self.readout_acceleration) < 1:
            raise InputError(
                "`calibration_lines` must be 0 or more, and `regular_factor` and "
                "`accelerate_readout` 1 or more."
            )
        if self.sampling == "regular" and self.regular_factor > 1:
            raise InputError("`regular_factor` goes with `sampling=variable-density`. Add that.")
        if self.keeps_everything and (self.sampling != "regular" or self.keep_calibration):
            raise InputError("`sampling` and `keep_calibration` go with `accelerate`. Add that.")

    @property
    def keeps_everything(self) -> bool:
        return self.acceleration == self.readout_acceleration == 1

    def central_lines(self, grid: Grid) -> Array:
        return _central(np.arange(grid.rows), grid.rows, self.calibration_lines)

    def central_samples(self, grid: Grid) -> Array:
        """Which readout samples calibrate: all, unless the readout is undersampled too."""
        count = self.calibration_lines * grid.columns // grid.image_columns
        inside = np.isin(grid.sample_indices, _central(grid.sample_indices, grid.columns, count))
        return inside | (self.readout_acceleration == 1)

    def pattern(self, available: Array, grid: Grid) -> Pattern:
        if self.sampling == "regular":
            chosen = np.arange(grid.rows // 2 % self.acceleration, grid.rows, self.acceleration)
        else:
            chosen = variable_density_lines(grid.rows, self.acceleration, self.regular_factor)
        columns = (grid.sample_indices - grid.columns // 2) % self.readout_acceleration == 0
        held = np.outer(np.isin(available, chosen), columns)
        if self.keep_calibration:
            held |= np.outer(
                np.isin(available, self.central_lines(grid)), self.central_samples(grid)
            )
        return Pattern.of_mask(available, held)


def _central(positions: Array, size: int, count: int) -> Array:
    first = size // 2 - count // 2
    return positions[(positions >= first) & (positions < first + count)]
