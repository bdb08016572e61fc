"""The choice of the best way to the entries of a covariance."""

from collections.abc import Sequence
from contextlib import suppress

from ammust.covariances.base import Covariance
from ammust.errors import TooLargeError
from ammust.operator import Composition, Operator
from ammust.space import Space
from ammust.statistics.entries import (
    KEPT_BYTES,
    SPARSE_BYTES,
    Entries,
    FromDense,
    FromRows,
    FromSparse,
    Sampled,
    Structured,
)
from ammust.statistics.pairs import diagonal_pairs
from ammust.statistics.spectral_probes import SpectralProbes
from ammust.statistics.structured import carry_sparsely
from ammust.statistics.terms import Term

# Exact variances may go through this many values for each element of the input, which takes about
# as long as the default number of probes. Any problem may take some seconds.
_WORK_PER_ELEMENT = 1000
_LEAST_WORK = 2e9


def best_entries(
    operator: Operator,
    noise: Covariance,
    probes: int,
    term: Term | None,
    steps: Sequence[Operator],
    seed: int = 0,
) -> Entries:
    """`term` is the covariance before the chain's last `steps`, if it has a structure."""
    if term and not steps:
        return Structured(operator.output_space, term)
    # Every row takes about as many passes as sampling would.
    if operator.output_space.size <= probes:
        fits = 8 * operator.shape[0] ** 2 <= KEPT_BYTES
        return FromDense(operator, noise) if fits else FromRows(operator, noise)
    if not any(step._is_opaque for step in steps):
        with suppress(TooLargeError, NotImplementedError):
            space = steps[0].input_space
            if term:
                start = Structured(space, term).to_sparse(SPARSE_BYTES)
            else:
                start = noise.to_sparse(space, SPARSE_BYTES)
            return FromSparse(Composition(steps), start)
        if term and (carried := _affordable(term, steps, operator.input_space)):
            return Structured(operator.output_space, carried)
    probing = SpectralProbes.of(operator, noise, probes, seed)
    return probing or Sampled(operator, noise, probes, seed)


def _affordable(term: Term, steps: Sequence[Operator], source: Space) -> Term | None:
    try:
        carried = carry_sparsely(term, steps, SPARSE_BYTES)
    except (TooLargeError, NotImplementedError):
        return None
    work = carried.work(diagonal_pairs(steps[-1].output_space))
    return carried if work <= max(_LEAST_WORK, _WORK_PER_ELEMENT * source.size) else None
