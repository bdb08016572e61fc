"""Moments estimated from replicas of an image."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, as_complex, divide_or_zero
from ammust.errors import InputError
from ammust.space import Space
from ammust.statistics.entries import mean_products
from ammust.statistics.moments import ALL_KINDS, Moments, SeedRows
from ammust.statistics.pairs import Pairs
from ammust.structure.patches import Patch

_PARTS: dict[str, Callable[[Array], Array]] = {
    "complex": np.asarray,
    "real": np.real,
    "imag": np.imag,
    "mag": np.abs,
    "mag2": lambda values: np.abs(values) ** 2,
    # About the mean's phase, so that no wrap falls among the draws.
    "phase": lambda values: np.angle(values * values.mean(axis=0).conj()),
}


class Replicas(Moments):
    """Sample moments of independent draws, with a leading dimension over the draws."""

    def __init__(self, space: Space, draws: Array) -> None:
        if len(draws) < 4:
            raise InputError(f"Sampled maps need at least 4 replicas, not {len(draws)}.")
        self.space, self.draws = space, draws
        self._spread = cache(self._variance_and_error)

    def _centred(self, part: str, draws: Array) -> Array:
        values = _PARTS[part](draws.astype(complex))
        return values - values.mean(axis=0)

    def _by_leading_index(self, compute: Callable[[Array], Array]) -> Array:
        """Keeps the copies in double precision small."""
        return np.stack([compute(self.draws[:, at]) for at in range(self.space.shape[0])])

    def _variance_and_error(self, part: str) -> tuple[Array, Array]:
        def moments(draws: Array) -> Array:
            squares = np.abs(self._centred(part, draws)) ** 2
            return np.stack([squares.mean(axis=0), squares.std(axis=0)], axis=-1)

        mean, spread = np.moveaxis(self._by_leading_index(moments), -1, 0)
        count = len(self.draws)
        return mean * count / (count - 1), divide_or_zero(spread, mean) / np.sqrt(count - 1)

    def _variance(self, part: str) -> Array:
        return self._spread(part)[0]

    def _relative_error(self, part: str) -> Array:
        return self._spread(part)[1]

    def _correlation_error(self, values: Array, part: str) -> Array:
        return (1 - values**2) / np.sqrt(len(self.draws) - 1)

    def _covariance_error(self, values: Array, seed_variance: float, part: str) -> Array:
        return np.sqrt((seed_variance * self._variance(part) + values**2) / (len(self.draws) - 1))

    def _seed_rows(self, seed: Patch, kinds: Sequence[str]) -> SeedRows:
        chosen = self.draws.reshape(len(self.draws), -1)[:, seed.positions(self.space.shape)]
        time_series = chosen @ seed.values.ravel()
        rows = [
            self._row(self._centred(ALL_KINDS[kind][0], time_series), ALL_KINDS[kind][1])
            for kind in kinds
        ]
        return SeedRows(slice(None), rows)

    def _row(self, seed: Array, part: str) -> tuple[Array, float]:
        row = self._by_leading_index(
            lambda draws: np.tensordot(seed, self._centred(part, draws), 1)
        )
        return row.ravel() / (len(seed) - 1), float(seed.var(ddof=1))

    def _slope(self) -> Array:
        return self._by_leading_index(lambda draws: np.sign(draws).mean(axis=0, dtype=complex))

    def multiply(self, arrays: ArrayLike) -> Array:
        data = as_complex(arrays)
        count, leading = len(self.draws), range(self.space.shape[0])
        batch = data.reshape(prod(self.space.batch_shape(data)), len(leading), -1)

        def centred(at: int) -> Array:
            return self._centred("complex", self.draws[:, at].reshape(count, -1))

        time_series = sum((batch[:, at].conj() @ centred(at).T).real for at in leading) / (
            count - 1
        )
        result = np.empty_like(batch)
        for at in leading:
            result[:, at] = time_series @ centred(at)
        return result.reshape(data.shape)

    def coupled_indices(self, dim: str) -> Array:
        return np.ones((self.space[dim],) * 2, bool)

    def entries(self, pairs: Mapping[str, Pairs]) -> tuple[Array, Array]:
        if not pairs:
            return self._diagonal
        return self._products(self._all_pairs(pairs))

    @cached_property
    def _diagonal(self) -> tuple[Array, Array]:
        return self._products(self._all_pairs({}))

    @cached_property
    def _mean(self) -> Array:
        return self.draws.mean(axis=0, dtype=complex)

    def _products(self, pairs: Sequence[Pairs]) -> tuple[Array, Array]:
        draws = ((each, each) for each in self.draws)
        return mean_products(pairs, draws, len(self.draws) - 1, self._mean)
