"""From the two halves of the readout's transform to aliased coil images, a column at a time."""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel
from ammust.kernels import LANES
from ammust.kernels.lanes import Lanes, aligned_zeros, by_parts, filled, load, repeated, store

ROWS_AT_ONCE = 4


@inlined
def _store_mirrored(
    result: Array, at: int, step: int, row: int, rows: int, by_real: Lanes, by_imag: Lanes
) -> None:
    """A row, and that on the other side of the centre, whose factors are the conjugates."""
    turned, centre = by_imag * repeated(np.complex64(1j)), rows // 2
    if row <= centre:
        store(result, at + row * step, by_real + turned)
    if row < centre and 2 * centre - row < rows:
        store(result, at + (2 * centre - row) * step, by_real - turned)


@kernel
def transform(halves: Array, ghost: Array, along_y: Array, result: Array) -> None:
    """Into `result` (x, row, coil), for at least `LANES` coils.

    `halves` (part, x, line, coil) are the samples times the real and the imaginary part of the
    readout's matrix, and `along_y` (row, line) is the matrix along y, both up to the centre. The
    latter is padded to a multiple of `ROWS_AT_ONCE` rows. `ghost` is over (x, line).
    """
    columns, rows, coils = result.shape
    centre, lines = columns // 2, along_y.shape[1]
    profiles = aligned_zeros(lines * LANES)
    for x in range(columns):
        mirrored = min(x, 2 * centre - x)
        turn = repeated(np.complex64(1j if x <= centre else -1j))
        for first in range(0, coils, LANES):
            # The last vector overlaps the one before, so that none reaches beyond the coils.
            coil = min(first, coils - LANES)
            for line in range(lines):
                at = (mirrored * lines + line) * coils + coil
                value = load(halves, at) + load(halves, halves.size // 2 + at) * turn
                store(profiles, line * LANES, value * repeated(ghost[x, line]))
            at = x * rows * coils + coil
            for row in range(0, len(along_y), ROWS_AT_ONCE):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = filled(np.float32(0))
                for line in range(lines):
                    v = load(profiles, line * LANES)
                    f0, f1 = along_y[row, line], along_y[row + 1, line]
                    f2, f3 = along_y[row + 2, line], along_y[row + 3, line]
                    a0, b0 = a0 + by_parts(filled(f0.real), v), b0 + by_parts(filled(f0.imag), v)
                    a1, b1 = a1 + by_parts(filled(f1.real), v), b1 + by_parts(filled(f1.imag), v)
                    a2, b2 = a2 + by_parts(filled(f2.real), v), b2 + by_parts(filled(f2.imag), v)
                    a3, b3 = a3 + by_parts(filled(f3.real), v), b3 + by_parts(filled(f3.imag), v)
                _store_mirrored(result, at, coils, row, rows, a0, b0)
                _store_mirrored(result, at, coils, row + 1, rows, a1, b1)
                _store_mirrored(result, at, coils, row + 2, rows, a2, b2)
                _store_mirrored(result, at, coils, row + 3, rows, a3, b3)
