"""A noise as independent sources, each with its own chain to the output."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from math import prod, sqrt

import numpy as np

from ammust.arrays import Array
from ammust.covariances.base import Covariance, CovarianceSum
from ammust.covariances.coil import CoilCovariance
from ammust.errors import InputError
from ammust.isomorphism import (
    MAX_MATRIX_BYTES,
    Sparse,
    beside,
    sparse_product,
    sparse_sum,
    sparse_transpose,
)
from ammust.operator import Composition, Operator
from ammust.operators.diagonal import Diagonal
from ammust.operators.fourier import Fourier, InverseFourier
from ammust.space import TO_IMAGE, TO_KSPACE, Space
from ammust.statistics.choosing import best_entries
from ammust.statistics.entries import Entries, Structured, multiply_covariance
from ammust.statistics.structured import carry
from ammust.statistics.terms import Term
from ammust.structure.patches import Patch, by_patches


class Source:
    """O Γ Oᵀ for a Γ that is no sum, and a chain that starts in its domain."""

    def __init__(self, chain: Operator, noise: Covariance, probes: int, seed: int) -> None:
        self.chain = chain
        self.noise = noise
        self._probes = probes
        self._seed = seed

    @cached_property
    def _carried(self) -> tuple[Term | None, Sequence[Operator]]:
        return carry(self.chain, self.noise)

    @cached_property
    def entries(self) -> Entries:
        return best_entries(self.chain, self.noise, self._probes, *self._carried, self._seed)

    @cached_property
    def patch_term(self) -> Term | None:
        term, remaining = self._carried
        return term if term and term.takes_patches and not remaining else None

    def multiply(self, data: Array) -> Array:
        space = self.chain.output_space
        whole = partial(multiply_covariance, self.chain, self.noise)
        if not (term := self.patch_term):
            return whole(data)

        def on_patch(patch: Patch) -> Patch:
            return term.multiply(Patch(patch.indices, patch.values / 2))

        batch = data.reshape(prod(space.batch_shape(data)), *space.shape)
        return by_patches(batch, space.shape, on_patch, whole).reshape(data.shape)

    def to_sparse(self, max_bytes: float) -> Sparse:
        term, remaining = self._carried
        space = remaining[0].input_space if remaining else self.chain.output_space
        if term:
            covariance = Structured(space, term).to_sparse(max_bytes)
        else:
            covariance = self.noise.to_sparse(space, max_bytes)
        for step in remaining:
            for factor in step.factors():
                covariance = _sandwich(factor, covariance, max_bytes)
        return covariance


def _sandwich(operator: Operator, covariance: Sparse, max_bytes: float) -> Sparse:
    with beside(max_bytes, covariance) as free:
        matrix = operator.to_sparse(free)
    half = sparse_product(matrix, covariance, max_bytes)
    with beside(max_bytes, covariance, half) as free:
        transposed = sparse_transpose(matrix, free)
    with beside(max_bytes, covariance, matrix) as free:
        return sparse_product(half, transposed, free)


class PropagatedCovariance(Covariance):
    """O Γ Oᵀ, as the noise of what follows O."""

    def __init__(self, operator: Operator, noise: Covariance) -> None:
        in_kspace = any(dim in TO_IMAGE for dim in operator.output_space)
        super().__init__("kspace" if in_kspace else "image")
        self.operator = operator
        self.noise = noise

    def _sources(self, space: Space) -> list[Source]:
        if space != self.operator.output_space:
            raise InputError(f"The noise is over {self.operator.output_space}, not {space}.")
        return independent_sources(self.operator, self.noise, probes=0)

    def apply(self, space: Space, data: Array) -> Array:
        first, *others = (
            multiply_covariance(source.chain, source.noise, data) for source in self._sources(space)
        )
        return sum(others, first)

    def to_sparse(self, space: Space, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        return sparse_sum([source.to_sparse for source in self._sources(space)], max_bytes)


def independent_sources(operator: Operator, noise: Covariance, probes: int) -> list[Source]:
    """Each draws other probes, so that the errors of those that are sampled are independent."""
    paths = list(_paths(operator, noise))
    for chain, own in paths:
        _require_fit(own, chain.input_space)
    return [Source(chain, own, probes, seed) for seed, (chain, own) in enumerate(paths)]


def _paths(operator: Operator, noise: Covariance) -> Iterator[tuple[Operator, Covariance]]:
    if isinstance(noise, CovarianceSum):
        for weight, term in zip(noise.weights, noise.terms, strict=True):
            for chain, own in _paths(operator, term):
                yield (chain if weight == 1 else chain * sqrt(weight)), own
    elif isinstance(noise, PropagatedCovariance):
        yield from _paths(operator @ noise.operator, noise.noise)
    else:
        yield from_domain_of(noise, operator), noise


def _require_fit(noise: Covariance, space: Space) -> None:
    """Fails now, and not at first use, if the covariance does not fit the chain."""
    if not (isinstance(noise, CoilCovariance) and space.get("coil") == noise.coils):
        noise.apply(space, np.zeros((1, *space.shape), complex))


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
