"""The Covariance contract, white noise, and the checks that all covariances share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from ammust.arrays import (
    Array,
    complex_normal,
    require_finite,
)
from ammust.errors import InputError
from ammust.isomorphism import (
    MAX_MATRIX_BYTES,
    Sparse,
    check_entries,
    sparse_sum,
)
from ammust.space import Domain, Space

# Per axis, the Kronecker factors of the covariance and (unless circular) the pseudo-covariance.
Factors = tuple[list[Array], list[Array] | None]
# Typed or printed matrices are rounded, which can leave them this far from symmetric or definite.
_ROUNDING = 1e-4


class Noise(ABC):
    """What can enter a chain as its noise. `a + b` is the covariance of two independent noises
    together, and `2 * a` is twice the covariance."""

    # Keeps `array * noise` from being tried element by element.
    __array_ufunc__ = None

    @abstractmethod
    def _as_covariance(self) -> "Covariance": ...

    def __add__(self, other: "Noise") -> "Covariance":
        if not isinstance(other, Noise):
            raise TypeError("+ adds covariances. For white noise, use WhiteCovariance(variance).")
        return CovarianceSum([self._as_covariance(), other._as_covariance()], [1.0, 1.0])

    def __radd__(self, start: Any) -> "Covariance":
        """`sum` starts from 0."""
        if isinstance(start, int) and start == 0:
            return self._as_covariance()
        return self + start

    def __mul__(self, factor: float) -> "Covariance":
        if not isinstance(factor, Real) or not 0 <= float(factor) < np.inf:
            raise InputError(f"A covariance is scaled by a real number of 0 or more, not {factor}.")
        return self._as_covariance()._scaled(float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Covariance":
        return self * (1 / divisor)


class Covariance(Noise):
    """A covariance Γ, and the domain in which it holds.

    Circular white noise is the same in k-space and in the image; other noise is not. Where a
    chain starts in the other domain, `propagate` carries Γ there by the Fourier transform.

    Covariances add, as those of independent noises do, and scale: `thermal + 0.1 * other`.

    Parameters
    ----------
    domain : {"kspace", "image"}
        Where the covariance holds.
    """

    def __init__(self, domain: Domain) -> None:
        if domain not in ("kspace", "image"):
            raise InputError(f"A covariance's domain is 'kspace' or 'image', not {domain!r}.")
        self.domain = domain

    @abstractmethod
    def apply(self, space: Space, data: Array) -> Array:
        """Γ times the real vectors of a batch of arrays.

        Parameters
        ----------
        space : Space
            The dimensions of one array.
        data : ndarray
            Complex, with one batch dimension before the space's shape.

        Returns
        -------
        ndarray
            The products, as complex arrays of the same shape.
        """

    @abstractmethod
    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        """The real matrix Γ.

        Parameters
        ----------
        space : Space
            Dimensions in this covariance's domain.
        max_bytes : float
            The most memory that building it may take. Above it, `TooLargeError` is raised.

        Returns
        -------
        scipy.sparse.csr_array
            Square, with twice as many rows as the space has elements.
        """

    def _as_covariance(self) -> "Covariance":
        return self

    def _scaled(self, factor: float) -> "Covariance":
        return CovarianceSum([self], [factor])

    def _factors(self, space: Space) -> Factors | None:
        return None

    def _probes(self, space: Space, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Random arrays a and b whose real vectors have E[a bᵀ] = Γ."""
        white = complex_normal(rng, (count, *space.shape))
        return white, self.apply(space, white)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(domain={self.domain!r})"


class WhiteCovariance(Covariance):
    """Independent circular noise: Γ = variance · I.

    Parameters
    ----------
    variance : float
        E|n|², of which the real and the imaginary part each have half.
    domain : {"kspace", "image"}
        Where the covariance holds.
    """

    def __init__(self, variance: float = 1.0, domain: Domain = "kspace") -> None:
        super().__init__(domain)
        if not 0 <= variance < np.inf:
            raise InputError(f"A variance must be 0 or more, not {variance}.")
        self.variance = variance

    def apply(self, space: Space, data: Array) -> Array:
        return data * (self.variance / 2)

    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        check_entries(2 * space.size, (2 * space.size,) * 2, max_bytes)
        return sparse.eye_array(2 * space.size, format="csr") * (self.variance / 2)

    def _scaled(self, factor: float) -> Covariance:
        return WhiteCovariance(factor * self.variance, self.domain)

    def _factors(self, space: Space) -> Factors:
        first, *others = (np.eye(size) for size in space.shape)
        return [self.variance * first, *others], None

    def _probes(self, space: Space, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = complex_normal(rng, (count, *space.shape)) * np.sqrt(self.variance / 2)
        return noise, noise


class CovarianceSum(Covariance):
    """Γ = Σ weight · term. `propagate` carries each term by itself, from its own domain."""

    def __init__(self, terms: Sequence[Covariance], weights: Sequence[float]) -> None:
        super().__init__(terms[0].domain)
        self.terms = tuple(terms)
        self.weights = tuple(weights)

    def _weighted_terms(self) -> list[tuple[float, Covariance]]:
        if any(term.domain != self.domain for term in self.terms):
            raise InputError(
                "This covariance adds noise in k-space to noise in the image. Pass it to "
                "propagate(), which carries each from its own domain."
            )
        return list(zip(self.weights, self.terms, strict=True))

    def apply(self, space: Space, data: Array) -> Array:
        first, *others = (w * term.apply(space, data) for w, term in self._weighted_terms())
        return sum(others, first)

    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        def weighted(weight: float, term: Covariance, limit: float) -> Sparse:
            # The scaled copy takes as much again.
            return weight * term.to_sparse(space, limit / 2)

        return sparse_sum([partial(weighted, *each) for each in self._weighted_terms()], max_bytes)

    def __repr__(self) -> str:
        return " + ".join(f"{w:g} * ({t!r})" for w, t in zip(self.weights, self.terms, strict=True))


def symmetrised(matrix: Any, what: str) -> Any:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"A {what} is a square matrix, but this one has shape {matrix.shape}.")
    require_finite(matrix.data if sparse.issparse(matrix) else matrix, f"The entries of a {what}")
    mirrored = matrix.conj().T
    if abs(matrix - mirrored).max() > _ROUNDING * abs(matrix).max():
        raise InputError(f"The {what} is not symmetric (Hermitian). Check how it was computed.")
    return (matrix + mirrored) / 2


def require_definite(matrix: Any, what: str) -> None:
    """Large matrices are judged by their diagonal alone."""
    if matrix.shape[0] > 1024:
        values = matrix.diagonal().real
    else:
        values = np.linalg.eigvalsh(matrix.toarray() if sparse.issparse(matrix) else matrix)
    if values.min() < -_ROUNDING * np.abs(values).max():
        raise InputError(
            f"The {what} is not positive semi-definite: it has a variance of {values.min():.3g} "
            "in one direction. Check how it was computed."
        )
