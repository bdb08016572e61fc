"""Each voxel's strongest correlation among pairs of rows, in one pass over their covariances."""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel


@inlined
def _keep(
    moduli: Array, magnitudes: Array, partner: int, modulus: Array, magnitude: Array, row: Array
) -> None:
    for x in range(len(moduli)):
        modulus[x] = max(modulus[x], moduli[x])
        wins = abs(magnitudes[x]) > abs(magnitude[x])
        magnitude[x] = magnitudes[x] if wins else magnitude[x]
        row[x] = partner if wins else row[x]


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
    half = np.float32(0.5)
    for pair in range(len(first)):
        j, k = first[pair], second[pair]
        values, own_scale, other_scale = covariances[pair], scales[0, j], scales[1, k]
        own, other = readouts[0, j], readouts[1, k]
        for x in range(len(values)):
            real = values[x].real * own_scale[x] * other_scale[x]
            imag = values[x].imag * own_scale[x] * other_scale[x]
            moduli[x] = np.sqrt(real * real + imag * imag)
            through = values[x] * other[x]
            magnitudes[x] = half * (own[x].real * through.real + own[x].imag * through.imag)
        _keep(moduli, magnitudes, k, modulus[0, j], magnitude[0, j], row[0, j])
        _keep(moduli, magnitudes, j, modulus[1, k], magnitude[1, k], row[1, k])
    return modulus, magnitude, row
