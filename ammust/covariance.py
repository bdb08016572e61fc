"""Covariances of the noise that enters a chain.

A complex covariance is Ψ = E[n nᴴ], so each real part of circular noise has variance Ψ/2. The
pseudo-covariance E[n nᵀ] is zero for circular noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from ammust.arrays import (
    Array,
    complex_normal,
    divide_or_zero,
    hermitian,
    multiply_axis,
    require_finite,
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

# Per axis, the Kronecker factors of the covariance and (unless circular) the pseudo-covariance.
Factors = tuple[list[Array], list[Array] | None]
# Directions with less variance than this, relative to the others, are taken to have none.
_NULL_VARIANCE = 1e-9
# Typed or printed matrices are rounded, which can leave them this far from symmetric or definite.
_ROUNDING = 1e-4


class Covariance(ABC):
    """A covariance Γ, and the domain in which it holds.

    Circular white noise is the same in k-space and in the image; other noise is not. Where a
    chain starts in the other domain, `propagate` carries Γ there by the Fourier transform.
    """

    def __init__(self, domain: Domain) -> None:
        if domain not in ("kspace", "image"):
            raise InputError(f"A covariance's domain is 'kspace' or 'image', not {domain!r}.")
        self.domain = domain

    @abstractmethod
    def apply(self, space: Space, data: Array) -> Array:
        """Γ times the real vectors of a batch of arrays, as complex arrays again."""

    @abstractmethod
    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        """The real matrix Γ on a space of this covariance's domain."""

    def _factors(self, space: Space) -> Factors | None:
        return None

    def _probes(self, space: Space, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Random arrays a and b whose real vectors have E[a bᵀ] = Γ."""
        white = complex_normal(rng, (count, *space.shape))
        return white, self.apply(space, white)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(domain={self.domain!r})"


class WhiteCovariance(Covariance):
    """Independent circular noise with E|n|² = `variance`. Bruce's Γ = I is a variance of 2."""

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

    def _factors(self, space: Space) -> Factors:
        first, *others = (np.eye(size) for size in space.shape)
        return [self.variance * first, *others], None

    def _probes(self, space: Space, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = complex_normal(rng, (count, *space.shape)) * np.sqrt(self.variance / 2)
        return noise, noise


class CoilCovariance(Covariance):
    """Noise that is correlated between coils and independent between samples.

    `matrix` is the N × N complex Ψ. For the full real 2N × 2N form, see `from_real`.
    """

    def __init__(
        self, matrix: ArrayLike, domain: Domain = "kspace", pseudo: ArrayLike | None = None
    ) -> None:
        super().__init__(domain)
        self.matrix = _symmetrised(np.asarray(matrix, complex), "coil covariance")
        self.pseudo = np.asarray(pseudo, complex) if np.any(pseudo) else None  # type: ignore[arg-type]
        if self.pseudo is not None and self.pseudo.shape != self.matrix.shape:
            raise InputError("The pseudo-covariance must have the shape of the covariance.")
        _require_definite(_symmetrised(self.to_real(), "coil covariance"), "coil covariance")

    @classmethod
    def from_real(cls, matrix: ArrayLike, domain: Domain = "kspace") -> "CoilCovariance":
        """From the covariance of the N real parts stacked on the N imaginary parts."""
        real = _symmetrised(np.asarray(matrix), "coil covariance")
        if len(real) % 2 or np.iscomplexobj(real):
            raise InputError(f"Expected a real 2N × 2N matrix, not {real.dtype} {real.shape}.")
        covariance, pseudo = split_parts(2 * real)
        circular = np.abs(pseudo).max() <= 1e-14 * np.abs(covariance).max()
        return cls(covariance, domain, None if circular else pseudo)

    @property
    def coils(self) -> int:
        return len(self.matrix)

    @property
    def is_circular(self) -> bool:
        return self.pseudo is None

    @property
    def rank(self) -> int:
        """The number of independent channels."""
        return _inverse_root(self.matrix)[1]

    def to_real(self) -> Array:
        return join_parts(self.matrix, self.pseudo) / 2

    def circular(self) -> "CoilCovariance":
        """The nearest circular covariance."""
        return self if self.is_circular else CoilCovariance(self.matrix, self.domain)

    def whitener(self) -> tuple[Array, Array | None]:
        """A and B such that A n + B conj(n) is white, and zero where n has no variance."""
        if self.is_circular:
            return _inverse_root(self.matrix)[0], None
        return split_parts(_inverse_root(2 * self.to_real())[0])

    def sample(self, space: Space, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` arrays of this noise."""
        white = complex_normal(rng, (count, *space.shape))
        return _mix(white, self._axis(space) + 1, *self._root)

    @cached_property
    def _root(self) -> tuple[Array, Array | None]:
        values, vectors = np.linalg.eigh(self.to_real())
        linear, conjugate = split_parts(vectors * np.sqrt(values.clip(0)) @ vectors.T)
        return linear, None if self.is_circular else conjugate

    def _axis(self, space: Space) -> int:
        if space.get("coil") != self.coils:
            raise InputError(f"A covariance of {self.coils} coils does not fit {space}.")
        return space.axis("coil")

    def apply(self, space: Space, data: Array) -> Array:
        return _mix(data, self._axis(space) - len(space), self.matrix, self.pseudo) / 2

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


class CoilVoxelCovariance(Covariance):
    """Ψ ⊗ Υ: a coil covariance times a covariance between voxels or k-space samples.

    `voxel` is one matrix per dimension, such as `{"y": Υy, "x": Υx}`, or one dense or sparse
    matrix over all the dimensions that follow `coil`. It must be real if Ψ is not circular.
    """

    def __init__(
        self,
        coil: CoilCovariance | ArrayLike,
        voxel: Mapping[str, ArrayLike] | Any,
        domain: Domain = "image",
    ) -> None:
        super().__init__(domain)
        self.coil = coil if isinstance(coil, CoilCovariance) else CoilCovariance(coil, domain)
        self.voxel: Any
        if isinstance(voxel, Mapping):
            self.voxel = {dim: _checked_voxel(np.asarray(part)) for dim, part in voxel.items()}
            matrices = list(self.voxel.values())
        else:
            self.voxel = _checked_voxel(voxel if sparse.issparse(voxel) else np.asarray(voxel))
            matrices = [self.voxel]
        if not self.coil.is_circular and any(matrix.dtype.kind == "c" for matrix in matrices):
            raise InputError("With non-circular coil noise, give a real voxel covariance.")

    def _layout(self, space: Space) -> tuple[Space, dict[int, Any]]:
        """A view of the space in which each voxel matrix acts along one axis."""
        coil = self.coil._axis(space)
        if isinstance(self.voxel, dict):
            view, matrices = space, {space.axis(dim): part for dim, part in self.voxel.items()}
        else:
            leading = {dim: space[dim] for dim in space.dims[: coil + 1]}
            view = Space(leading, voxel=int(np.prod(space.shape[coil + 1 :])))
            matrices = {coil + 1: self.voxel}
        for axis, matrix in matrices.items():
            if matrix.shape[0] != view.shape[axis]:
                raise InputError(
                    f"A voxel covariance of shape {matrix.shape} does not fit {space}. "
                    f"It needs {view.shape[axis]} rows."
                )
        return view, matrices

    def apply(self, space: Space, data: Array) -> Array:
        view, matrices = self._layout(space)
        result = self.coil.apply(space, data).reshape(-1, *view.shape)
        for axis, matrix in matrices.items():
            result = multiply_axis(matrix, result, axis + 1)
        return result.reshape(data.shape)

    def precision(self, space: Space) -> Callable[[Array], Array]:
        """A function that multiplies a batch of arrays by (Ψ ⊗ Υ)⁻¹."""
        view, matrices = self._layout(space)
        root = join_parts(*self.coil.whitener())
        linear, conjugate = split_parts(root.T @ root)
        inverses = {axis: _Inverse(matrix) for axis, matrix in matrices.items()}

        def weigh(data: Array) -> Array:
            result = data.reshape(-1, *view.shape)
            for axis, inverse in inverses.items():
                result = multiply_axis(inverse, result, axis + 1)
            other = None if self.coil.is_circular else conjugate
            return _mix(result, view.axis("coil") + 1, linear, other).reshape(data.shape)

        return weigh

    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        view, matrices = self._layout(space)
        parts = {axis: sparse.coo_array(matrix) for axis, matrix in matrices.items()}
        per_row = np.prod([part.nnz / part.shape[0] for part in parts.values()])
        check_entries(4 * space.size * self.coil.coils * per_row, (2 * space.size,) * 2, max_bytes)
        spread = [on_axis(part, view, axis) for axis, part in parts.items()]
        voxel = reduce(lambda left, right: left @ right, spread, sparse.eye_array(space.size))
        return real_matrix(space, space, voxel) @ self.coil.to_sparse(space, max_bytes)

    def _factors(self, space: Space) -> Factors | None:
        if not isinstance(self.voxel, dict):
            return None
        _, matrices = self._layout(space)
        covariance, pseudo = self.coil._factors(space)
        for factors in filter(None, (covariance, pseudo)):
            for axis, matrix in matrices.items():
                factors[axis] = matrix
        return covariance, pseudo


class MatrixCovariance(Covariance):
    """A user's own Γ, dense or sparse: real over the real vector, or complex E[n nᴴ] over the
    row-major array. Its size says which it is."""

    def __init__(self, matrix: Any, domain: Domain) -> None:
        super().__init__(domain)
        self.matrix = sparse.csr_array(_symmetrised(sparse.csr_array(matrix), "covariance"))
        _require_definite(self.matrix, "covariance")

    def apply(self, space: Space, data: Array) -> Array:
        vectors = space.to_vector(data).reshape(-1, 2 * space.size)
        return space.from_vector(vectors @ self.to_sparse(space)).reshape(data.shape)

    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        if self.matrix.shape[0] == space.size:
            return real_matrix(space, space, self.matrix / 2)
        if self.matrix.shape[0] == 2 * space.size and self.matrix.dtype.kind != "c":
            return self.matrix
        raise InputError(
            f"A covariance on {space} has {space.size} complex or {2 * space.size} real rows. "
            f"This one is {self.matrix.dtype} {self.matrix.shape}."
        )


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


class _Inverse:
    """Multiplies by the inverse of a dense or sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        try:
            self._solve = splu(sparse.csc_array(matrix, dtype=complex)).solve
        except RuntimeError:
            raise InputError("The voxel covariance is singular. Add to its diagonal.") from None

    def __matmul__(self, columns: Array) -> Array:
        return self._solve(columns)


def _mix(data: Array, axis: int, linear: Array, conjugate: Array | None) -> Array:
    result = multiply_axis(linear, data, axis)
    return result if conjugate is None else result + multiply_axis(conjugate, data.conj(), axis)


def _inverse_root(matrix: Array) -> tuple[Array, int]:
    """A whitening matrix and its rank. Channel gains are divided out before the rank is judged."""
    variances = np.diag(matrix).real
    alive = variances > _NULL_VARIANCE * np.median(variances)
    gains = divide_or_zero(alive, np.sqrt(variances.clip(0)))
    values, vectors = np.linalg.eigh(matrix * np.outer(gains, gains))
    kept = values > _NULL_VARIANCE * values[-1].clip(0)
    root = vectors[:, kept] / np.sqrt(values[kept]) @ hermitian(vectors[:, kept])
    return root * gains, int(kept.sum())


def _symmetrised(matrix: Any, what: str) -> Any:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"A {what} is a square matrix, but this one has shape {matrix.shape}.")
    require_finite(matrix.data if sparse.issparse(matrix) else matrix, f"The entries of a {what}")
    mirrored = matrix.conj().T
    if abs(matrix - mirrored).max() > _ROUNDING * abs(matrix).max():
        raise InputError(f"The {what} is not symmetric (Hermitian). Check how it was computed.")
    return (matrix + mirrored) / 2


def _require_definite(matrix: Any, what: str) -> None:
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


def _checked_voxel(matrix: Any) -> Any:
    symmetric = _symmetrised(matrix, "voxel covariance")
    _require_definite(symmetric, "voxel covariance")
    return symmetric
