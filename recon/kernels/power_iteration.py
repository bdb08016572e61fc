"""The leading eigenvector of many small Hermitian matrices, each while it is in the cache."""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel
from ammust.kernels import LANES
from ammust.kernels.lanes import (
    aligned_zeros,
    by_parts,
    filled,
    load,
    repeated,
    store,
    swapped,
    total,
)


@inlined
def _product(matrices: Array, start: int, vector: Array, size: int, result: Array) -> None:
    """The matrix from a flat index on is Hermitian, so its conjugated rows serve as its columns."""
    for first in range(0, size, 4 * LANES):
        # Vectors that would reach beyond a row overlap those before them.
        c0, c1 = min(first, size - LANES), min(first + LANES, size - LANES)
        c2, c3 = min(first + 2 * LANES, size - LANES), min(first + 3 * LANES, size - LANES)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = filled(np.float32(0))
        for row in range(size):
            real, imag, at = filled(vector[row].real), filled(vector[row].imag), start + row * size
            v0, v1 = load(matrices, at + c0), load(matrices, at + c1)
            v2, v3 = load(matrices, at + c2), load(matrices, at + c3)
            a0, b0 = a0 + by_parts(real, v0), b0 + by_parts(imag, v0)
            a1, b1 = a1 + by_parts(real, v1), b1 + by_parts(imag, v1)
            a2, b2 = a2 + by_parts(real, v2), b2 + by_parts(imag, v2)
            a3, b3 = a3 + by_parts(real, v3), b3 + by_parts(imag, v3)
        # conj(a) + i conj(b).
        signs = repeated(np.complex64(1 - 1j))
        store(result, c0, by_parts(a0, signs) + swapped(b0))
        store(result, c1, by_parts(a1, signs) + swapped(b1))
        store(result, c2, by_parts(a2, signs) + swapped(b2))
        store(result, c3, by_parts(a3, signs) + swapped(b3))


@inlined
def _normalise(vector: Array) -> float:
    """Of whole vectors of lanes. Returns the length that it had."""
    squares = filled(np.float32(0))
    for at in range(0, len(vector), LANES):
        squares = squares + by_parts(load(vector, at), load(vector, at))
    length = np.sqrt(total(squares))
    if length > 0:
        scale = filled(np.float32(1) / length)
        for at in range(0, len(vector), LANES):
            store(vector, at, by_parts(load(vector, at), scale))
    return length


@kernel
def iterate(matrices: Array, vectors: Array, rounds: int, steps: int, settled: float) -> Array:
    """Updates `vectors`, which have at least `LANES` entries, and returns the eigenvalues."""
    size = vectors.shape[1]
    padded = -(-size // LANES) * LANES
    values, both = np.zeros(len(vectors), np.float32), aligned_zeros(2 * padded)
    latest, previous = both[:padded], both[padded:]
    for at in range(len(vectors)):
        for i in range(size):
            latest[i] = vectors[at, i]
        for _ in range(rounds):
            for _ in range(steps):
                for i in range(0, padded, LANES):
                    store(previous, i, load(latest, i))
                _product(matrices, at * size * size, previous, size, latest)
                values[at] = _normalise(latest)
            moved = 0.0
            for i in range(size):
                change = latest[i] - previous[i]
                moved += change.real**2 + change.imag**2
            if not moved > settled**2:
                break
        for i in range(size):
            vectors[at, i] = latest[i]
    return values
