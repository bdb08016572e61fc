"""The kernel of `recon.kernels.line_projection`, on strips of image columns that stay in the cache.

A strip holds one vector for each row, flat, so its row r starts at r × LANES.
"""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel
from ammust.kernels import LANES
from ammust.kernels.lanes import load, repeated, store, times_conjugate


@inlined
def _split(strip: Array, twiddles: Array, rows: int, block: int) -> None:
    """The radix-2 stages of an FFT, down to blocks that share no frequency."""
    span, stride = rows // 2, 1
    while span >= block:
        for offset in range(span):
            twiddle = repeated(twiddles[offset * stride])
            for group in range(stride):
                upper = (2 * span * group + offset) * LANES
                lower = upper + span * LANES
                first, second = load(strip, upper), load(strip, lower)
                store(strip, upper, first + second)
                store(strip, lower, (first - second) * twiddle)
        span, stride = span // 2, stride * 2


@inlined
def _join(strip: Array, twiddles: Array, rows: int, block: int) -> None:
    """The adjoint of `_split`."""
    span, stride = block, rows // block // 2
    while stride >= 1:
        for offset in range(span):
            twiddle = repeated(twiddles[offset * stride])
            for group in range(stride):
                upper = (2 * span * group + offset) * LANES
                lower = upper + span * LANES
                first, second = load(strip, upper), times_conjugate(load(strip, lower), twiddle)
                store(strip, upper, first + second)
                store(strip, lower, first - second)
        span, stride = span * 2, stride // 2


@inlined
def _multiply_blocks(strip: Array, matrices: Array, spare: Array) -> None:
    count, block, _ = matrices.shape
    for index in range(count):
        start = index * block * LANES
        for row in range(block):
            store(spare, row * LANES, load(strip, start + row * LANES))
        for row in range(block):
            total = repeated(0j)
            for column in range(block):
                total = total + repeated(matrices[index, row, column]) * load(spare, column * LANES)
            store(strip, start + row * LANES, total)


@kernel
def project(
    images: Array, result: Array, maps: Array, starts: Array, twiddles: Array, matrices: Array
) -> None:
    """result = Σ conj(map) P (map × image) in the strips that begin at the columns `starts`.

    `images` are (image, y, x), and `maps` are (strip, coil, y, lane), or one strip for all.
    """
    count, rows, columns = images.shape
    coils, block, size = maps.shape[1], matrices.shape[1], rows * LANES
    memory = np.empty(4 * size + LANES, np.complex64)
    # Vectors that straddle two cache lines take twice as long.
    aligned = memory[(LANES - np.int64(memory.ctypes.data) // 8 % LANES) % LANES :]
    source, strip, total, spare = aligned, aligned[size:], aligned[2 * size :], aligned[3 * size :]
    for index in range(len(starts)):
        for image in range(count):
            corner = image * rows * columns + starts[index]
            for row in range(rows):
                store(source, row * LANES, load(images, corner + row * columns))
                store(total, row * LANES, repeated(0j))
            for coil in range(coils):
                own = (index % len(maps) * coils + coil) * size
                for at in range(0, size, LANES):
                    store(strip, at, load(source, at) * load(maps, own + at))
                _split(strip, twiddles, rows, block)
                _multiply_blocks(strip, matrices, spare)
                _join(strip, twiddles, rows, block)
                for at in range(0, size, LANES):
                    back = times_conjugate(load(strip, at), load(maps, own + at))
                    store(total, at, load(total, at) + back)
            for row in range(rows):
                store(result, corner + row * columns, load(total, row * LANES))
