"""E y = O E f and Σ = O Γ Oᵀ, without forming Σ."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, as_complex, divide_or_zero
from ammust.covariances.base import Covariance, Noise
from ammust.errors import InputError
from ammust.isomorphism import MAX_MATRIX_BYTES, Sparse, check_bytes, sparse_sum
from ammust.lazy import xr
from ammust.operator import Composition, Operator
from ammust.statistics.entries import FromDense, Structured, with_pseudo
from ammust.statistics.magnitude import (
    LEAST_PHASE_SNR,
    MagnitudeMoments,
    linear_covariance,
    phase_slope,
    squared_covariance,
)
from ammust.statistics.moments import ALL_KINDS, Moments, SeedRows
from ammust.statistics.pairs import Pairs
from ammust.statistics.sliding import SlidingWindow
from ammust.statistics.sources import PropagatedCovariance, independent_sources
from ammust.statistics.sources import from_domain_of as from_domain_of
from ammust.statistics.terms import Term
from ammust.structure.patches import Patch


class Variances(NamedTuple):
    """E|y − μ|², E(y − μ)² unless that is zero, and the relative error if they are sampled."""

    variance: Array
    pseudo: Array | None
    relative_error: Array | None


class Propagation(Moments, Noise):
    """The mean and covariance at the end of a chain. Made by `propagate`.

    It can be the noise of a further chain, and adds and scales as a covariance does.

    Parameters
    ----------
    operator : Operator
        The chain.
    noise : Covariance
        The noise at its input.
    output_mean : ndarray or None
        The mean at its end, in the shape of its output space. Magnitudes and phases need it.
    probes : int
        The number of random draws, where a variance must be sampled.
    """

    def __init__(
        self, operator: Operator, noise: Covariance, output_mean: Array | None, probes: int
    ) -> None:
        if probes < 2:
            raise InputError(f"Sampling needs at least 2 probes, not {probes}.")
        operator._check_once()
        self.operator = operator
        self.noise = noise
        self.space = operator.output_space
        self.probes = probes
        self._mean = output_mean
        self._sources = independent_sources(operator, noise, probes)

    def _as_covariance(self) -> Covariance:
        return PropagatedCovariance(self.operator, self.noise)

    def mean(self) -> xr.DataArray:
        """The mean of the output.

        Returns
        -------
        xarray.DataArray
            Complex, over the output's dimensions.
        """
        return self._labelled(self._known_mean, "mean", None)

    def dense(self, max_bytes: float = MAX_MATRIX_BYTES) -> Array:
        """Σ over the real vector, for small problems.

        Parameters
        ----------
        max_bytes : float
            The largest result allowed. Above it, `TooLargeError` is raised.

        Returns
        -------
        ndarray, shape (2N, 2N)
            For N elements, in the order of `Space.to_vector`.
        """
        size = 2 * self.space.size
        what, remedy = f"The {size:,} × {size:,} covariance", "Use variance() and covariance(seed)."
        check_bytes(8.0 * size**2, max_bytes, what, remedy)
        matrix = FromDense(self._sources[0].chain, self._sources[0].noise).matrix
        for source in self._sources[1:]:
            check_bytes(16.0 * size**2, max_bytes, what, remedy)
            matrix += FromDense(source.chain, source.noise).matrix
        return matrix

    def to_sparse(self, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        """Σ as a sparse matrix, where few voxels are correlated: after SENSE and smoothing, say.

        Parameters
        ----------
        max_bytes : float
            The most memory that building it may take. Above it, `TooLargeError` is raised.

        Returns
        -------
        scipy.sparse.csr_array, shape (2N, 2N)
            Exact, for N elements, in the order of `Space.to_vector`.
        """
        return sparse_sum([source.to_sparse for source in self._sources], max_bytes)

    def multiply(self, arrays: ArrayLike) -> Array:
        data = as_complex(arrays)
        return reduce(np.add, (source.multiply(data) for source in self._sources))

    def _gram(self, patches: Sequence[Patch]) -> Array | None:
        found = self._patch_term.gram(patches) if self._patch_term else None
        return None if found is None else found / 2

    def _slope(self) -> Array:
        return self._magnitudes.slope

    def coupled_indices(self, dim: str) -> Array:
        axis = self.space.axis(dim)
        return reduce(np.logical_or, (source.entries.support(axis) for source in self._sources))

    def entries(self, pairs: Mapping[str, Pairs]) -> tuple[Array, Array]:
        if pairs:
            found = [source.entries.get(self._all_pairs(pairs)) for source in self._sources]
            covariances, pseudos = zip(*found, strict=True)
            return reduce(np.add, covariances), reduce(np.add, pseudos)
        variance, pseudo, _ = self.variances
        return variance + 0j, np.broadcast_to(0j, variance.shape) if pseudo is None else pseudo

    def _entries_in_turn(self, pairs: Mapping[str, Pairs]) -> Iterator[Sequence[Array]]:
        first, *others = self._all_pairs(pairs)
        if window := self._window(first):
            return map(with_pseudo, window.entries(others))
        return super()._entries_in_turn(pairs)

    def _held_in_turn(self, first: Pairs) -> int:
        return window.size if (window := self._window(first)) else 1

    def _window(self, first: Pairs) -> SlidingWindow | None:
        entries = self._sources[0].entries
        if len(self._sources) > 1 or not isinstance(entries, Structured):
            return None
        return SlidingWindow.of(entries.term, first)

    @cached_property
    def variances(self) -> Variances:
        """The diagonal of Σ, which is the costly part of a seed map. It may be set from a file."""
        diagonals = [source.entries.diagonal() for source in self._sources]
        variance = reduce(np.add, (own for own, _, _ in diagonals)).astype(float)
        pseudo = reduce(np.add, (own for _, own, _ in diagonals))
        is_circular = (np.abs(pseudo) <= 1e-13 * np.abs(variance)).all()
        errors = [own * relative for own, _, relative in diagonals if relative is not None]
        error = divide_or_zero(reduce(np.hypot, errors), variance) if errors else None
        return Variances(variance, None if is_circular else pseudo.astype(complex), error)

    @property
    def _patch_term(self) -> Term | None:
        return self._sources[0].patch_term if len(self._sources) == 1 else None

    @cached_property
    def _magnitudes(self) -> MagnitudeMoments:
        return MagnitudeMoments.of(self._known_mean, *self.variances[:2])

    @cached_property
    def _phase_slope(self) -> Array:
        return phase_slope(self._known_mean, self.variances.variance)

    def _relative_error(self, part: str) -> Array | None:
        error = self.variances.relative_error
        # One part of circular noise has half the degrees of freedom of both.
        return error if error is None or part == "complex" else error * np.sqrt(2)

    @property
    def _known_mean(self) -> Array:
        if self._mean is None:
            raise InputError(
                "The mean, magnitudes and phases need a mean. Pass mean= to propagate()."
            )
        return self._mean

    def _variance(self, part: str) -> Array:
        variance, pseudo, _ = self.variances
        if part == "mag":
            return self._magnitudes.variance
        if part == "mag2":
            return squared_covariance(self._known_mean, self._known_mean, variance, pseudo)
        if part == "phase":
            return linear_covariance(self._phase_slope, self._phase_slope, variance, pseudo)
        return variance if part == "complex" else _between_parts(part, part, variance, pseudo)

    def _seed_rows(self, seed: Patch, kinds: Sequence[str]) -> SeedRows:
        positions, c, p = self._row(seed)
        places, weights = seed.positions(self.space.shape), seed.values.ravel()
        # A voxel's own moments are in the maps already, unless those are sampled.
        is_mapped = seed.voxel is not None and self._patch_term is not None
        if is_mapped:
            variance, pseudo, _ = self.variances
            own = variance[seed.voxel], None if pseudo is None else pseudo[seed.voxel]
        else:
            own = (c[places] @ weights.conj()).real, None if p is None else p[places] @ weights

        def of_kind(kind: str) -> tuple[Array, Array]:
            first, second = ALL_KINDS[kind]
            if kind not in ("mag", "mag2", "phase"):
                return _between_parts(first, second, c, p), _between_parts(first, first, *own)
            means = self._known_mean.ravel()
            mean = means[places] @ weights
            if kind == "mag2":
                row = squared_covariance(mean, means[positions], c, p)
                return row, squared_covariance(mean, mean, *own)
            if kind == "phase":
                if np.isnan(slope := phase_slope(mean, own[0])):
                    raise InputError(
                        f"The seed's SNR is below {LEAST_PHASE_SNR:g}, where its phase is not "
                        "linear in the noise. Choose a seed in the object."
                    )
                row = linear_covariance(slope, self._phase_slope.ravel()[positions], c, p)
                return row, linear_covariance(slope, slope, *own)
            maps = self._magnitudes
            moments = maps.at(places[0]) if is_mapped else MagnitudeMoments.of(mean, *own)
            return moments.covariance_with(maps.at(positions), c, p), moments.variance

        return SeedRows(positions, [(row, float(each)) for row, each in map(of_kind, kinds)])

    def _row(self, seed: Patch) -> tuple[Array | slice, Array, Array | None]:
        """Where z = Σ w y may covary with y, and there E[z conj(y)] and E[z y]."""
        shape, term = self.space.shape, self._patch_term if seed.voxel else None
        if term and term.is_circular:
            row = term.multiply(seed)
            return row.positions(shape), row.values.ravel().conj(), None
        # These two arrays take the real and the imaginary part of z.
        readouts = Patch(seed.indices, np.concatenate([seed.values, -1j * seed.values]).conj())
        positions: Array | slice
        if term:
            row = term.multiply(readouts)
            positions, (real, imag) = row.positions(shape), row.values.reshape(2, -1) / 2
        else:
            positions = slice(None)
            real, imag = self.multiply(readouts.spread(shape)).reshape(2, -1)
        return positions, (real - 1j * imag).conj(), real + 1j * imag


def _between_parts(first: str, second: str, c: Array, p: Array | None) -> Array:
    """The covariance of the real or imaginary part of one voxel with that of another."""
    if p is not None:
        c = c + p if second == "real" else c - p
    if first == second:
        return c.real / 2
    return c.imag / (2 if first == "imag" else -2)


def propagate(
    operator: Operator,
    noise: Covariance | Propagation,
    mean: ArrayLike | None = None,
    *,
    output_mean: ArrayLike | None = None,
    probes: int = 1000,
) -> Propagation:
    """Carry a noise covariance, and perhaps a mean, through an operator: Σ = O Γ Oᵀ.

    Rows of Σ are always exact. Variances are too, unless the chain is large and has no structure:
    they are then sampled, and carry a standard error.

    Parameters
    ----------
    operator : Operator
        O.
    noise : Covariance or Propagation
        Γ, that of the input. The result of an earlier chain is carried on, with its mean.
    mean : array_like, optional
        The mean of one input frame. Magnitudes need it, or `output_mean`.
    output_mean : array_like, optional
        The mean image, where its k-space is not known.
    probes : int
        The number of random inputs, where variances are sampled.

    Returns
    -------
    Propagation
        The mean and covariance of the output, computed as they are asked for.

    Examples
    --------
    >>> import ammust as am
    >>> smoothing = am.GaussianSmoothing(am.Space(y=16, x=16), fwhm=2)
    >>> result = am.propagate(smoothing, am.WhiteCovariance(domain="image"))
    >>> print(f"{result.correlation((8, 8))[8, 9]:.2f}")
    0.70
    """
    if mean is not None and output_mean is not None:
        raise InputError("Give mean or output_mean, not both.")
    if not isinstance(noise, Noise):
        raise InputError(
            f"The noise must be a covariance, not {type(noise).__name__}. Wrap a matrix in "
            "CoilCovariance or MatrixCovariance."
        )
    if isinstance(noise, Propagation):
        whole = operator @ noise.operator
        if mean is None and output_mean is None:
            mean = noise._mean
        if mean is not None:
            output_mean = operator.apply(mean)
        return propagate(whole, noise.noise, output_mean=output_mean, probes=probes)
    if mean is not None:
        output_mean = operator.apply(mean)
    result = None if output_mean is None else np.array(output_mean, complex)
    if result is not None and operator.output_space.batch_shape(result):
        raise InputError("The mean must be one frame. Average over the batch dimensions first.")
    return Propagation(operator, noise, result, probes)


def propagate_steps(
    operator: Operator,
    noise: Covariance | Propagation,
    mean: ArrayLike | None = None,
    *,
    probes: int = 1000,
) -> list[Propagation]:
    """What `propagate` gives after each step of a chain.

    Parameters
    ----------
    operator : Operator
        A chain.
    noise, mean, probes
        As for `propagate`.

    Returns
    -------
    list of Propagation
        One for each of `operator.steps`.
    """
    steps = operator.steps
    chains = [Composition(steps[:count]) for count in range(1, len(steps) + 1)]
    return [propagate(chain, noise, mean, probes=probes) for chain in chains]
