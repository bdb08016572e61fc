"""Generalised least squares by conjugate gradients."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from ammust.arrays import Array, along_axis, divide_or_zero
from ammust.covariances.coil_voxel import CoilVoxelCovariance
from ammust.errors import InputError
from ammust.isomorphism import Sparse
from ammust.operator import Operator
from ammust.operators.unfolding import check_tikhonov


class WeightedLeastSquares(Operator):
    """U = (Sᵀ(Ψ ⊗ Υ)⁻¹S + λI)⁻¹ Sᵀ(Ψ ⊗ Υ)⁻¹, by conjugate gradients.

    This is SENSE for noise that also correlates between voxels (Bruce, 2011, equation 19).

    Parameters
    ----------
    encoding : Operator
        S.
    noise : CoilVoxelCovariance or None
        Ψ ⊗ Υ; None for whitened data.
    ridge : float
        λ, for covariances taken as E[n nᴴ].
    preconditioner : Operator, optional
        One that is close to the inverse in the formula shortens the iteration.
    max_iterations : int
        The most steps of one solve.
    strict : bool
        Whether a solve that has not converged raises `InputError`. Otherwise it returns its last
        iterate, and `shortfall` holds the largest relative residual so left.
    """

    def __init__(
        self,
        encoding: Operator,
        noise: CoilVoxelCovariance | None,
        ridge: float = 0.0,
        preconditioner: Operator | None = None,
        max_iterations: int = 2000,
        strict: bool = True,
    ) -> None:
        super().__init__(encoding.output_space, encoding.input_space)
        check_tikhonov(ridge)
        self.encoding, self.noise = encoding, noise
        self.ridge, self.preconditioner = float(ridge), preconditioner
        self.max_iterations, self.strict, self.shortfall = max_iterations, strict, 0.0
        self._weigh = np.asarray if noise is None else noise.precision(self.input_space)

    def _solve(self, right_side: Array) -> Array:
        def normal(image: Array) -> Array:
            weighted = self._weigh(self.encoding._apply(image))
            return self.encoding._apply_transpose(weighted) + self.ridge * image

        precondition = self.preconditioner.apply if self.preconditioner else np.copy
        tolerance = 1e-6 if right_side.dtype == np.complex64 else 1e-13
        solution, residual = conjugate_gradients(
            normal, precondition, right_side, tolerance, self.max_iterations
        )
        if residual and self.strict:
            raise InputError(
                f"The weighted unfolding did not converge in {self.max_iterations} iterations. Add "
                "Tikhonov regularisation, or use a voxel covariance that is further from singular."
            )
        self.shortfall = max(self.shortfall, residual)
        return solution

    def _apply(self, data: Array) -> Array:
        projected = self.encoding._apply_transpose(self._weigh(data))
        return self._solve(projected)

    def _apply_transpose(self, data: Array) -> Array:
        # What the encoding cannot see has no solution, and no effect on the result.
        visible = data * self._visible
        return self._weigh(self.encoding._apply(self._solve(visible)))

    @cached_property
    def _visible(self) -> Array:
        probe = np.random.default_rng(0).standard_normal(self.input_space.shape)
        return self.encoding.T.apply(probe) != 0

    def _sparse(self, max_bytes: float) -> Sparse:
        self._check_entries(self.shape[1] * max(self.shape), max_bytes)
        encoding = self.encoding.to_sparse(max_bytes).toarray()
        weighted = encoding.T
        if self.noise is not None:
            covariance = 2 * self.noise.to_sparse(self.input_space).toarray()
            weighted = weighted @ np.linalg.pinv(covariance, hermitian=True)
        normal = weighted @ encoding + self.ridge * np.eye(self.shape[0])
        return sparse.csr_array(np.linalg.pinv(normal, hermitian=True) @ weighted)


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right_side: Array,
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, float]:
    """Solves a batch of systems at once, which SciPy's solver cannot.

    Also returns the largest relative residual of those that did not converge, or else 0.
    """

    def dot(first: Array, second: Array) -> Array:
        products = np.vecdot(first.reshape(len(first), -1), second.reshape(len(first), -1))
        return along_axis(products.real, 0, first.ndim)

    # At unit scale, the squared residuals stay within the range of single precision.
    scale = np.abs(right_side).max(axis=tuple(range(1, right_side.ndim)), keepdims=True)
    solution, residual = np.zeros_like(right_side), divide_or_zero(right_side, scale)
    direction = precondition(residual)
    error = dot(residual, direction)
    goal = tolerance**2 * error
    for _ in range(max_iterations):
        unsolved = error > goal
        if not unsolved.any():
            break
        product = multiply(direction)
        step = divide_or_zero(error * unsolved, dot(direction, product))
        solution += step * direction
        residual -= step * product
        preconditioned = precondition(residual)
        previous, error = error, dot(residual, preconditioned)
        direction = preconditioned + divide_or_zero(error * unsolved, previous) * direction
    left = divide_or_zero(error * (error > goal), goal).max()
    return solution * scale, tolerance * float(np.sqrt(left))
