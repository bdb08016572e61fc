"""ESPIRiT sensitivities (Uecker and others, 2014), one set of maps."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ammust.arrays import Array, divide_or_zero, hermitian
from ammust.threads import parallel_map

REGION = 24
_KERNEL = 6
# Singular values below this share of the largest span the null space.
_SUBSPACE_THRESHOLD = 0.02
# Voxels with a smaller eigenvalue lie outside the object.
_CROP = 0.8
# Noise lowers the eigenvalues too, so voxels above this share of the peak signal always stay.
_BRIGHT = 0.25
# The power iteration runs in rounds, and leaves a voxel once a step hardly moves its vector.
_ROUNDS, _ROUND_STEPS, _SETTLED = 6, 5, 1e-4
_WORKING_ENTRIES = 250_000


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
    along_y = along_y.astype(np.complex64)
    by_lag = correlation.reshape(*correlation.shape[:2], -1).astype(np.complex64)
    vectors, signal = _normalised(np.ascontiguousarray(start.T, np.complex64))
    bright = signal > _BRIGHT * np.quantile(signal, 0.99)
    step = max(1, _WORKING_ENTRIES // (rows * coils**2))

    def solve(first: int) -> None:
        part = slice(first, first + step)
        by_column = np.tensordot(along_x[part].astype(np.complex64), by_lag, (1, 1))
        operators = (along_y @ by_column).reshape(-1, coils, coils)
        _iterate(operators, vectors[part].reshape(-1, coils), bright[part].ravel())

    parallel_map(solve, range(0, columns, step))
    return vectors.T


def _iterate(operators: Array, vectors: Array, bright: Array) -> None:
    """Turn each voxel's vector into its leading eigenvector, or zero outside the object."""
    flat = operators.reshape(len(operators), -1)
    # No eigenvalue exceeds the Frobenius norm, which rules out most of the background.
    possible = bright | (np.vecdot(flat, flat).real > _CROP**2)
    active, values = np.flatnonzero(possible), np.zeros(len(vectors), np.float32)
    for _ in range(_ROUNDS):
        own, current = operators[active], vectors[active, :, None]
        for _ in range(_ROUND_STEPS - 1):
            current = own @ current
        previous = _normalised(current[..., 0])[0]
        vectors[active], values[active] = _normalised((own @ previous[..., None])[..., 0])
        change = vectors[active] - previous
        active = active[np.vecdot(change, change).real > _SETTLED**2]
        if not len(active):
            break
    vectors[(values <= _CROP) & ~bright] = 0


def _normalised(vectors: Array) -> tuple[Array, Array]:
    lengths = np.sqrt(np.vecdot(vectors, vectors).real)
    return vectors * divide_or_zero(np.ones(1, lengths.dtype), lengths)[..., None], lengths


def _kernel_correlation(region: Array) -> Array:
    """The projection on the signal subspace, summed by lag: (lag y, lag x, coil, coil)."""
    coils = len(region)
    height, width = (min(_KERNEL, max(2, (size + 1) // 3 + 1)) for size in region.shape[1:])
    windows = sliding_window_view(region.astype(complex), (height, width), axis=(1, 2))
    patches = windows.transpose(3, 4, 0, 1, 2).reshape(height * width * coils, -1)
    live = height * width * np.linalg.matrix_rank(region.reshape(coils, -1))
    signal = _signal_subspace(patches, live).astype(np.complex64)
    conjugates = hermitian(signal.reshape(height, width, coils, -1))
    correlation = np.zeros((2 * height - 1, 2 * width - 1, coils, coils), complex)
    for y, x in np.ndindex(height, width):
        lags = slice(height - 1 - y, 2 * height - 1 - y), slice(width - 1 - x, 2 * width - 1 - x)
        correlation[lags] += (signal @ conjugates[y, x]).reshape(height, width, coils, coils)
    return correlation / (height * width)


def _signal_subspace(patches: Array, live: int) -> Array:
    """The left singular vectors above the noise, from the smaller of the two Gram matrices."""
    is_tall = len(patches) > patches.shape[1]
    side = hermitian(patches) if is_tall else patches
    squares, vectors = np.linalg.eigh(side @ hermitian(side))
    values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
    edge = _noise_edge(values[:live], max(live, patches.shape[1]))
    kept = values >= min(max(_SUBSPACE_THRESHOLD * values[0], edge), values[0])
    return divide_or_zero(patches @ vectors[:, kept], values[kept]) if is_tall else vectors[:, kept]


def _noise_edge(values: Array, longer_side: int) -> float:
    """The largest singular value that white noise reaches, judged by the smallest ones.

    It follows from the Marchenko-Pastur law, and needs no knowledge of the noise's scale.
    """
    ratio = len(values) / longer_side
    grid = np.linspace((1 - ratio**0.5) ** 2, (1 + ratio**0.5) ** 2, 2001)
    density = np.sqrt((grid[-1] - grid[1:]) * (grid[1:] - grid[0])) / grid[1:]
    quantile = np.interp(0.15, np.cumsum(density) / density.sum(), grid[1:])
    return float(np.quantile(values, 0.15) * np.sqrt(grid[-1] / quantile))
