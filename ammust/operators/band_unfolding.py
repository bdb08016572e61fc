"""SENSE across slices that were excited together."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, hermitian, in_precision_of, multiply_axis
from ammust.covariances.coil import CoilCovariance, as_coil_covariance
from ammust.errors import InputError
from ammust.isomorphism import (
    Sparse,
    check_bytes,
    flat_indices,
    real_matrix,
    scattered,
    sparse_product,
)
from ammust.operator import Operator
from ammust.operators.bands import BandCombination
from ammust.operators.encoding import checked_sensitivities
from ammust.operators.fourier import fourier_matrix
from ammust.operators.sampling import checked_indices
from ammust.operators.unfolding import check_tikhonov, ridge
from ammust.structure.stages import Along, Stage, Weigh
from ammust.threads import parallel_map

_MAX_INVERSE_BYTES = 8e9
_CACHED_VALUES = 50_000
# Keeps a system solvable where the coils cannot tell its voxels apart.
_SMALLEST_RIDGE = 1e-13


class BandUnfolding(BandCombination):
    """U = (SᴴΨ⁻¹S + λI)⁻¹ SᴴΨ⁻¹ for each set of bands × R voxels that alias together.

    The shift must be a whole number of rows. Of non-circular noise, the circular part is used.

    Parameters
    ----------
    sensitivities : array_like, shape (slice, coil, y, x)
        S, the coils' complex sensitivity maps.
    groups : array_like of int, shape (excitation, band)
        The slice in each band of each excitation.
    shift : float
        The CAIPI shift from band to band, as a share of the field of view.
    acceleration : int
        R: every R-th line of k-space was acquired. It divides the number of rows.
    offset : int, optional
        The first acquired line. By default the lines include the centre of k-space.
    noise : CoilCovariance or array_like of shape (coil, coil), optional
        Ψ, the coil noise that weights the fit; white by default.
    tikhonov : float
        λ, as a share of the mean diagonal of SᴴΨ⁻¹S.
    """

    def __init__(
        self,
        sensitivities: ArrayLike,
        groups: ArrayLike,
        shift: float = 0.0,
        acceleration: int = 1,
        offset: int | None = None,
        noise: CoilCovariance | ArrayLike | None = None,
        tikhonov: float = 0.0,
    ) -> None:
        self.sensitivities, full = checked_sensitivities(sensitivities)
        super().__init__(
            np.zeros(full.shape, self.sensitivities.dtype), groups, shift, acceleration, offset
        )
        if self.layout.interpolations is not None:
            raise InputError(
                f"A shift of {shift:g} is no whole number of {full['y']} rows, so aliases fall "
                "between voxels. Use BandColumnUnfolding."
            )
        if (folds := self.groups.shape[1] * acceleration) > full["coil"]:
            raise InputError(
                f"{full['coil']} coils cannot unfold {folds} voxels. Use fewer bands or a lower "
                "acceleration."
            )
        check_tikhonov(tikhonov)
        self.noise, self.tikhonov = as_coil_covariance(noise, full["coil"]).circular(), tikhonov
        parallel_map(self._solve, list(self.groups))

    def _solve(self, group: Array) -> None:
        (bands, rows), (whitener, _) = self.layout.alias_sets(), self.noise.whitener()
        precision = (hermitian(whitener) @ whitener).T
        step = max(1, _CACHED_VALUES // (bands.shape[1] * self.weights[0, :, 0].size))
        places = [
            (group[bands[start : start + step]], slice(None), rows[start : start + step])
            for start in range(0, len(rows), step)
        ]
        systems = [self._systems(self.sensitivities[at], precision) for at in places]
        diagonals = [np.einsum("...ii->...i", normal).real.copy() for _, normal, _ in systems]
        penalty = ridge(max(self.tikhonov, _SMALLEST_RIDGE), np.concatenate(diagonals))
        for at, diagonal, (is_seen, normal, matched) in zip(
            places, diagonals, systems, strict=True
        ):
            normal += np.where(diagonal > 0, penalty, 1)[..., None] * np.eye(normal.shape[-1])
            solved = np.zeros((*is_seen.shape, *matched.shape[1:]), self.weights.dtype)
            solved[is_seen] = np.linalg.inv(normal) @ matched
            self.weights[at] = solved.transpose(0, 2, 3, 1)

    def _systems(self, maps: Array, precision: Array) -> tuple[Array, Array, Array]:
        """From (aliased row, member of the set, coil, x): which (row, x) any coil sees, and there
        SᴴΨ⁻¹S and SᴴΨ⁻¹. The members' factors cancel, but for 1 / R."""
        is_seen = np.asarray((maps != 0).any(axis=(1, 2)))
        seen = maps.transpose(0, 3, 1, 2)[is_seen].astype(complex)
        matched = (seen.reshape(-1, seen.shape[-1]) @ precision).reshape(seen.shape)
        return is_seen, np.conj(matched, out=matched) @ seen.mT / self.acceleration, matched


