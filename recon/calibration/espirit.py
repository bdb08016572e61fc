"""ESPIRiT sensitivities (Uecker and others, 2014), one set of maps."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ammust.arrays import Array, divide_or_zero, hermitian

REGION = 24
_KERNEL = 6
# Singular values below this share of the largest span the null space.
_SUBSPACE_THRESHOLD = 0.02
# Voxels with a smaller eigenvalue lie outside the object.
_CROP = 0.8
# Noise lowers the eigenvalues too, so voxels above this share of the peak signal always stay.
_BRIGHT = 0.25
_POWER_ITERATIONS = 30
_WORKING_ENTRIES = 500_000


def espirit(region: Array, start: Array) -> Array:
    """Unit maps (coil, y, x) from a whitened calibration region (coil, ky, kx).

    `start` holds low-resolution coil images, from which each voxel's eigenvector is iterated.
    """
    coils, rows, columns = start.shape
    correlation = _kernel_correlation(region)
    along_y, along_x = (
        np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(lags) - lags // 2) / n)
        for n, lags in zip((rows, columns), correlation.shape[:2], strict=True)
    )
    by_column = (along_x @ correlation.reshape(*correlation.shape[:2], -1)).astype(np.complex64)
    directions, signal = _normalised(np.moveaxis(start, 0, -1))
    vectors, bright = directions.astype(np.complex64), signal > _BRIGHT * np.quantile(signal, 0.99)
    step = max(1, _WORKING_ENTRIES // (columns * coils**2))
    for first in range(0, rows, step):
        part = slice(first, first + step)
        operators = np.tensordot(along_y[part].astype(np.complex64), by_column, 1)
        operators = operators.reshape(-1, columns, coils, coils)
        current = vectors[part]
        for _ in range(_POWER_ITERATIONS):
            current, values = _normalised((operators @ current[..., None])[..., 0])
        vectors[part] = current * ((values > _CROP) | bright[part])
    return np.moveaxis(vectors, -1, 0)


def _normalised(vectors: Array) -> tuple[Array, Array]:
    lengths = np.sqrt(np.vecdot(vectors, vectors).real)[..., None]
    return vectors * divide_or_zero(np.ones(1, lengths.dtype), lengths), lengths


def _kernel_correlation(region: Array) -> Array:
    """The projection on the signal subspace, summed by lag: (lag y, lag x, coil, coil)."""
    coils = len(region)
    height, width = (min(_KERNEL, max(2, (size + 1) // 3 + 1)) for size in region.shape[1:])
    windows = sliding_window_view(region.astype(complex), (height, width), axis=(1, 2))
    patches = windows.transpose(3, 4, 0, 1, 2).reshape(height * width * coils, -1)
    vectors, values, _ = np.linalg.svd(patches, full_matrices=False)
    live = height * width * np.linalg.matrix_rank(region.reshape(coils, -1))
    cut = max(
        _SUBSPACE_THRESHOLD * values[0], _noise_edge(values[:live], max(live, patches.shape[1]))
    )
    signal = vectors[:, values >= min(cut, values[0])]
    projection = (signal @ hermitian(signal)).reshape(height, width, coils, height, width, coils)
    correlation = np.zeros((2 * height - 1, 2 * width - 1, coils, coils), complex)
    for y, x in np.ndindex(height, width):
        lags = slice(height - 1 - y, 2 * height - 1 - y), slice(width - 1 - x, 2 * width - 1 - x)
        correlation[lags] += projection[:, :, :, y, x]
    return correlation / (height * width)


def _noise_edge(values: Array, longer_side: int) -> float:
    """The largest singular value that white noise reaches, judged by the smallest ones.

    It follows from the Marchenko-Pastur law, and needs no knowledge of the noise's scale.
    """
    ratio = len(values) / longer_side
    grid = np.linspace((1 - ratio**0.5) ** 2, (1 + ratio**0.5) ** 2, 2001)
    density = np.sqrt((grid[-1] - grid[1:]) * (grid[1:] - grid[0])) / grid[1:]
    quantile = np.interp(0.15, np.cumsum(density) / density.sum(), grid[1:])
    return float(np.quantile(values, 0.15) * np.sqrt(grid[-1] / quantile))
