"""SENSE unfolding of regularly sampled data, one alias set at a time."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, along_axis, hermitian, in_precision_of, multiply_axis
from ammust.covariances.coil import CoilCovariance, as_coil_covariance
from ammust.errors import InputError
from ammust.isomorphism import (
    Sparse,
    flat_indices,
    join_parts,
    real_matrix,
    scattered,
    split_parts,
)
from ammust.operator import Operator
from ammust.operators.encoding import SensitivityEncoding
from ammust.operators.fourier import InverseFourier, plain_fft
from ammust.operators.permutations import CoilPermutation, FoldPermutation, ShiftPermutation
from ammust.space import Space
from ammust.structure.stages import Along, Stage, Weigh
from ammust.threads import parallel_map

# The sum over coils runs on this many voxels at a time. More leave the cache, and with fewer the
# threads wait for the interpreter lock.
_WORKING_VOXELS = 100_000


def check_tikhonov(tikhonov: float) -> None:
    if not 0 <= tikhonov < np.inf:
        raise InputError(f"The Tikhonov weight must be 0 or more, not {tikhonov}.")


def ridge(tikhonov: float, normal_diagonal: Array) -> float:
    """The Tikhonov weight in the units of a normal matrix, so that it ignores the data's scale."""
    return tikhonov * normal_diagonal.sum() / max(np.count_nonzero(normal_diagonal), 1)


