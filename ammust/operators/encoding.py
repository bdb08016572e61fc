"""Sensitivity encoding: from an image to aliased coil images."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, as_complex, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.operator import Operator
from ammust.space import Space


def checked_sensitivities(values: ArrayLike) -> tuple[Array, Space]:
    maps = as_complex(require_finite(values, "Sensitivities"))
    if maps.ndim not in (3, 4):
        raise InputError(
            f"Sensitivities have dimensions (coil, y, x) or (slice, coil, y, x), not {maps.shape}."
        )
    dims = ("slice", "coil", "y", "x")[-maps.ndim :]
    return maps, Space(dict(zip(dims, maps.shape, strict=True)))


class SensitivityEncoding(Operator):
    """a[c] = fold(S[c] v): an image times each coil's sensitivity, folded R times along y.

    The result is the `InverseFourier` of k-space lines offset, offset + R, and so on.

    Parameters
    ----------
    sensitivities : array_like, shape (coil, y, x) or (slice, coil, y, x)
        S, the coils' complex sensitivity maps.
    acceleration : int
        R: every R-th line of k-space was acquired. It divides the number of rows.
    offset : int, optional
        The first acquired line. By default the lines include the centre of k-space.
    """

    def __init__(
        self, sensitivities: ArrayLike, acceleration: int = 1, offset: int | None = None
    ) -> None:
        self.sensitivities, full = checked_sensitivities(sensitivities)
        rows = full["y"]
        if acceleration < 1 or rows % acceleration:
            raise InputError(
                f"An acceleration of {acceleration} does not divide {rows} lines into folds. "
                "Use ColumnUnfolding, which takes any set of lines."
            )
        folded = rows // acceleration
        super().__init__(full.without("coil"), full.resized("y", folded))
        self.acceleration = acceleration
        self.offset = (rows // 2 if offset is None else offset) % acceleration
        centred = np.arange(rows) - rows // 2
        self.aliased_rows = (centred + folded // 2) % folded
        # The line that the small transform takes for the centre lies this far from the true one.
        displacement = self.offset + acceleration * (folded // 2) - rows // 2
        ramp = np.exp(-2j * np.pi * displacement * centred / rows) / np.sqrt(acceleration)
        self.row_factors = ramp[:, np.newaxis]

    def _weights(self, like: Array) -> Array:
        return in_precision_of(like, self.sensitivities) * in_precision_of(like, self.row_factors)

    def _apply(self, data: Array) -> Array:
        coil_images = data[..., np.newaxis, :, :] * self._weights(data)
        folds = coil_images.reshape(*coil_images.shape[:-2], self.acceleration, -1, data.shape[-1])
        return np.roll(folds.sum(axis=-3), self.aliased_rows[0], axis=-2)

    def _apply_transpose(self, data: Array) -> Array:
        return (data.take(self.aliased_rows, -2) * self._weights(data).conj()).sum(axis=-3)

    def _sparse(self, max_bytes: float) -> Sparse:
        self._check_entries(4 * self.sensitivities.size, max_bytes)
        matrix = scattered(
            self.sensitivities * self.row_factors,
            flat_indices(self.output_space).take(self.aliased_rows, -2),
            flat_indices(self.input_space)[..., np.newaxis, :, :],
            (self.output_space.size, self.input_space.size),
        )
        return real_matrix(self.output_space, self.input_space, matrix)
