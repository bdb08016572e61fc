"""Each voxel's strongest correlation among pairs of rows, in one pass over their covariances."""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import kernel


@kernel
def strongest(
    covariances: Array, first: Array, second: Array, scales: Array, readouts: Array
) -> tuple[Array, Array, Array]:
    """Circular noise, over (pair of rows, column). All else is over (side, row, column)."""
    modulus = np.zeros_like(scales)
    magnitude = np.zeros_like(scales)
    row = np.zeros(scales.shape, np.int32)
    moduli = np.zeros_like(scales[0, 0])
    magnitudes = np.zeros_like(scales[0, 0])
    half, width = np.float32(0.5), covariances.shape[1]
    # Rows are short, so views of them would take longer than the arithmetic.
    for pair in range(len(first)):
        j, k = np.uint64(first[pair]), np.uint64(second[pair])
        for x in range(width):
            value, own = covariances[pair, x], readouts[0, j, x]
            real = value.real * scales[0, j, x] * scales[1, k, x]
            imag = value.imag * scales[0, j, x] * scales[1, k, x]
            moduli[x] = real * real + imag * imag
            through = value * readouts[1, k, x]
            magnitudes[x] = half * (own.real * through.real + own.imag * through.imag)
        for side in range(2):
            at, partner = (k, j) if side else (j, k)
            for x in range(width):
                modulus[side, at, x] = max(modulus[side, at, x], moduli[x])
                wins = abs(magnitudes[x]) > abs(magnitude[side, at, x])
                magnitude[side, at, x] = magnitudes[x] if wins else magnitude[side, at, x]
                row[side, at, x] = np.int32(partner) if wins else row[side, at, x]
    return np.sqrt(modulus), magnitude, row
