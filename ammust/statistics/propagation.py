"""E y = O E f and Σ = O Γ Oᵀ, without forming Σ."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ammust.arrays import Array, as_complex
from ammust.covariances.base import Covariance
from ammust.errors import InputError
from ammust.isomorphism import MAX_MATRIX_BYTES, check_bytes, join_parts
from ammust.operator import Composition, Operator
from ammust.operators.diagonal import Diagonal
from ammust.operators.fourier import Fourier, InverseFourier
from ammust.space import TO_IMAGE, TO_KSPACE
from ammust.statistics.entries import (
    Entries,
    FromDense,
    Sampled,
    best_entries,
    multiply_covariance,
)
from ammust.statistics.magnitude import MagnitudeMoments, as_vectors, squared_covariance
from ammust.statistics.moments import KINDS, Moments
from ammust.statistics.pairs import Pairs
from ammust.statistics.structured import carry
from ammust.statistics.terms import Term

_COMPONENT = {"real": 0, "imag": 1}


class Propagation(Moments):
    """The mean and covariance at the end of a chain. Made by `propagate`."""

    def __init__(
        self, operator: Operator, noise: Covariance, output_mean: Array | None, probes: int
    ) -> None:
        if probes < 2:
            raise InputError(f"Sampling needs at least 2 probes, not {probes}.")
        self.operator, self.noise, self.space = operator, noise, operator.output_space
        self._mean, self.probes = output_mean, probes
        self._chain = from_domain_of(noise, operator)
        # Fails now, not at first use, if the covariance does not fit the chain.
        noise.apply(self._chain.input_space, np.zeros((1, *self._chain.input_space.shape), complex))

    def mean(self) -> xr.DataArray:
        return self._labelled(self._known_mean, "mean", None)

    def dense(self, max_bytes: float = MAX_MATRIX_BYTES) -> Array:
        """Σ over the real vector, for small problems."""
        size = 2 * self.space.size
        what, remedy = f"The {size:,} × {size:,} covariance", "Use variance() and covariance(seed)."
        check_bytes(8.0 * size**2, max_bytes, what, remedy)
        return FromDense(self._chain, self.noise).matrix

    def multiply(self, arrays: ArrayLike) -> Array:
        return multiply_covariance(self._chain, self.noise, as_complex(arrays))

    def _slope(self) -> Array:
        return self._magnitudes.slope @ np.array([1, 1j])

    def coupled_indices(self, dim: str) -> Array:
        return self._entries.support(self.space.axis(dim))

    def entries(self, pairs: Mapping[str, Pairs]) -> tuple[Array, Array]:
        return self._entries.get(self._all_pairs(pairs)) if pairs else self._diagonal

    @cached_property
    def _diagonal(self) -> tuple[Array, Array]:
        return self._entries.get(self._all_pairs({}))

    @cached_property
    def _entries(self) -> Entries:
        return best_entries(self._chain, self.noise, self.probes, *self._carried)

    @cached_property
    def _carried(self) -> tuple[Term | None, Sequence[Operator]]:
        return carry(self._chain, self.noise)

    @cached_property
    def _blocks(self) -> Array:
        covariance, pseudo = self._diagonal
        return join_parts(covariance.real[..., None, None], pseudo[..., None, None]) / 2

    @cached_property
    def _magnitudes(self) -> MagnitudeMoments:
        return MagnitudeMoments.of(self._known_mean, self._blocks)

    @cached_property
    def _sampling_error(self) -> Array | None:
        return self._entries.relative_error() if isinstance(self._entries, Sampled) else None

    def _relative_error(self, part: str) -> Array | None:
        if self._sampling_error is None or part == "complex":
            return self._sampling_error
        # One part of circular noise has half the degrees of freedom of both.
        return self._sampling_error * np.sqrt(2)

    @property
    def _known_mean(self) -> Array:
        if self._mean is None:
            raise InputError("The mean and all magnitudes need a mean. Pass mean= to propagate().")
        return self._mean

    def _variance(self, part: str) -> Array:
        if part == "mag":
            return self._magnitudes.variance
        if part == "mag2":
            return squared_covariance(self._known_mean, self._known_mean, self._blocks)
        if part == "complex":
            return self._blocks[..., 0, 0] + self._blocks[..., 1, 1]
        return self._blocks[..., _COMPONENT[part], _COMPONENT[part]]

    def _seed_moments(self, weights: Array, kinds: Sequence[str]) -> list[tuple[Array, float]]:
        # The seed is Σ w y. These two arrays take its real and its imaginary part.
        readouts = np.stack([weights.conj(), 1j * weights.conj()])
        rows = self.multiply(readouts)
        blocks = np.moveaxis(as_vectors(rows), 0, -2)
        own = as_vectors(rows.reshape(2, -1) @ weights.ravel())
        return [self._of_kind(kind, weights, blocks, own) for kind in kinds]

    def _of_kind(self, kind: str, weights: Array, blocks: Array, own: Array) -> tuple[Array, float]:
        if kind not in ("mag", "mag2"):
            row, column = (_COMPONENT[part] for part in KINDS[kind])
            return blocks[..., row, column], own[row, row]
        mean = np.asarray((weights * self._known_mean).sum())
        if kind == "mag2":
            row_values = squared_covariance(mean, self._known_mean, blocks)
            return row_values, float(squared_covariance(mean, mean, own))
        seed = MagnitudeMoments.of(mean, own)
        return seed.covariance_with(self._magnitudes, blocks), float(seed.variance)


def propagate(
    operator: Operator,
    noise: Covariance,
    mean: ArrayLike | None = None,
    *,
    output_mean: ArrayLike | None = None,
    probes: int = 1000,
) -> Propagation:
    """Carry a noise covariance, and a mean if one is given, through an operator.

    Give `output_mean` where the mean image is known and its k-space is not. Rows of Σ are always
    exact. Variances are too, unless the chain is large and has no structure: they are then
    sampled from `probes` random inputs and carry a standard error.
    """
    if mean is not None and output_mean is not None:
        raise InputError("Give mean or output_mean, not both.")
    if mean is not None:
        output_mean = operator.apply(mean)
    result = None if output_mean is None else np.array(output_mean, complex)
    if result is not None and operator.output_space.batch_shape(result):
        raise InputError("The mean must be one frame. Average over the batch dimensions first.")
    return Propagation(operator, noise, result, probes)


def propagate_steps(
    operator: Operator, noise: Covariance, mean: ArrayLike | None = None, *, probes: int = 1000
) -> list[Propagation]:
    """What `propagate` gives after each step of a chain."""
    steps = operator.steps
    chains = [Composition(steps[:count]) for count in range(1, len(steps) + 1)]
    return [propagate(chain, noise, mean, probes=probes) for chain in chains]


def from_domain_of(noise: Covariance, operator: Operator) -> Operator:
    """The chain as seen from the domain in which the covariance holds."""
    space, first = operator.input_space, operator.steps[0]
    in_image = noise.domain == "image"
    names = {
        dim: name for dim, name in (TO_IMAGE if in_image else TO_KSPACE).items() if dim in space
    }
    if not names:
        return operator
    own = space.renamed(names)
    if isinstance(first, Fourier | InverseFourier) and first.output_space == own:
        # The two transforms cancel, which keeps a sparse covariance sparse.
        return Composition(operator.steps[1:] or [Diagonal(own, 1.0)])
    return operator @ (Fourier if in_image else InverseFourier)(own, list(names.values()))
