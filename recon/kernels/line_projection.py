"""The compiled form of the step that iterative methods repeat: keep some lines of k-space."""

import numpy as np

from ammust.arrays import Array
from ammust.kernels import LANES
from ammust.threads import parallel_map, thread_count
from recon.kernels import pays

# Blocks are multiplied densely, which beyond this size is slower than an FFT.
_LARGEST_BLOCK = 48
# Less work than this, in coil voxels, does not repay the start of a thread.
_SMALLEST_SHARE = 250_000


class LineProjection:
    """Σ conj(map) Fᴴ M F (map × image) along y, in single precision. M keeps the `held` lines.

    The radix-2 stages of F leave Fᴴ M F block diagonal, with blocks the size of the odd part of the
    line count. So nothing is reordered, and no other radix is needed.
    """

    def __init__(self, held: Array, columns: int, maps: Array | None = None) -> None:
        rows = len(held)
        block = _odd_part(rows)
        # The last strip overlaps the one before it.
        self._starts = np.arange(0, columns, LANES).clip(max=columns - LANES)
        self._shape = (rows, columns)
        self._maps = np.ones((1, 1, rows, LANES), np.complex64)
        if maps is not None:
            strips = [maps[..., start : start + LANES] for start in self._starts]
            self._maps = np.ascontiguousarray(strips, np.complex64)
        self._twiddles = np.exp(-2j * np.pi * np.arange(rows) / rows).astype(np.complex64)
        masks = np.fft.ifftshift(held)[np.newaxis]
        while masks.shape[1] > block:
            masks = np.stack([masks[:, ::2], masks[:, 1::2]], 1).reshape(2 * len(masks), -1)
        lags = np.subtract.outer(np.arange(block), np.arange(block))
        matrices = np.fft.ifft(masks / len(masks))[:, lags]
        self._matrices = np.ascontiguousarray(matrices, np.complex64)

    @staticmethod
    def suits(rows: int, columns: int, coil_voxels: float) -> bool:
        """Whether the kernel takes images of this size, and pays in a job of `coil_voxels`."""
        return pays(coil_voxels) and columns >= LANES and _odd_part(rows) <= _LARGEST_BLOCK

    def __call__(self, images: Array) -> Array:
        from recon.kernels.projection import project

        # The kernel checks no bounds.
        assert images.shape[-2:] == self._shape
        source = np.ascontiguousarray(images, np.complex64).reshape(-1, *self._shape)
        result, strips = np.empty_like(source), len(self._starts)
        shares = min(thread_count(), source.size * self._maps.shape[1] // _SMALLEST_SHARE) or 1
        step = -(-strips // shares)

        def run(first: int) -> None:
            part = slice(first, first + step)
            maps = self._maps[part] if len(self._maps) > 1 else self._maps
            project(source, result, maps, self._starts[part], self._twiddles, self._matrices)

        parallel_map(run, range(0, strips, step))
        return result.reshape(images.shape)


def _odd_part(number: int) -> int:
    return number // (number & -number)
