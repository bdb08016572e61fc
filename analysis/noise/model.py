"""The noise-model contract, and the models that other packages add."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ammust import GaussianSmoothing, InputError
from ammust.arrays import Array, divide_or_zero
from ammust.statistics.moments import Estimate, Moments
from analysis.noise.partners import Distant, Partners, strongest_partners

_WORKING_VOXELS = 600_000


class NoiseModel(ABC):
    """The thermal covariance Σ of the magnitudes in one frame, on the scanner's grid.

    Regions, seeds, maps and the report see only this. A subclass gives Σ's diagonal, its product
    with weights, and the error of both.

    Attributes
    ----------
    obtained : str
        "exact", "linearised", "sampled" or "estimated".
    moments : Moments or None
        Σ entry by entry, from which the strongest-correlation map and the viewer follow.
    draws : int or None
        The number of random draws, where Σ is sampled.
    """

    obtained: str
    moments: Moments | None = None
    draws: int | None = None

    @property
    @abstractmethod
    def variance(self) -> Array:
        """Σ's diagonal, as (slice, y, x)."""

    @property
    @abstractmethod
    def variance_error(self) -> Array | None:
        """The standard error of `variance`, as (slice, y, x); None where it is exact."""

    @abstractmethod
    def rows(self, weights: Array) -> Array:
        """Σ times images.

        Parameters
        ----------
        weights : ndarray, shape (image, slice, y, x)
            Real weights of the voxels.

        Returns
        -------
        ndarray, shape (image, slice, y, x)
            The covariance of each weighted sum with every voxel.
        """

    @abstractmethod
    def error(
        self,
        compute: Callable[["NoiseModel"], Array],
        induced: Array,
        products: Array,
        degrees: float,
    ) -> Array:
        """The variance of the error in covariances of weighted sums. It enters every test.

        A model that is fitted to the tested frames subtracts twice the error's covariance with the
        observed value.

        Parameters
        ----------
        compute : callable
            Gives those covariances for any model, such as a perturbed copy of this one.
        induced : ndarray
            `compute(self)`.
        products : ndarray
            For each covariance, the product of the two sums' thermal variances.
        degrees : float
            The degrees of freedom of the test, beside which a small error may be approximated.

        Returns
        -------
        ndarray
            Shaped like `induced`.
        """

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an image: (slice, y, x)."""
        return self.variance.shape

    def covariance(self, weights: sparse.csr_array) -> Array:
        """The covariance of weighted sums, such as regions' means.

        Parameters
        ----------
        weights : scipy.sparse.csr_array, shape (region, voxel)
            W, over the flattened image.

        Returns
        -------
        ndarray, shape (region, region)
            W Σ Wᵀ.
        """
        batches = in_batches(weights, self.shape)
        return np.concatenate([self.rows(b).reshape(len(b), -1) @ weights.T for b in batches])

    def seed_correlations(self, index: tuple[int, int, int]) -> dict[str, Estimate]:
        """The correlation of one voxel with all others.

        Parameters
        ----------
        index : tuple of 3 int
            The voxel, as (slice, y, x).

        Returns
        -------
        dict
            An estimate for each kind of seed map; "mag" at least.
        """
        unit = np.zeros((1, *self.variance.shape), np.float32)
        unit[0][index] = 1
        scale = np.sqrt(self.variance * self.variance[index])
        return {
            "mag": Estimate(
                divide_or_zero(self.rows(unit)[0], scale).clip(-1, 1), self.obtained, None
            )
        }

    def partners(self, mean: Array, mask: Array, distant: Distant) -> Partners | None:
        """Each voxel's strongest correlation with a distant one.

        Parameters
        ----------
        mean, mask : ndarray, shape (slice, y, x)
            The series' mean, and the head.
        distant : Distant
            Which voxels count as distant.

        Returns
        -------
        Partners or None
            The correlations and their places; None if they are not known.
        """
        return strongest_partners(self.moments, mean, mask, distant) if self.moments else None

    def coupled_slices(self) -> Array:
        """The slices whose noise may correlate.

        Returns
        -------
        ndarray of bool, shape (slice, slice)
            False where it cannot.
        """
        return (
            self.moments.coupled_indices("slice")
            if self.moments
            else np.ones((len(self.variance),) * 2, bool)
        )

    def unsmoothed(self) -> tuple[Moments, GaussianSmoothing] | None:
        """What comes before a final smoothing, which the report's viewer stores in less space.

        Returns
        -------
        tuple or None
            Those moments and the smoothing; None if Σ does not end in one.
        """
        return None

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw images of noise.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : numpy.random.Generator
            The source of random numbers.

        Returns
        -------
        ndarray, shape (count, slice, y, x)
            Complex if the series is.
        """
        raise InputError("This noise model cannot draw noise. Audit the run with another.")

    def record(self) -> dict[str, Any] | None:
        """What the model file stores.

        Returns
        -------
        dict or None
            None for a model that cannot be stored.
        """
        return None


def scaled_columns(weights: sparse.csr_array, image: Array) -> sparse.csr_array:
    values = weights.data * image.ravel()[weights.indices]
    return sparse.csr_array((values, weights.indices, weights.indptr), weights.shape)


def in_batches(weights: sparse.csr_array, shape: tuple[int, ...]) -> Iterator[Array]:
    """The rows as images, a few at a time."""
    step = max(2, _WORKING_VOXELS // weights.shape[1])
    for start in range(0, weights.shape[0], step):
        yield weights[start : start + step].astype(np.float32).toarray().reshape(-1, *shape)


NOISE_SOURCES: dict[str, Callable[..., NoiseModel]] = {}


def register_noise(name: str, estimate: Callable[..., NoiseModel]) -> None:
    """Add a source of noise figures for NIfTI series.

    Parameters
    ----------
    name : str
        What the setting `noise` calls it.
    estimate : callable
        `estimate(series, mask)` returns a `NoiseModel`. `series.blocks()` yields the frames, a few
        at a time, as (time, slice, y, x), and `mask` marks the object.
    """
    NOISE_SOURCES[name] = estimate
