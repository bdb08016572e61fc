"""The negative log-likelihood of an alias set, and its derivatives in the real isomorphism.

    f(η) = Σ_l |μ_l − (Ψη)_l|² / b_l + log b_l,    b_l = 1 + Σ_r V_lr |η_r|²

V is the variance of the entries of Ψ. The paper's objective leaves out the logarithm. Sets run
along the last axis of every array, and a real vector is the real parts on the imaginary parts.
"""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from ammust.isomorphism import split_parts
from recon.methods.ml_sense.alias_sets import power

# Keeps the Hessian invertible where the coils cannot tell voxels apart.
_SMALLEST_CURVATURE = 1e-13


@dataclass(frozen=True)
class Likelihood:
    """Ψ and V are (channel, fold, set), μ is (channel, set), and η is (fold, set)."""

    matrices: Array
    variance: Array
    data: Array
    log_determinant: bool

    def of_sets(self, chosen: Array) -> "Likelihood":
        parts = (each.take(chosen, -1) for each in (self.matrices, self.variance, self.data))
        return Likelihood(next(parts), next(parts), next(parts), self.log_determinant)

    def map_noise(self, unknowns: Array) -> Array:
        """b − 1: the variance that the maps add to each channel."""
        return np.einsum("lrs,rs->ls", self.variance, power(unknowns))

    def _residual(self, unknowns: Array) -> Array:
        return self.data - (self.matrices * unknowns).sum(axis=1)

    def value(self, unknowns: Array) -> Array:
        added = self.map_noise(unknowns)
        misfit = (power(self._residual(unknowns)) / (1 + added)).sum(axis=0)
        return misfit + np.log1p(added).sum(axis=0) if self.log_determinant else misfit

    def derivatives(self, unknowns: Array) -> tuple[Array, Array]:
        """Half the gradient (2R, set) and half the Hessian (2R, 2R, set)."""
        folds = len(unknowns)
        residual, weight = self._residual(unknowns), 1 / (1 + self.map_noise(unknowns))
        misfit = power(residual) * weight
        ridge = np.einsum("lrs,ls->rs", self.variance, weight * (self.log_determinant - misfit))
        weighted = self.matrices.conj() * weight[:, None]
        pull = _stacked(weighted * residual[:, None])
        gradient = _stacked(ridge * unknowns) - pull.sum(axis=0)
        growth = _stacked(self.variance * unknowns) * weight[:, None]
        bend = (2 * misfit - self.log_determinant)[:, None]
        cross = np.einsum("lis,ljs->ijs", 2 * pull + bend * growth, growth)
        hessian = cross + cross.swapaxes(0, 1)
        normal = np.einsum("lis,ljs->ijs", weighted, self.matrices)
        diagonal = np.arange(folds)
        scale = weight.mean(axis=0)
        unseen = normal[diagonal, diagonal].real == 0
        normal[diagonal, diagonal] += ridge + scale * np.where(unseen, 1, _SMALLEST_CURVATURE)
        hessian[:folds, :folds] += normal.real
        hessian[folds:, folds:] += normal.real
        hessian[folds:, :folds] += normal.imag
        hessian[:folds, folds:] -= normal.imag
        return gradient, hessian

    def jacobian(self, optimum: Array) -> tuple[Array, Array]:
        """A and B of dη = A dμ + B conj(dμ), laid out like Ψ.

        The gradient stays zero at the optimum, so dη = −H⁻¹ (∂ gradient / ∂μ) dμ.
        """
        residual, weight = self._residual(optimum), 1 / (1 + self.map_noise(optimum))
        weighted = self.matrices.conj() * weight[:, None]
        growth = 2 * self.variance * optimum * weight[:, None] ** 2
        by_real = weighted + growth * residual.real[:, None]
        by_imaginary = 1j * weighted + growth * residual.imag[:, None]
        mixed = _stacked(np.concatenate([by_real, by_imaginary]))
        linear, conjugate = split_parts(np.linalg.solve(self.derivatives(optimum)[1].T, mixed.T))
        return linear.T, conjugate.T


def _stacked(values: Array) -> Array:
    return np.concatenate([values.real, values.imag], axis=-2)
