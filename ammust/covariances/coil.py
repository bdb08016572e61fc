"""Noise that is correlated between coils."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import (
    Array,
    complex_normal,
    divide_or_zero,
    hermitian,
    mix_along,
)
from ammust.covariances.base import (
    Covariance,
    Factors,
    Noise,
    WhiteCovariance,
    require_definite,
    symmetrised,
)
from ammust.errors import InputError
from ammust.isomorphism import (
    MAX_MATRIX_BYTES,
    Sparse,
    check_entries,
    join_parts,
    on_axis,
    real_matrix,
    split_parts,
)
from ammust.space import Domain, Space

# Directions with less variance than this, relative to the others, are taken to have none.
_NULL_VARIANCE = 1e-9


class CoilCovariance(Covariance):
    """Noise that is correlated between coils and independent between samples: Γ = Ψ ⊗ I.

    Parameters
    ----------
    matrix : array_like, shape (coil, coil)
        Ψ = E[n nᴴ], in squared units of one sample. For the real form, see `from_real`.
    domain : {"kspace", "image"}
        Where the covariance holds.
    pseudo : array_like, shape (coil, coil), optional
        E[n nᵀ], which is zero for circular noise.
    """

    def __init__(
        self, matrix: ArrayLike, domain: Domain = "kspace", pseudo: ArrayLike | None = None
    ) -> None:
        super().__init__(domain)
        self.matrix = symmetrised(np.asarray(matrix, complex), "coil covariance")
        self.pseudo = np.asarray(pseudo, complex) if np.any(pseudo) else None  # type: ignore[arg-type]
        if self.pseudo is not None and self.pseudo.shape != self.matrix.shape:
            raise InputError("The pseudo-covariance must have the shape of the covariance.")
        require_definite(symmetrised(self.to_real(), "coil covariance"), "coil covariance")

    @classmethod
    def from_real(cls, matrix: ArrayLike, domain: Domain = "kspace") -> "CoilCovariance":
        """From the real form, which can describe non-circular noise.

        Parameters
        ----------
        matrix : array_like, shape (2 × coil, 2 × coil)
            The covariance of the real parts stacked on the imaginary parts.
        domain : {"kspace", "image"}
            Where the covariance holds.

        Returns
        -------
        CoilCovariance
            The same noise.
        """
        real = symmetrised(np.asarray(matrix), "coil covariance")
        if len(real) % 2 or np.iscomplexobj(real):
            raise InputError(f"Expected a real 2N × 2N matrix, not {real.dtype} {real.shape}.")
        covariance, pseudo = split_parts(2 * real)
        circular = np.abs(pseudo).max() <= 1e-14 * np.abs(covariance).max()
        return cls(covariance, domain, None if circular else pseudo)

    @property
    def coils(self) -> int:
        """The number of coils."""
        return len(self.matrix)

    @property
    def is_circular(self) -> bool:
        """Whether the noise is the same at every phase."""
        return self.pseudo is None

    @property
    def rank(self) -> int:
        """The number of independent channels."""
        return _inverse_root(self.matrix)[1]

    def to_real(self) -> Array:
        """The real form.

        Returns
        -------
        ndarray, shape (2 × coil, 2 × coil)
            The covariance of the real parts stacked on the imaginary parts.
        """
        return join_parts(self.matrix, self.pseudo) / 2

    def circular(self) -> "CoilCovariance":
        """The nearest circular covariance.

        Returns
        -------
        CoilCovariance
            With the same Ψ and no pseudo-covariance.
        """
        return self if self.is_circular else CoilCovariance(self.matrix, self.domain)

    def whitener(self) -> tuple[Array, Array | None]:
        """A and B such that A n + B conj(n) is white, and zero where n has no variance.

        Returns
        -------
        tuple of ndarray
            A and B, each (coil, coil). B is None for circular noise.
        """
        if self.is_circular:
            return _inverse_root(self.matrix)[0], None
        return split_parts(_inverse_root(2 * self.to_real())[0])

    def sample(self, space: Space, count: int, rng: np.random.Generator) -> Array:
        """Draw this noise.

        Parameters
        ----------
        space : Space
            The dimensions of one draw, with `coil` among them.
        count : int
            The number of draws.
        rng : numpy.random.Generator
            The source of random numbers.

        Returns
        -------
        ndarray
            Complex, with `count` before the space's shape.
        """
        white = complex_normal(rng, (count, *space.shape))
        return mix_along(white, self._axis(space) + 1, *self._root)

    @cached_property
    def _root(self) -> tuple[Array, Array | None]:
        values, vectors = np.linalg.eigh(self.to_real())
        linear, conjugate = split_parts(vectors * np.sqrt(values.clip(0)) @ vectors.T)
        return linear, None if self.is_circular else conjugate

    def _scaled(self, factor: float) -> Covariance:
        pseudo = None if self.pseudo is None else factor * self.pseudo
        return CoilCovariance(factor * self.matrix, self.domain, pseudo)

    def __add__(self, other: Noise) -> Covariance:
        """Coil noises of one domain add up to coil noise, which can weight an unfolding."""
        if isinstance(other, WhiteCovariance):
            other = CoilCovariance(other.variance * np.eye(self.coils), self.domain)
        if not isinstance(other, CoilCovariance) or other.domain != self.domain:
            return super().__add__(other)
        other = as_coil_covariance(other, self.coils)
        return CoilCovariance.from_real(self.to_real() + other.to_real(), self.domain)

    def _axis(self, space: Space) -> int:
        if space.get("coil") != self.coils:
            raise InputError(f"A covariance of {self.coils} coils does not fit {space}.")
        return space.axis("coil")

    def apply(self, space: Space, data: Array) -> Array:
        return mix_along(data, self._axis(space) - len(space), self.matrix, self.pseudo) / 2

    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        check_entries(4 * space.size * self.coils, (2 * space.size,) * 2, max_bytes)
        given = [part for part in (self.matrix, self.pseudo) if part is not None]
        parts = [on_axis(part / 2, space, self._axis(space)) for part in given]
        return real_matrix(space, space, *parts)

    def _factors(self, space: Space) -> Factors:
        def around(matrix: Array) -> list[Array]:
            coil = self._axis(space)
            return [matrix if axis == coil else np.eye(n) for axis, n in enumerate(space.shape)]

        return around(self.matrix), None if self.pseudo is None else around(self.pseudo)

    def _probes(self, space: Space, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = self.sample(space, count, rng)
        return noise, noise


def as_coil_covariance(noise: CoilCovariance | ArrayLike | None, coils: int) -> CoilCovariance:
    """White for None, else an N × N complex or a 2N × 2N real matrix, told apart by size."""
    if not isinstance(noise, CoilCovariance):
        matrix = np.eye(coils) if noise is None else np.asarray(noise)
        is_real_form = matrix.shape == (2 * coils, 2 * coils) and not np.iscomplexobj(matrix)
        noise = CoilCovariance.from_real(matrix) if is_real_form else CoilCovariance(matrix)
    if noise.coils != coils:
        raise InputError(
            f"The noise covariance is for {noise.coils} coils, but the data has {coils}. "
            "Give the noise of the same coil array."
        )
    return noise


def _inverse_root(matrix: Array) -> tuple[Array, int]:
    """A whitening matrix and its rank. Channel gains are divided out before the rank is judged."""
    variances = np.diag(matrix).real
    alive = variances > _NULL_VARIANCE * np.median(variances)
    gains = divide_or_zero(alive, np.sqrt(variances.clip(0)))
    values, vectors = np.linalg.eigh(matrix * np.outer(gains, gains))
    kept = values > _NULL_VARIANCE * values[-1].clip(0)
    root = vectors[:, kept] / np.sqrt(values[kept]) @ hermitian(vectors[:, kept])
    return root * gains, int(kept.sum())
