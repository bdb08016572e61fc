"""The data term of a sparse recovery."""

import math

import numpy as np

from ammust.arrays import Array, in_precision_of
from ammust.operators.fourier import plain_fft
from recon.kernels.line_projection import LineProjection


class Normal:
    """AᴴA for one slice, on images (frame, channel, y, x). Its norm is at most 1.

    A keeps the `held` part of centred k-space: (row, 1) for whole lines, or else (row, column),
    with more columns than the image where the readout is oversampled. With unit-norm `maps`
    (coil, y, x) it first takes a single channel to the coils. `run` is the shape
    (frame, slice, coil, y, x) of the whole job, which decides whether a kernel pays.
    """

    def __init__(
        self, held: Array, maps: Array | None = None, run: tuple[int, ...] = (0, 0)
    ) -> None:
        # A convolution commutes with shifts, so only the mask has to be uncentred.
        self._held = np.fft.ifftshift(held).astype(np.float32)
        self._maps, self._compiled = maps, None
        if held.shape[1] == 1 and LineProjection.suits(len(held), run[-1], math.prod(run)):
            self._compiled = LineProjection(held[:, 0], run[-1], maps)

    def __call__(self, images: Array) -> Array:
        if self._compiled and images.dtype == np.complex64:
            return self._compiled(images)
        if self._maps is None:
            return self._project(images.copy())
        maps = in_precision_of(images, self._maps)
        # Conjugating the sum is cheaper than keeping a conjugate of the maps.
        coil_images = self._project(images * maps)
        np.conjugate(coil_images, out=coil_images)
        coil_images *= maps
        return coil_images.sum(axis=1, keepdims=True).conj()

    def _project(self, images: Array) -> Array:
        axes, columns = (-2,) if self._held.shape[1] == 1 else (-2, -1), images.shape[-1]
        if self._held.shape[1] > columns:
            images = np.pad(images, [(0, 0)] * 3 + [(0, self._held.shape[1] - columns)])
        kspace = plain_fft(images, axes, overwrite=True)
        kspace *= self._held
        return plain_fft(kspace, axes, inverse=True, overwrite=True)[..., :columns]