class BandColumnUnfolding(Operator):
    """From zero-filled multiband coil images to the least-squares slices, for any lines and shift.

    v = (SᴴΨ⁻¹PS + λI)⁻¹ SᴴΨ⁻¹a, where P is the point-spread matrix of the lines and shifts. One
    column of all the slices of an excitation is one system. Its inverse is kept in the precision of
    the sensitivities.

    Parameters
    ----------
    sensitivities : array_like, shape (slice, coil, y, x)
        S, the coils' complex sensitivity maps.
    groups : array_like of int, shape (excitation, band)
        The slice in each band of each excitation.
    shift : float
        The CAIPI shift from band to band, as a share of the field of view.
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
        groups: ArrayLike,
        shift: float,
        lines: ArrayLike,
        noise: CoilCovariance | ArrayLike | None = None,
        tikhonov: float = 0.0,
    ) -> None:
        self.sensitivities, full = checked_sensitivities(sensitivities)
        maps, rows = self.sensitivities, full["y"]
        self._matched = matched = BandCombination(np.zeros_like(maps), groups, shift)
        super().__init__(matched.input_space, matched.output_space)
        check_tikhonov(tikhonov)
        self.groups, self.shift, self.tikhonov = matched.groups, shift, tikhonov
        self.lines = checked_indices(lines, rows)
        self.noise = as_coil_covariance(noise, full["coil"]).circular()
        unknowns = self.groups.shape[1] * rows
        check_bytes(
            maps.itemsize * self.output_space.size * unknowns,
            _MAX_INVERSE_BYTES,
            "Unfolding whole columns of several slices",
            "Use slice-GRAPPA, which needs no such matrices.",
        )
        # Each slice's rows of the inverse, as (slice, x, y, band and y).
        self._inverses = np.zeros((full["slice"], full["x"], rows, unknowns), maps.dtype)
        self._unfolds = matched.layout.unfolds.reshape(unknowns, rows)
        sampled = self._unfolds @ hermitian(fourier_matrix(rows)[self.lines])
        self._spread = sampled @ hermitian(sampled)
        parallel_map(self._solve, list(self.groups))

    def _solve(self, group: Array) -> None:
        whitener, _ = self.noise.whitener()
        white = multiply_axis(whitener, self.sensitivities[group], 1)
        self._matched.weights[group] = multiply_axis(hermitian(whitener), white, 1).conj()
        columns = white.transpose(3, 0, 2, 1).reshape(white.shape[3], -1, white.shape[1])
        diagonal = (np.abs(columns) ** 2).sum(axis=-1) * np.diag(self._spread).real
        floor = max(_SMALLEST_RIDGE, float(np.finfo(self._inverses.dtype).eps))
        penalty = ridge(max(self.tikhonov, floor), diagonal)
        for x, column in enumerate(columns):
            seen = np.flatnonzero(diagonal[x])
            normal = self._spread[np.ix_(seen, seen)] * (column[seen].conj() @ column[seen].T)
            bands, rows = np.divmod(seen[:, None], self.output_space["y"])
            inverse = np.linalg.inv(normal + penalty * np.eye(len(seen)))
            self._inverses[group[bands], x, rows, seen] = inverse

    def _apply(self, data: Array) -> Array:
        result = self._matched._apply(data)
        for group in self.groups:
            columns = result[:, group].reshape(len(data), -1, data.shape[-1]).T.copy()
            for index in group:
                result[:, index] = (in_precision_of(data, self._inverses[index]) @ columns).T
        return result

    def _apply_transpose(self, data: Array) -> Array:
        solved = np.empty_like(data)
        for group in self.groups:
            columns = sum(
                in_precision_of(data, self._inverses[index]).mT @ data[:, index].T.conj().copy()
                for index in group
            )
            solved[:, group] = np.conj(columns).T.reshape(len(data), len(group), *data.shape[2:])
        return self._matched._apply_transpose(solved)

    def _sparse(self, max_bytes: float) -> Sparse:
        image, layout = self.output_space, self._matched.layout
        self._check_entries(4 * self._inverses.size, max_bytes)
        voxels = flat_indices(image)
        stacked = voxels[self.groups[layout.excitation_of]].reshape(len(voxels), -1, image["x"])
        solve = scattered(
            self._inverses, voxels.mT[..., None], stacked.mT[:, :, None], (image.size, image.size)
        )
        combine = self._matched.to_sparse(max_bytes)
        return sparse_product(real_matrix(image, image, solve), combine, max_bytes)

    def _stages(self) -> list[Stage]:
        # The bands of an excitation lie end to end along y, so that one matrix spans them.
        source = self.input_space
        weights = self._matched.weights[self.groups].swapaxes(1, 2)
        stacked = weights.reshape(source["slice"], source["coil"], -1, source["x"])
        return [
            Along(2, self._unfolds),
            Weigh(1, stacked),
            self._matched.layout.repeat_stage(),
            Along(1, self._inverses),
        ]
