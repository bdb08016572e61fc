"""ESPIRiT sensitivities (Uecker and others, 2014), one set of maps."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ammust.arrays import Array, divide_or_zero, hermitian
from ammust.kernels import LANES, aligned_empty
from ammust.operators.fourier import centred_fft, fourier_matrix
from ammust.threads import one_blas_thread, parallel_map
from recon.calibration.leading_vectors import eigensystem
from recon.kernels import pays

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
# NumPy does well here, so only a job this many times the usual size repays loading Numba.
_PLAIN_ADVANTAGE = 600


def espirit(region: Array, start: Array, slices: int = 1) -> Array:
    """Unit maps (coil, y, x) from a whitened calibration region (coil, ky, kx).

    `start` holds low-resolution coil images, from which each voxel's eigenvector is iterated.
    `slices` counts those of the whole job.
    """
    with one_blas_thread():
        return _maps(region, start, slices)


def _maps(region: Array, start: Array, slices: int) -> Array:
    coils, rows, columns = start.shape
    correlation = _kernel_correlation(region)
    lags_y, lags_x = correlation.shape[:2]
    along_x = np.exp(2j * np.pi * _turns(columns, np.arange(lags_x) - lags_x // 2))
    # Opposite lags are each other's conjugate transposes, so cosines and sines will do along y.
    turns = 2 * np.pi * _turns(rows, np.arange(1, lags_y // 2 + 1))
    along_y = np.hstack([np.ones((rows, 1)), np.cos(turns), np.sin(turns)]).astype(np.float32)
    ahead, behind = correlation[lags_y // 2 + 1 :], correlation[: lags_y // 2][::-1]
    by_wave = np.concatenate([correlation[[lags_y // 2]], ahead + behind, 1j * (ahead - behind)])
    by_lag = by_wave.swapaxes(0, 1).reshape(lags_x, -1).astype(np.complex64)
    by_column = (along_x.astype(np.complex64) @ by_lag).reshape(columns, lags_y, -1)
    vectors, signal = _normalised(np.ascontiguousarray(start.T, np.complex64))
    bright = signal > _BRIGHT * np.quantile(signal, 0.99)
    bright = bright.ravel()
    # No eigenvalue exceeds the Frobenius norm, which rules out most of the background.
    waves = by_column.view(np.float32)
    norms = np.vecdot(along_y @ np.vecdot(waves[:, :, None], waves[:, None]), along_y)
    possible = np.flatnonzero(bright | (norms.ravel() > _CROP**2))
    result, step = np.zeros((columns * rows, coils), np.complex64), _WORKING_ENTRIES // coils**2 + 1

    iterated = _compiled if is_compiled(slices * rows * columns, coils) else _iterated

    def solve(first: int) -> None:
        voxels = possible[first : first + step]
        operators = aligned_empty((len(voxels), coils, coils))
        flat, (x, y) = operators.reshape(len(voxels), -1).view(np.float32), np.divmod(voxels, rows)
        edges = [0, *(np.flatnonzero(np.diff(x)) + 1).tolist(), len(x)]
        for start, end in pairwise(edges):
            np.matmul(along_y[y[start:end]], waves[x[start]], out=flat[start:end])
        found, values = iterated(operators, vectors[x, y])
        result[voxels] = found * ((values > _CROP) | bright[voxels])[:, None]

    parallel_map(solve, range(0, len(possible), step))
    return result.reshape(columns, rows, coils).T


def _turns(size: int, lags: Array) -> Array:
    return np.outer(np.arange(size) - size // 2, lags) / size


def is_compiled(voxels: int, coils: int) -> bool:
    return coils >= LANES and pays(voxels * coils**2 / _PLAIN_ADVANTAGE)


def load_kernel() -> None:
    _compiled(np.zeros((0, LANES, LANES), np.complex64), np.zeros((0, LANES), np.complex64))


def _compiled(operators: Array, vectors: Array) -> tuple[Array, Array]:
    from recon.kernels.power_iteration import iterate

    return vectors, iterate(operators, vectors, _ROUNDS, _ROUND_STEPS, _SETTLED)


def _iterated(operators: Array, vectors: Array) -> tuple[Array, Array]:
    """Each voxel's leading eigenvector, from its vector on, and its eigenvalue."""
    active, values = np.arange(len(vectors)), np.zeros(len(vectors), np.float32)
    latest = vectors
    for _ in range(_ROUNDS):
        current = latest[..., None]
        for _ in range(_ROUND_STEPS - 1):
            current = operators @ current
        previous = _normalised(current[..., 0])[0]
        latest, lengths = _normalised((operators @ previous[..., None])[..., 0])
        vectors[active], values[active], change = latest, lengths, latest - previous
        if not (moves := np.vecdot(change, change).real > _SETTLED**2).any():
            break
        if not moves.all():
            active, operators, latest = active[moves], operators[moves], latest[moves]
    return vectors, values


