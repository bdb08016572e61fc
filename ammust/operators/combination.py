"""A weighted sum over coils, with weights that vary from voxel to voxel."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, in_precision_of, multiply_axis
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.operator import Operator
from ammust.operators.encoding import checked_sensitivities
from ammust.operators.fourier import InverseFourier
from ammust.operators.unfolding import _TransformAndUnfold
from ammust.structure.stages import Along, Stage, Weigh


class CoilCombination(Operator):
    """v[y] = Σ_c A[c, y] a[c, r] + B[c, y] conj(a[c, r]), with r = rows[y].

    Parameters
    ----------
    linear : array_like, shape (coil, y, x) or (slice, coil, y, x)
        The complex weights A.
    conjugate : array_like, optional
        The weights B, shaped like `linear`; zero by default.
    rows : array_like of int, shape (y,), optional
        For aliased coil images, the aliased row of each image row. By default r = y.
    """

    def __init__(
        self, linear: ArrayLike, conjugate: ArrayLike | None = None, rows: ArrayLike | None = None
    ) -> None:
        self.linear, full = checked_sensitivities(linear)
        self.conjugate = None if conjugate is None else checked_sensitivities(conjugate)[0]
        self.rows = self._rows = np.arange(full["y"]) if rows is None else np.asarray(rows)
        self._weights = [part for part in (self.linear, self.conjugate) if part is not None]
        if self.rows.shape != (full["y"],) or self._weights[-1].shape != full.shape:
            raise InputError(f"The conjugate weights and the rows must fit weights of {full}.")
        super().__init__(full.resized("y", int(self.rows.max()) + 1), full.without("coil"))
        self._repeat = np.eye(self.input_space["y"])[self.rows]

    def _apply(self, data: Array) -> Array:
        repeated = data.take(self.rows, -2)
        result = (in_precision_of(data, self.linear) * repeated).sum(axis=-3)
        if self.conjugate is not None:
            result += (in_precision_of(data, self.conjugate) * repeated.conj()).sum(axis=-3)
        return result

    def _apply_transpose(self, data: Array) -> Array:
        image = data[..., np.newaxis, :, :]
        spread = in_precision_of(data, self.linear).conj() * image
        if self.conjugate is not None:
            spread += in_precision_of(data, self.conjugate) * image.conj()
        return multiply_axis(in_precision_of(data, self._repeat.T), spread, -2)

    def _sparse(self, max_bytes: float) -> Sparse:
        self._check_entries(4 * self.linear.size, max_bytes)
        rows = flat_indices(self.output_space)[..., np.newaxis, :, :]
        columns = flat_indices(self.input_space).take(self.rows, -2)
        shape = (self.output_space.size, self.input_space.size)
        parts = [scattered(part, rows, columns, shape) for part in self._weights]
        return real_matrix(self.output_space, self.input_space, *parts)

    def _stages(self) -> list[Stage]:
        space = self.input_space
        return [Along(space.axis("y"), self._repeat), Weigh(space.axis("coil"), *self._weights)]

    def _fused_with(self, earlier: Operator) -> Callable[[Array], Array] | None:
        period, count = self.input_space["y"], len(self.rows)
        in_turn = (self.rows[0] + np.arange(count)) % period
        repeats = count % period == 0 and np.array_equal(self.rows, in_turn)
        if type(earlier) is not InverseFourier or self.conjugate is not None or not repeats:
            return None
        return _TransformAndUnfold(self, earlier)
