"""The leading eigenvector of many small Hermitian matrices, each while it is in the cache."""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel


@inlined
def _step(rows: Array, vector: Array, by_real: Array, by_imag: Array) -> float:
    """Multiplies `vector`, leaves it at unit length, and returns the length that it had.

    The matrix is Hermitian, so its conjugated rows serve as its columns.
    """
    size, whole = len(vector), len(vector) // 4 * 4
    by_real[:], by_imag[:] = 0, 0
    for j in range(0, whole, 4):
        a, b, c, d = vector[j], vector[j + 1], vector[j + 2], vector[j + 3]
        first, second, third, fourth = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
        for i in range(len(by_real)):
            p, q, r, s = first[i], second[i], third[i], fourth[i]
            by_real[i] += p * a.real + q * b.real + r * c.real + s * d.real
            by_imag[i] += p * a.imag + q * b.imag + r * c.imag + s * d.imag
    for j in range(whole, size):
        for i in range(len(by_real)):
            by_real[i] += rows[j, i] * vector[j].real
            by_imag[i] += rows[j, i] * vector[j].imag
    squares = np.float32(0)
    for i in range(size):
        real, imag = by_real[2 * i] + by_imag[2 * i + 1], by_imag[2 * i] - by_real[2 * i + 1]
        vector[i] = complex(real, imag)
        squares += real * real + imag * imag
    length = np.sqrt(squares)
    if length > 0:
        scale = np.float32(1) / length
        for i in range(size):
            vector[i] *= scale
    return length


@kernel
def iterate(parts: Array, vectors: Array, rounds: int, steps: int, settled: float) -> Array:
    """`parts` is a float32 view of the matrices. Updates `vectors`, and returns the eigenvalues."""
    values, previous = np.zeros(len(vectors), np.float32), np.zeros_like(vectors[0])
    by_real, by_imag = np.zeros(parts.shape[2], np.float32), np.zeros(parts.shape[2], np.float32)
    for at in range(len(vectors)):
        rows, vector = parts[at], vectors[at]
        for _ in range(rounds):
            for step in range(steps):
                if step == steps - 1:
                    for i in range(len(vector)):
                        previous[i] = vector[i]
                values[at] = _step(rows, vector, by_real, by_imag)
            moved = 0.0
            for i in range(len(vector)):
                change = vector[i] - previous[i]
                moved += change.real**2 + change.imag**2
            if not moved > settled**2:
                break
    return values
