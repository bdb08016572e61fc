"""A matrix along the readout, chosen by the slice and by the kind of line."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, hermitian, in_precision_of, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.operator import Operator
from ammust.space import Space
from ammust.structure.stages import AlongByClass, Stage
from ammust.threads import parallel_map

_CACHED_BYTES = 2_000_000


class ReadoutCorrection(Operator):
    """y[slice, coil, line] = M[slice, classes[line]] x[slice, coil, line], along kx.

    In EPI, M reverses a line, regrids it and removes the ghost's phase.

    Parameters
    ----------
    space : Space
        (slice, coil, ky, kx).
    matrices : array_like, shape (slice, class, output, input)
        M. One slice serves all.
    classes : array_like of int, shape (ky,)
        Each line's class: in EPI, its polarity and shot.
    """

    def __init__(self, space: Space, matrices: ArrayLike, classes: ArrayLike) -> None:
        if space.dims != ("slice", "coil", "ky", "kx"):
            raise InputError(f"ReadoutCorrection acts on (slice, coil, ky, kx), not on {space}.")
        self.matrices = require_finite(matrices, "Readout matrices")
        self.classes = np.asarray(classes)
        shape = self.matrices.shape
        if len(shape) != 4 or shape[0] not in (1, space["slice"]) or shape[3] != space["kx"]:
            raise InputError(
                f"Readout matrices of shape {shape} do not fit {space}. Give (slice, class, "
                "output, input)."
            )
        if self.classes.shape != (space["ky"],) or not np.isin(classes, range(shape[1])).all():
            raise InputError(f"Give each of the {space['ky']} lines a class below {shape[1]}.")
        self.classes = self.classes.astype(np.intp)
        super().__init__(space, space.resized("kx", shape[2]))

    def _multiply(self, data: Array, matrices: Array) -> Array:
        result = np.empty((*data.shape[:-1], matrices.shape[2]), data.dtype)
        kinds = {kind: np.flatnonzero(self.classes == kind) for kind in np.unique(self.classes)}
        step = max(1, _CACHED_BYTES // max(data[:, 0].nbytes, 1))

        def fill(start: int) -> None:
            own = slice(start, start + step)
            for kind, chosen in kinds.items():
                lines, matrix = (
                    data[:, own].swapaxes(2, 3)[:, :, chosen],
                    matrices[own if len(matrices) > 1 else slice(1), kind],
                )
                product = (
                    lines.reshape(*lines.shape[:2], -1, lines.shape[-1])
                    @ in_precision_of(data, matrix).mT
                )
                result[:, own].swapaxes(2, 3)[:, :, chosen] = product.reshape(*lines.shape[:-1], -1)

        parallel_map(fill, range(0, data.shape[1], step))
        return result

    def _apply(self, data: Array) -> Array:
        return self._multiply(data, self.matrices)

    def _apply_transpose(self, data: Array) -> Array:
        return self._multiply(data, hermitian(self.matrices))

    def _sparse(self, max_bytes: float) -> Sparse:
        source, output = self.input_space, self.output_space
        self._check_entries(4 * source.size * output["kx"], max_bytes)
        matrix = scattered(
            self.matrices[:, np.newaxis, self.classes],
            flat_indices(output)[..., np.newaxis],
            flat_indices(source)[..., np.newaxis, :],
            (output.size, source.size),
        )
        return real_matrix(output, source, matrix)

    def _stages(self) -> list[Stage]:
        return [AlongByClass(3, 2, self.classes, self.matrices.astype(complex))]
