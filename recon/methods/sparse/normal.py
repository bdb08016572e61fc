"""The data term of a sparse recovery."""

import numpy as np
from scipy import fft

from ammust.arrays import Array, in_precision_of


class Normal:
    """AᴴA for one slice, on images (frame, channel, y, x). Its norm is at most 1.

    A keeps the `held` part of centred k-space: (row, 1) for whole lines, or else (row, column),
    with more columns than the image where the readout is oversampled. With unit-norm `maps`
    (coil, y, x) it first takes a single channel to the coils.
    """

    def __init__(self, held: Array, maps: Array | None = None) -> None:
        # A convolution commutes with shifts, so only the mask has to be uncentred.
        self._held = fft.ifftshift(held).astype(np.float32)
        self._maps = None if maps is None else (maps, maps.conj())

    def __call__(self, images: Array) -> Array:
        if self._maps is None:
            return self._project(images.copy())
        maps, conjugates = (in_precision_of(images, each) for each in self._maps)
        coil_images = self._project(images * maps)
        coil_images *= conjugates
        return coil_images.sum(axis=1, keepdims=True)

    def _project(self, images: Array) -> Array:
        axes = (-2,) if self._held.shape[1] == 1 else (-2, -1)
        kspace = fft.fftn(images, self._held.shape[: len(axes)], axes, overwrite_x=True)
        kspace *= self._held
        return fft.ifftn(kspace, axes=axes, overwrite_x=True)[..., : images.shape[-1]]