class SenseUnfolding(Operator):
    """From aliased coil images to the image: U = (SᴴΨ⁻¹S + λI)⁻¹ SᴴΨ⁻¹ for each alias set.

    The assumed noise need not be the true one. Voxels without sensitivity come out as zero.
    `factors()` gives Bruce's form: P_C, P_S, the block-diagonal U, and P_U.

    Parameters
    ----------
    sensitivities : array_like, shape (coil, y, x) or (slice, coil, y, x)
        S, the coils' complex sensitivity maps.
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
        acceleration: int,
        offset: int | None = None,
        noise: CoilCovariance | ArrayLike | None = None,
        tikhonov: float = 0.0,
    ) -> None:
        encoding = SensitivityEncoding(sensitivities, acceleration, offset)
        super().__init__(encoding.output_space, encoding.input_space)
        coils = self.input_space["coil"]
        if acceleration > coils:
            raise InputError(
                f"An acceleration of {acceleration} cannot be unfolded with {coils} coils. "
                f"Use an acceleration of at most {coils}."
            )
        check_tikhonov(tikhonov)
        self.sensitivities, self.offset = encoding.sensitivities, encoding.offset
        self.acceleration, self.tikhonov = acceleration, tikhonov
        self.noise = as_coil_covariance(noise, coils)
        self._rows = encoding.aliased_rows
        # Weights of the aliased images, then of their conjugates if the noise is not circular.
        shape = self.sensitivities.shape
        self._weights = [np.empty(shape, complex) for _ in range(2 - self.noise.is_circular)]

        def solve_slice(index: tuple[int, ...]) -> None:
            solved = self._solve(self.sensitivities[index] * encoding.row_factors)
            for weights, part in zip(self._weights, solved, strict=True):
                weights[index] = part.transpose(3, 2, 0, 1).reshape(shape[-3:])

        parallel_map(solve_slice, list(np.ndindex(shape[:-3])))

    def _solve(self, maps: Array) -> tuple[Array, ...]:
        """The unfolding rows of one slice, as (y, x, fold, coil)."""
        sets = maps.reshape(len(maps), self.acceleration, -1, maps.shape[-1]).transpose(2, 3, 0, 1)
        whitener, conjugate = self.noise.whitener()
        if conjugate is not None:
            whitener, sets = join_parts(whitener, conjugate), join_parts(sets)
        white = multiply_axis(whitener, sets, -2)
        normal = hermitian(white) @ white
        diagonal = np.einsum("...ii->...i", normal).real
        seen = diagonal > 0
        normal += ridge(self.tikhonov, diagonal) * np.eye(normal.shape[-1])
        inverse = np.linalg.pinv(normal, rcond=1e-13, hermitian=True) * seen[..., np.newaxis]
        rows = inverse @ multiply_axis(whitener.T, hermitian(white), -1)
        return (rows,) if conjugate is None else split_parts(rows)

    def _by_fold(self, weights: Array) -> Array:
        return weights.reshape(*weights.shape[:-2], self.acceleration, -1, weights.shape[-1])

    def _apply(self, data: Array) -> Array:
        aligned = np.roll(data, -self._rows[0], axis=-2)
        result = _weighted_sum(in_precision_of(data, self._by_fold(self._weights[0])), aligned)
        for weights in self._weights[1:]:
            result += _weighted_sum(in_precision_of(data, self._by_fold(weights)), aligned.conj())
        return result.reshape(len(data), *self.output_space.shape)

    def _apply_transpose(self, data: Array) -> Array:
        folds = self._by_fold(data).conj()
        spread = [
            _weighted_sum(in_precision_of(data, self._by_fold(weights)).swapaxes(-3, -4), folds)
            for weights in self._weights
        ]
        return np.roll(sum(spread[1:], spread[0].conj()), self._rows[0], axis=-2)

    def _sparse(self, max_bytes: float) -> Sparse:
        self._check_entries(4 * self.sensitivities.size, max_bytes)
        rows = flat_indices(self.output_space)[..., np.newaxis, :, :]
        columns = flat_indices(self.input_space).take(self._rows, -2)
        shape = (self.output_space.size, self.input_space.size)
        parts = [scattered(weights, rows, columns, shape) for weights in self._weights]
        return real_matrix(self.output_space, self.input_space, *parts)

    def _stages(self) -> list[Stage]:
        space = self.input_space
        repeat = np.eye(space["y"])[self._rows]
        return [Along(space.axis("y"), repeat), Weigh(space.axis("coil"), *self._weights)]

    def factors(self) -> tuple[Operator, ...]:
        by_voxel = CoilPermutation(self.input_space)
        shift = ShiftPermutation(by_voxel.output_space, self.acceleration)
        blocks = [np.moveaxis(self._by_fold(each), (-3, -4), (-2, -1)) for each in self._weights]
        unfold = VoxelBlocks(shift.output_space, *blocks)
        unfold.origin = self
        return by_voxel, shift, unfold, FoldPermutation(unfold.output_space)

    def _fused_with(self, earlier: Operator) -> Callable[[Array], Array] | None:
        if type(earlier) is not InverseFourier or not self.noise.is_circular:
            return None
        return _TransformAndUnfold(self, earlier)


class VoxelBlocks(Operator):
    """Block-diagonal U: a (fold × coil) matrix for each voxel, y = A x + B conj(x)."""

    # The unfolding of which this is a factor.
    origin: SenseUnfolding | None = None

    def __init__(self, space: Space, linear: Array, conjugate: Array | None = None) -> None:
        super().__init__(space, Space({**space.without("coil"), "fold": linear.shape[-2]}))
        self.linear, self.conjugate = linear, conjugate

    def _apply(self, data: Array) -> Array:
        result = self.linear @ data[..., np.newaxis]
        if self.conjugate is not None:
            result += self.conjugate @ data.conj()[..., np.newaxis]
        return result[..., 0]

    def _apply_transpose(self, data: Array) -> Array:
        rows = data.conj()[..., np.newaxis, :]
        result = (rows @ self.linear).conj()
        if self.conjugate is not None:
            result += rows @ self.conjugate
        return result[..., 0, :]

    def _sparse(self, max_bytes: float) -> Sparse:
        self._check_entries(4 * self.linear.size, max_bytes)
        rows = flat_indices(self.output_space)[..., np.newaxis]
        columns = flat_indices(self.input_space)[..., np.newaxis, :]
        shape = (self.output_space.size, self.input_space.size)
        given = [part for part in (self.linear, self.conjugate) if part is not None]
        parts = [scattered(part, rows, columns, shape) for part in given]
        return real_matrix(self.output_space, self.input_space, *parts)


def joined_factors(steps: Sequence[Operator]) -> list[Operator]:
    """The steps, with the unfolding itself wherever its four factors stand in a row."""
    joined: list[Operator] = []
    for step in steps:
        joined.append(step)
        match joined[-4:]:
            case [
                CoilPermutation(input_space=space),
                ShiftPermutation(acceleration=folds),
                VoxelBlocks(origin=SenseUnfolding() as origin),
                FoldPermutation(),
            ] if (space, folds) == (origin.input_space, origin.acceleration):
                joined[-4:] = [origin]
    return joined


class _FoldedSum(Protocol):
    """An operator that sums aliased coil images with `_weights[0]`, reading `_rows` in turn."""

    input_space: Space
    output_space: Space
    _rows: Array
    _weights: list[Array]


class _TransformAndUnfold:
    """A plain FFT and the unfolding. The centring shifts and the phase they cause move into
    the weights, which saves two passes over the coil data."""

    def __init__(self, unfolding: _FoldedSum, transform: InverseFourier) -> None:
        self._unfolding = unfolding
        self._axes = [axis - 1 - len(unfolding.input_space) for axis in transform._axes]
        self._weights: dict[np.dtype, Array] = {}
        shape = unfolding.input_space.shape
        shifts = {axis: shape[axis] // 2 if axis in self._axes else 0 for axis in (-2, -1)}
        self._final_roll = (shifts[-2] - int(unfolding._rows[0]), shifts[-1])

    def _weights_for(self, dtype: np.dtype) -> Array:
        if dtype not in self._weights:
            whole, period = self._unfolding._weights[0], self._unfolding.input_space.shape[-2:]
            weights = whole.reshape(*whole.shape[:-2], -1, *period).astype(dtype, copy=False)
            weights = np.roll(weights, np.negative(self._final_roll), (-2, -1))
            for axis in self._axes:
                size = weights.shape[axis]
                ramp = np.exp(-2j * np.pi * (np.arange(size) * (size // 2) % size) / size)
                weights *= along_axis(ramp, axis + 2, 2)
            self._weights[dtype] = weights
        return self._weights[dtype]

    def __call__(self, data: Array) -> Array:
        weights = self._weights_for(data.dtype)
        weights = weights.reshape(-1, *weights.shape[-4:])
        data = data.reshape(len(data), len(weights), *data.shape[-3:])
        result = np.empty((*data.shape[:2], *weights.shape[-3:]), data.dtype)
        count = max(1, _WORKING_VOXELS // result[0, 0].size)
        step = max(1, count // len(weights))

        def run(first: tuple[int, int]) -> None:
            part = np.s_[first[0] : first[0] + step, first[1] : first[1] + count]
            aliased = plain_fft(data[part], self._axes, inverse=True)
            folds = _weighted_sum(weights[part[1]], aliased)
            _roll_into(result[part], folds, self._final_roll)

        parallel_map(run, list(product(range(0, len(data), step), range(0, len(weights), count))))
        return result.reshape(len(data), *self._unfolding.output_space.shape)


def _roll_into(target: Array, images: Array, shifts: tuple[int, int]) -> None:
    """`np.roll` along the last two axes, without its copy."""
    pieces = [
        [(np.s_[cut:], np.s_[: size - cut]), (np.s_[:cut], np.s_[size - cut :])]
        for size, cut in zip(images.shape[-2:], np.mod(shifts, images.shape[-2:]), strict=True)
    ]
    for (rows, from_rows), (columns, from_columns) in product(*pieces):
        target[..., rows, columns] = images[..., from_rows, from_columns]


def _weighted_sum(weights: Array, aliased: Array) -> Array:
    """Weights (..., i, o, y, x) times images (frame, ..., i, y, x), summed over i."""
    total = aliased[..., 0, np.newaxis, :, :] * weights[..., 0, :, :, :]
    term = np.empty_like(total)
    for coil in range(1, aliased.shape[-3]):
        total += np.multiply(
            aliased[..., coil, np.newaxis, :, :], weights[..., coil, :, :, :], term
        )
    return total
