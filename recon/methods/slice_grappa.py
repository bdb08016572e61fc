"""Slice-GRAPPA (Setsompop and others, 2012) and its leak blocking (Cauley and others, 2014)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array, divide_or_zero, hermitian, multiply_axis
from ammust.threads import parallel_map
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder, add_coil_images
from recon.data.acquisition import Multiband
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.method import setting
from recon.methods.grappa import Grappa, GrappaModel, _acquired_columns
from recon.methods.grappa_kernel import Kernel, kernel_height

# Keeps the fit solvable with dead channels or without noise, as a share of the mean diagonal.
_SMALLEST_RIDGE = 1e-10
_FEWEST_REFERENCE_LINES = 6


@dataclass(frozen=True, kw_only=True, eq=False)
class SliceGrappa(Grappa):
    """Separates the slices of each excitation by one kernel for each, then goes on as GRAPPA.

    On a single-band scan it is GRAPPA.
    """

    name: ClassVar[str] = "slice-grappa"
    separates_slices: ClassVar[bool] = True
    leak_block: bool = setting(True, "fit each kernel to block the other slices, one by one")
    slice_kernel: int = setting(
        5, "columns, and at most as many lines, in the kernel that separates slices; odd"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slice_kernel < 1 or self.slice_kernel % 2 == 0:
            raise InputError(f"slice_kernel is {self.slice_kernel}. Give an odd number from 1.")

    def check(self, scan: Scan) -> None:
        count = len(scan.available_calibration_lines)
        if scan.multiband and count < _FEWEST_REFERENCE_LINES:
            raise InputError(
                f"{scan.name} has {count} adjacent single-band reference lines, and slice-grappa "
                f"needs {_FEWEST_REFERENCE_LINES}. Use `method=sense` with `sensitivities`."
            )
        if scan.multiband and self.slice_kernel > (columns := len(_acquired_columns(scan))):
            raise InputError(
                f"slice_kernel is {self.slice_kernel}, and {scan.name} has only {columns} columns. "
                "Lower it."
            )
        super().check(scan)

    def slice_lines(self, scan: Scan, step: int) -> int:
        """The acquired lines of the kernel that separates slices.

        Parameters
        ----------
        scan : Scan
            The raw data, from `recon.read`.
        step : int
            The distance between acquired lines, R.

        Returns
        -------
        int
            Few enough that each of them meets the centre of k-space during the fit.
        """
        room = len(scan.available_calibration_lines) // 2 + 1
        counts = range(self.slice_kernel, 0, -2)
        return next(count for count in counts if kernel_height(count, step) <= room)

    def fit(self, scan: Scan) -> GrappaModel:
        self.check(scan)
        model = SliceGrappaModel if scan.multiband else GrappaModel
        return model(self, scan, estimate_noise(scan, self.noise))


class SliceGrappaModel(GrappaModel):
    method: SliceGrappa

    def __init__(self, method: SliceGrappa, scan: Scan, noise: NoiseEstimate) -> None:
        assert scan.multiband
        self.multiband: Multiband = scan.multiband
        self._band_weights: dict[int, Array] = {}
        super().__init__(method, scan, noise)
        self.fitted["slice_kernel_lines"] = method.slice_lines(scan, scan.acceleration)
        if not method.leak_block:
            self.warn(
                "Without leak blocking the noise is lower, but signal leaks between the slices of "
                "an excitation. See the leakage maps."
            )

    def slice_kernels(self, group: tuple[int, ...], step: int) -> list[Kernel]:
        """For each band, the kernel between whitened coils that picks it from the summed lines,
        once they have been moved back by its shift."""
        scan, method, calibration = self.scan, self.method, self.scan.calibration
        phases = self.multiband.phases(scan.grid.rows)
        regions = calibration.kspace[list(group)][..., _acquired_columns(scan)]
        shifted = (
            multiply_axis(self.whitener, regions, 1) * phases[:, None, calibration.lines, None]
        )
        shape = method.slice_lines(scan, step), method.slice_kernel
        weights = _fit(shifted, step, shape, self.ridge, method.leak_block)
        lines, columns = (np.arange(size) - size // 2 for size in shape)
        taps = phases[:, scan.grid.rows // 2 + step * lines, None]
        return [
            Kernel(own * tap, step * lines, columns) for own, tap in zip(weights, taps, strict=True)
        ]

    def _chain(self, pattern: Pattern) -> Operator:
        if not pattern.is_regular:
            raise InputError("slice-grappa needs evenly spaced lines. Use `method=sense`.")
        scan, rows, multiband = self.scan, self.scan.grid.rows, self.multiband
        # Where R divides the rows, the zero-filled image repeats, and one period of it is enough.
        folds = 1 if rows % pattern.step else pattern.step
        chain = ChainBuilder(scan.frame_space(pattern))
        add_coil_images(chain, scan, rows // folds, pattern.indices // folds)
        weights = self._separating_weights(pattern.step)
        chain.append(
            am.BandCombination(weights, multiband.groups, multiband.shift, folds, pattern.lines[0])
        )
        chain.crop("y", scan.grid.image_rows)
        return chain.build()

    def _separating_weights(self, step: int) -> Array:
        """Whitening, both kernels and the combination, as one weight per coil and voxel."""
        if step not in self._band_weights:
            maps = self.sensitivities
            weights = np.empty_like(maps)

            def fill(group: tuple[int, ...]) -> None:
                for index, separating in zip(group, self.slice_kernels(group, step), strict=True):
                    white = multiply_axis(self.whitener, maps[index], 0)
                    matched = divide_or_zero(white.conj(), (np.abs(white) ** 2).sum(axis=0))
                    folded = separating.folded_into(self.kernel(index, step).folded_into(matched))
                    weights[index] = multiply_axis(self.whitener.T, folded, 0)

            parallel_map(fill, self.multiband.groups)
            self._band_weights[step] = weights
        return self._band_weights[step]


def _fit(bands: Array, step: int, shape: tuple[int, int], ridge: float, leak_block: bool) -> Array:
    """Weights (band, target coil, source coil, line, column) from regions (band, coil, ky, kx).

    The plain fit takes the sum of the bands to each band, and so lets their errors cancel. Leak
    blocking takes each band by itself to that band, or else to zero.
    """
    coils, (lines, width) = bands.shape[1], shape
    windows = sliding_window_view(bands, (kernel_height(lines, step), width), axis=(2, 3))
    examples = np.moveaxis(windows[..., ::step, :], 1, 3)
    targets = examples[..., lines // 2, width // 2].reshape(len(bands), -1, coils)
    inputs = examples if leak_block else examples.sum(axis=0, keepdims=True)
    sources = inputs.reshape(len(inputs), -1, coils * lines * width)
    stacked = sources.reshape(-1, sources.shape[-1])
    normal = linalg.blas.zherk(1.0, stacked.T).conj()
    floor = _SMALLEST_RIDGE * (np.trace(normal).real / len(normal) or 1.0)
    normal += max(ridge, floor) * np.eye(len(normal))
    products = np.concatenate(hermitian(hermitian(targets) @ sources), axis=1)
    solved = linalg.cho_solve(linalg.cho_factor(normal), products)
    return solved.T.reshape(len(bands), coils, coils, lines, width)
