"""GRAPPA's kernel: its fit to calibration lines, and its form in image space."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from ammust.arrays import Array, hermitian

# Keeps the fit solvable with dead channels or without noise, as a share of the mean diagonal.
_SMALLEST_RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Kernel:
    """filled[d, k] = Σ weights[d, c, i, j] zero_filled[c, k + (lines[i], columns[j])].

    One kernel serves every missing line, and passes the acquired ones unchanged: at each position
    only the taps that meet acquired lines contribute.
    """

    weights: Array
    lines: Array
    columns: Array

    @classmethod
    def identity(cls, coils: int) -> "Kernel":
        return cls(np.eye(coils)[:, :, None, None], np.zeros(1, int), np.zeros(1, int))

    def folded_into(self, combination: Array) -> Array:
        """Weights (coil, y, x) of zero-filled coil images: this kernel, then `combination`."""
        along_y, along_x = (
            np.exp(-2j * np.pi * np.outer(np.arange(size) - size // 2, taps) / size)
            for size, taps in zip(combination.shape[1:], (self.lines, self.columns), strict=True)
        )
        folded = np.zeros(combination.shape, complex)
        for weights, share in zip(self.weights, combination, strict=True):
            folded += share * (along_y @ weights @ along_x.T)
        return folded


def kernel_height(source_lines: int, step: int) -> int:
    """The adjacent lines that one example of the fit takes."""
    return (source_lines - 1) * step + 1


def fit_kernel(region: Array, step: int, shape: tuple[int, int], ridge: float) -> Kernel:
    """Fit to every position in a region (coil, ky, kx). `shape` counts source lines and columns."""
    coils, (source_lines, width) = len(region), shape
    height = kernel_height(source_lines, step)
    windows = sliding_window_view(region.astype(complex), (height, width), axis=(1, 2))
    examples = np.moveaxis(windows, 0, 2)
    sources = examples[..., ::step, :].reshape(-1, coils * source_lines * width)
    central = (source_lines - 2) * step // 2 + 1 + np.arange(step)
    missing = central[central % step > 0]
    targets = examples[..., missing, width // 2].reshape(len(sources), -1)

    normal = hermitian(sources) @ sources
    floor = _SMALLEST_RIDGE * (np.trace(normal).real / len(normal) or 1.0)
    normal += max(ridge, floor) * np.eye(len(normal))
    solved = linalg.cho_solve(linalg.cho_factor(normal), hermitian(sources) @ targets)
    solved = solved.T.reshape(coils, step - 1, coils, source_lines, width)

    reach = max(missing[-1], height - 1 - missing[0])
    weights = np.zeros((coils, coils, 2 * reach + 1, width), complex)
    weights[:, :, reach, width // 2] = np.eye(coils)
    for index, target in enumerate(missing):
        weights[:, :, reach + np.arange(0, height, step) - target] = solved[:, index]
    return Kernel(weights, np.arange(-reach, reach + 1), np.arange(width) - width // 2)
