"""Noise models from raw data: propagated through the chain, or sampled by pseudo-replicas."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ammust import (
    CoilCovariance,
    Composition,
    GaussianSmoothing,
    LinearisedMagnitude,
    Propagation,
    propagate,
)
from ammust.arrays import Array
from ammust.statistics.moments import Estimate, Mixture, Moments
from ammust.statistics.propagation import Variances, from_domain_of
from ammust.statistics.replicas import Replicas
from ammust.structure.patches import Patch
from analysis.noise.model import NoiseModel
from analysis.noise.weights import scaled_columns

_NOISE_DRAWS = 16
# With this many noise samples for each degree of freedom, their error is under 5% of the test's.
_AMPLE_SAMPLES = 10


class _NoiseFromMoments(NoiseModel):
    """The noise of the magnitudes, from the moments of the complex image.

    `samples` counts those from which the coil noise was estimated, if it was.
    """

    moments: Moments

    def __init__(self, moments: Moments, samples: int | None) -> None:
        self.moments, self.samples = moments, samples
        self._variance = moments.variance("mag")
        self.obtained = self._variance.attrs["obtained"]

    @property
    def variance(self) -> Array:
        return self._variance.values

    @property
    def variance_error(self) -> Array | None:
        error = self._variance.coords.get("standard_error")
        return None if error is None else error.values

    @cached_property
    def _linear(self) -> tuple[LinearisedMagnitude, Array, Array]:
        """The magnitude's direction, its gain, and the variance that those leave out. That rest
        matters only at low SNR, and hardly correlates."""
        slope, variance, explained = self.moments.magnitudes
        gain = np.abs(slope).astype(np.float32)
        return LinearisedMagnitude(self.moments.space, slope), gain, (variance - explained).clip(0)

    def rows(self, weights: Array) -> Array:
        magnitude, gain, rest = self._linear
        products = self.moments.multiply(magnitude.T.apply(weights * gain))
        return weights * rest + gain * magnitude.apply(products).real

    def covariance(self, weights: sparse.csr_array) -> Array:
        magnitude, gain, rest = self._linear
        readouts = scaled_columns(weights, magnitude.T.apply(gain))
        if (linear := self.moments._gram(Patch.of_rows(readouts, self.shape))) is None:
            return super().covariance(weights)
        return linear + (scaled_columns(weights, rest) @ weights.T).toarray()

    def seed_correlations(self, index: tuple[int, int, int]) -> dict[str, Estimate]:
        return self.moments.bare_correlations(index)


class SampledNoise(_NoiseFromMoments):
    moments: Replicas

    def __init__(self, moments: Replicas, samples: int | None) -> None:
        super().__init__(moments, samples)
        self.draws = len(moments.draws)

    def error(
        self,
        compute: Callable[[NoiseModel], Array],
        induced: Array,
        products: Array,
        degrees: float,
    ) -> Array:
        sampling = (products + induced**2) / (len(self.moments.draws) - 1)
        return sampling + (induced**2 / self.samples if self.samples else 0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        draws = self.moments.draws
        weights = rng.standard_normal((count, len(draws))) / np.sqrt(len(draws) - 1)
        return np.tensordot(
            (weights - weights.mean(axis=1, keepdims=True)).astype(np.float32), draws, 1
        )

    def record(self) -> dict[str, Any]:
        return {"replicas": self.moments.draws}


class PropagatedNoise(_NoiseFromMoments):
    """`parts` are the propagations for each sampling pattern, and `shares` their frames."""

    def __init__(
        self,
        parts: list[Propagation],
        shares: list[float],
        is_linearised: bool,
        samples: int | None,
    ) -> None:
        self.parts, self._mixture = parts, Mixture(parts, shares, is_linearised)
        super().__init__(self._mixture, samples)
        self.draws = parts[0].probes if self.obtained == "sampled" else None

    def error(
        self,
        compute: Callable[[NoiseModel], Array],
        induced: Array,
        products: Array,
        degrees: float,
    ) -> Array:
        noise, samples = self.parts[0].noise, self.samples
        if not samples:
            # The user gave the coils' covariance, and the rows that follow from it are exact.
            return np.zeros(induced.shape)
        assert isinstance(noise, CoilCovariance)
        # A fit that is weighted by the same estimate makes it too low by up to this share.
        bias = (2 * noise.coils / samples * induced) ** 2
        if samples >= _AMPLE_SAMPLES * degrees:
            return bias + induced**2 / samples
        squares, redone = np.zeros(induced.shape), copy(self)
        for other in _other_estimates(noise, samples):
            parts = [propagate(each.operator, other) for each in self.parts]
            redone.moments, redone._linear = Mixture(parts, self._mixture.shares), self._linear
            squares += (compute(redone) - induced) ** 2
        return bias + squares / _NOISE_DRAWS

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        images = []
        for at in rng.choice(len(self.parts), count, p=self._mixture.shares):
            noise = self.parts[at].noise
            chain = from_domain_of(noise, self.parts[at].operator)
            images.append(chain.apply(noise.sample(chain.input_space, 1, rng).astype(np.complex64)))
        return np.concatenate(images)

    def unsmoothed(self) -> tuple[Moments, GaussianSmoothing] | None:
        if not isinstance(last := self.parts[0].operator.steps[-1], GaussianSmoothing):
            return None
        parts = [
            propagate(Composition(p.operator.steps[:-1]), p.noise, probes=p.probes)
            for p in self.parts
        ]
        return Mixture(parts, self._mixture.shares), last

    def record(self) -> dict[str, Any]:
        return {
            "chains": [part.operator for part in self.parts],
            "shares": self._mixture.shares,
            "variances": [part.variances for part in self.parts],
            "noise": self.parts[0].noise,
            "probes": self.parts[0].probes,
            "is_linearised": self._mixture.is_linearised,
        }

    @classmethod
    def restored(cls, record: dict[str, Any], samples: int | None) -> "PropagatedNoise":
        noise, mean, probes = record["noise"], record["mean"], record["probes"]
        parts = [propagate(c, noise, output_mean=mean, probes=probes) for c in record["chains"]]
        for part, variances in zip(parts, record["variances"], strict=True):
            part.variances = Variances(*variances)
        return cls(parts, record["shares"], record["is_linearised"], samples)


def _other_estimates(noise: CoilCovariance, samples: int) -> Iterator[CoilCovariance]:
    """What other noise scans of the same length might have given."""
    from scipy.stats import wishart as wishart_of

    values, vectors = np.linalg.eigh(noise.to_real())
    root = vectors * np.sqrt(values.clip(0))
    count = max(samples, len(root))
    wishart = wishart_of(count, np.eye(len(root)) / count, seed=0)
    for draw in wishart.rvs(_NOISE_DRAWS):
        estimate = CoilCovariance.from_real(root @ draw @ root.T, noise.domain)
        yield estimate.circular() if noise.is_circular else estimate
