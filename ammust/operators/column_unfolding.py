"""SENSE for any set of lines, solved one image column at a time."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, hermitian, multiply_axis, positive_inverse
from ammust.covariances.coil import CoilCovariance, as_coil_covariance
from ammust.isomorphism import (
    Sparse,
    check_bytes,
    flat_indices,
    real_matrix,
    scattered,
    sparse_product,
)
from ammust.operator import Operator
from ammust.operators.encoding import checked_sensitivities
from ammust.operators.fourier import fourier_matrix
from ammust.operators.sampling import checked_indices
from ammust.operators.unfolding import check_tikhonov, ridge
from ammust.structure.stages import Along, Stage, Weigh
from ammust.threads import parallel_map

_MAX_INVERSE_BYTES = 8e9
# Keeps a column solvable where the coils cannot tell its voxels apart.
_SMALLEST_RIDGE = 1e-13
# Columns are inverted together up to this many entries, which stay in the cache.
_WORKING_ENTRIES = 50_000


class ColumnUnfolding(Operator):
    """From zero-filled coil images to the least-squares image, for any set of k-space lines.

    v = (SᴴΨ⁻¹ P S + λI)⁻¹ SᴴΨ⁻¹ a, where P is the point-spread matrix of the lines. When the
    acceleration does not divide the line count, aliases fall between voxels and the whole column
    is one system. Of a non-circular `noise`, the circular part is used.

    Parameters
    ----------
    sensitivities : array_like, shape (coil, y, x) or (slice, coil, y, x)
        S, the coils' complex sensitivity maps.
    lines : array_like of int
        The acquired rows of k-space, counted from 0.
    noise : CoilCovariance or array_like of shape (coil, coil), optional
        Ψ, the coil noise that weights the fit; white by default.
    tikhonov : float
        λ, as a share of the mean diagonal of SᴴΨ⁻¹S.
    """

    def __init__(
        self,
        sensitivities: ArrayLike,
        lines: ArrayLike,
        noise: CoilCovariance | ArrayLike | None = None,
        tikhonov: float = 0.0,
    ) -> None:
        self.sensitivities, space = checked_sensitivities(sensitivities)
        super().__init__(space, space.without("coil"))
        check_tikhonov(tikhonov)
        rows = space["y"]
        self.lines, self.tikhonov = checked_indices(lines, rows), tikhonov
        self.noise = as_coil_covariance(noise, space["coil"]).circular()
        check_bytes(
            16 * self.output_space.size * rows,
            _MAX_INVERSE_BYTES,
            "Unfolding whole columns",
            "Use fewer slices, or an acceleration that divides the line count.",
        )
        whitener, _ = self.noise.whitener()
        white = multiply_axis(whitener, self.sensitivities, -3)
        self._weights = multiply_axis(hermitian(whitener), white, -3).conj()
        sampled = fourier_matrix(rows)[self.lines]
        spread = hermitian(sampled) @ sampled
        self._inverses = np.empty((*space.shape[:-3], space["x"], rows, rows), complex)
        diagonal = (np.abs(white) ** 2).sum(axis=-3) * len(self.lines) / rows
        slices = np.ndindex(space.shape[:-3])
        penalties = {at: ridge(max(tikhonov, _SMALLEST_RIDGE), diagonal[at]) for at in slices}

        step, each_row = max(1, _WORKING_ENTRIES // rows**2), np.arange(rows)

        def invert(place: tuple[int, ...]) -> None:
            at, part = place[:-1], slice(place[-1] * step, (place[-1] + 1) * step)
            seen = diagonal[at][:, part].T > 0
            columns = np.ascontiguousarray(white[at][..., part].T)
            normal = columns.conj() @ columns.mT
            normal *= spread
            normal[:, each_row, each_row] += np.where(seen, penalties[at], 1)
            inverses = self._inverses[at][part]
            inverses[:] = positive_inverse(normal)
            # An unseen voxel is coupled to no other, so only its own entry is not zero yet.
            inverses[:, each_row, each_row] *= seen

        parallel_map(invert, list(np.ndindex(*space.shape[:-3], -(-space["x"] // step))))

    @staticmethod
    def _per_column(matrices: Array, images: Array) -> Array:
        return np.moveaxis(matrices @ np.moveaxis(images, 0, -1).swapaxes(-2, -3), -1, 0).mT

    def _apply(self, data: Array) -> Array:
        combined = np.einsum("...cyx,n...cyx->n...yx", self._weights, data)
        return self._per_column(self._inverses, combined)

    def _apply_transpose(self, data: Array) -> Array:
        solved = self._per_column(self._inverses.mT, data.conj())
        return (solved[..., np.newaxis, :, :] * self._weights).conj()

    def _sparse(self, max_bytes: float) -> Sparse:
        source, image = self.input_space, self.output_space
        self._check_entries(4 * source.size * source["y"], max_bytes)
        voxels = flat_indices(image)
        combine = scattered(
            self._weights,
            voxels[..., np.newaxis, :, :],
            flat_indices(source),
            (image.size, source.size),
        )
        rows, columns = voxels.mT[..., np.newaxis], voxels.mT[..., np.newaxis, :]
        solve = scattered(self._inverses, rows, columns, (image.size, image.size))
        return real_matrix(image, source, sparse_product(solve.tocsr(), combine.tocsr(), max_bytes))

    def _stages(self) -> list[Stage]:
        return [
            Weigh(self.input_space.axis("coil"), self._weights),
            Along(self.output_space.axis("y"), self._inverses),
        ]