def _normalised(vectors: Array) -> tuple[Array, Array]:
    lengths = np.sqrt(np.vecdot(vectors, vectors).real)
    return vectors * (1 / np.where(lengths > 0, lengths, np.inf))[..., None], lengths


def _kernel_correlation(region: Array) -> Array:
    """The projection on the signal subspace, summed by lag: (lag y, lag x, coil, coil)."""
    coils = len(region)
    height, width = (min(_KERNEL, max(2, (size + 1) // 3 + 1)) for size in region.shape[1:])
    unit = region.astype(complex) / (np.abs(region).max() or 1)
    signal = _signal_subspace(unit, height, width).astype(np.complex64)
    # In the image the correlation is a product, and a grid as small as the lags holds all of it.
    lags = 2 * height - 1, 2 * width - 1
    down, across = (fourier_matrix(size, inverse=True).astype(np.complex64) for size in lags)
    rows = down[:, :height] @ signal.reshape(height, -1)
    kernels = (across[:, :width] @ rows.reshape(lags[0], width, -1)).reshape(*lags, coils, -1)
    correlation = centred_fft(kernels @ hermitian(kernels), (0, 1)).astype(complex)
    return correlation * np.sqrt(lags[0] * lags[1]) / (height * width)


def _signal_subspace(region: Array, height: int, width: int) -> Array:
    """The patches' left singular vectors above the noise, from the smaller Gram matrix."""
    coils, flat = len(region), region.reshape(len(region), -1)
    windows = sliding_window_view(region, (height, width), axis=(1, 2))
    is_tall = height * width * coils > windows.shape[1] * windows.shape[2]
    patches = np.ascontiguousarray(
        windows.transpose(3, 4, 0, 1, 2), np.complex64 if is_tall else None
    )
    patches = patches.reshape(height * width * coils, -1)
    live = height * width * np.linalg.matrix_rank(flat)
    if is_tall:
        # Patches overlap, so their products are sums over those of single samples.
        down, across = windows.shape[1:3]
        gram = (hermitian(flat) @ flat).reshape(region.shape[1:] * 2)
        gram = _total(gram[y : y + down, :, y : y + down] for y in range(height))
        gram = _total(gram[:, x : x + across, :, x : x + across] for x in range(width))
        squares, leading = eigensystem(gram.reshape(down * across, -1))
    else:
        squares, leading = eigensystem(patches @ hermitian(patches))
    values = np.sqrt(squares.clip(0))
    edge = _noise_edge(values[:live], max(live, patches.shape[1]))
    count = int((values >= min(max(_SUBSPACE_THRESHOLD * values[0], edge), values[0])).sum())
    vectors = leading(count)
    if not is_tall:
        return vectors
    return patches @ divide_or_zero(vectors, values[:count]).astype(np.complex64)


def _total(parts: Iterator[Array]) -> Array:
    total = next(parts).copy()
    for each in parts:
        total += each
    return total


def _noise_edge(values: Array, longer_side: int) -> float:
    """The largest singular value that white noise reaches, judged by the smallest ones.

    It follows from the Marchenko-Pastur law, and needs no knowledge of the noise's scale.
    """
    ratio = len(values) / longer_side
    grid = np.linspace((1 - ratio**0.5) ** 2, (1 + ratio**0.5) ** 2, 2001)
    density = np.sqrt((grid[-1] - grid[1:]) * (grid[1:] - grid[0])) / grid[1:]
    quantile = np.interp(0.15, np.cumsum(density) / density.sum(), grid[1:])
    return float(np.quantile(values, 0.15) * np.sqrt(grid[-1] / quantile))
