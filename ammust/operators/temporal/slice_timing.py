"""Bringing slices that were acquired one after another to a common time."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.lazy import fft
from ammust.operator import Operator
from ammust.space import Space
from ammust.structure.stages import Along, Stage


class SliceTiming(Operator):
    """y_s(t) = x_s(t − delays[s]), by Fourier interpolation of the time series, mirrored at both
    ends.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    delays : array_like, shape (slice,)
        How long after the common time each slice was acquired, in frames.
    """

    def __init__(self, space: Space, delays: ArrayLike) -> None:
        super().__init__(space, space)
        self.delays = require_finite(delays, "Slice times").astype(float)
        self._axes = space.axis("slice") + 1, space.axis("time") + 1
        if self.delays.shape != (space["slice"],):
            raise InputError(f"Give one time for each of the {space['slice']} slices.")
        self._frames = space["time"]
        self._phases = np.exp(-2j * np.pi * np.outer(self.delays, fft.fftfreq(2 * self._frames)))
        # A mirrored time series has nothing at the Nyquist frequency; this keeps the matrix real.
        self._phases[:, self._frames] = 0

    def _apply(self, data: Array) -> Array:
        series = np.moveaxis(data, self._axes, (-2, -1))
        spectra = fft.fft(np.concatenate([series, series[..., ::-1]], axis=-1))
        shifted = fft.ifft(spectra * in_precision_of(data, self._phases))
        return np.moveaxis(shifted[..., : self._frames], (-2, -1), self._axes)

    def _apply_transpose(self, data: Array) -> Array:
        frames = self._frames
        spectra = fft.fft(np.moveaxis(data, self._axes, (-2, -1)), 2 * frames)
        spread = fft.ifft(spectra * in_precision_of(data, self._phases.conj()))
        folded = spread[..., :frames] + spread[..., : frames - 1 : -1]
        return np.moveaxis(folded, (-2, -1), self._axes)

    def _matrices(self) -> Array:
        """One matrix along time for each line of the array, with axes of length one to spare."""
        space, kernels, times = (
            self.input_space,
            fft.ifft(self._phases).real,
            np.arange(self._frames),
        )
        matrices = kernels[:, times[:, None] - times] + kernels[:, times[:, None] + times + 1]
        lines = [size if dim == "slice" else 1 for dim, size in space.items() if dim != "time"]
        return matrices.reshape(*lines, self._frames, self._frames)

    def _sparse(self, max_bytes: float) -> Sparse:
        space = self.input_space
        self._check_entries(2 * space.size * self._frames, max_bytes)
        at = np.moveaxis(flat_indices(space), space.axis("time"), -1)
        matrix = scattered(self._matrices(), at[..., None], at[..., None, :], (space.size,) * 2)
        return real_matrix(space, space, matrix)

    def _stages(self) -> list[Stage]:
        return [Along(self.input_space.axis("time"), self._matrices())]
