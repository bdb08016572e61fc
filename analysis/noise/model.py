"""The noise-model contract, a model after further steps, and those that other packages add."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ammust import GaussianSmoothing, InputError, Operator, TooLargeError
from ammust.arrays import Array, divide_or_zero
from ammust.isomorphism import MAX_MATRIX_BYTES
from ammust.statistics.moments import Estimate, Moments
from analysis.noise.partners import Distant, Partners, strongest_partners
from analysis.noise.passage import Passage, passage_of
from analysis.noise.weights import in_batches, scaled_columns

_CHECKED_VOXELS = 24
_VOXELS_AT_A_TIME = 500
# Of an interpolated map of variances: how a voxel's shift within its neighbours varies.
_INTERPOLATION_ERROR = 0.1
_OVERLAP_TOLERANCE = 1e-4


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

    def to_dense(self) -> Array:
        """Σ as a whole, which suits regions and small images.

        Returns
        -------
        ndarray, shape (element, element)
            Over the flattened `shape`.
        """
        size = math.prod(self.shape)
        if 8.0 * size**2 > MAX_MATRIX_BYTES:
            raise TooLargeError(
                f"The covariance of {size:,} voxels would take {8e-9 * size**2:.1f} GB. Use "
                "`rows`, or carry the noise through `ammust.RegionMeans` first."
            )
        return self.covariance(sparse.eye_array(size, format="csr"))

    def through(self, operator: Operator) -> "NoiseModel":
        """The noise after further steps, in the mean frame of their output.

        Parameters
        ----------
        operator : ammust.Operator
            A real chain on the magnitudes, of one frame or of a series with `time` first: slice
            timing, resampling, smoothing, regions' means, cleaning, or any step within a frame.

        Returns
        -------
        NoiseModel
            Over the dimensions of one output frame. With head motion a few poses stand in for all
            frames, and exact noise becomes "sampled". After resampling or smoothing, the map
            `variance` is good to about 10%; `rows` and `covariance` do not use it.
        """
        return CarriedNoise(self, passage_of(operator, self.shape))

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


@dataclass(eq=False)
class CarriedNoise(NoiseModel):
    """A model after a chain, times `scale`. The coils, and so Σ, stay with the scanner."""

    base: NoiseModel
    passage: Passage
    scale: float = 1.0

    def __post_init__(self) -> None:
        self.draws = self.base.draws
        self.obtained = self.base.obtained
        if self.passage.moves and self.obtained != "estimated":
            # A sample of the head's poses stands for all frames.
            self.obtained = "sampled"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.passage.output_space.shape

    def covariance(self, weights: sparse.csr_array) -> Array:
        if self.passage.means is not None:
            return weights @ (weights @ self.to_dense()).T
        return self._before_means(weights)

    def to_dense(self) -> Array:
        if self.passage.means is None:
            return super().to_dense()
        return self.passage.mixed(self._before_means(self.passage.means))

    def rows(self, weights: Array) -> Array:
        flat = weights.reshape(len(weights), -1)
        if self.passage.means is not None:
            return (flat @ self.to_dense()).reshape(weights.shape)
        factors = self._slice_factors.astype(np.float32)
        by_pose = []
        for pulled in self.passage.pulled(sparse.csr_array(flat)):
            images = pulled.astype(np.float32).toarray().reshape(-1, *self.base.shape)
            by_pose.append(np.sum([each * self.base.rows(images * each) for each in factors], 0))
        return self._gain * self.passage.pushed(by_pose)

    @cached_property
    def variance(self) -> Array:
        if self.passage.means is not None:
            return np.diag(self.to_dense())
        if self._is_interpolated:
            return self._interpolated_variance()
        if self.passage.image_steps:
            return self._variance_of(np.arange(math.prod(self.shape))).reshape(self.shape)
        return self._gain * self.base.variance * (self._slice_factors**2).sum(axis=0)

    @property
    def variance_error(self) -> Array | None:
        if self._is_interpolated:
            return _INTERPOLATION_ERROR * self.variance
        if (error := self.base.variance_error) is None:
            return None
        # At most the relative error of a voxel, which sums of voxels can only lower.
        held = self.base.variance > 0
        return self.variance * np.median(error[held] / self.base.variance[held])

    def error(
        self,
        compute: Callable[[NoiseModel], Array],
        induced: Array,
        products: Array,
        degrees: float,
    ) -> Array:
        return self.base.error(
            lambda other: compute(self._with_base(other)), induced, products, degrees
        )

    def _with_base(self, other: NoiseModel) -> "CarriedNoise":
        changed = replace(self, base=other)
        changed._slice_factors = self._slice_factors
        return changed

    def _before_means(self, weights: sparse.csr_array) -> Array:
        total = np.zeros((weights.shape[0],) * 2)
        shares = self.passage.poses.values()
        for share, pulled in zip(shares, self.passage.pulled(weights), strict=True):
            for factor in self._slice_factors:
                scaled = scaled_columns(pulled, np.broadcast_to(factor, self.base.shape))
                total += share * self.base.covariance(scaled)
        return self._gain * total

    @property
    def _gain(self) -> float:
        return self.scale * float(np.diag(self.passage.slice_overlap).mean())

    @cached_property
    def _slice_factors(self) -> Array:
        """Images whose outer products sum to the slices' overlap, wherever slices are coupled."""
        overlap = self.passage.slice_overlap
        overlap = divide_or_zero(overlap, np.diag(overlap).mean())
        factors = np.sqrt(np.diag(overlap))[None]
        if len(overlap) > 1:
            misses = np.abs(factors.T * factors - overlap)[self.base.coupled_slices()]
            if misses.max() >= _OVERLAP_TOLERANCE:
                values, vectors = np.linalg.eigh(overlap)
                kept = values > _OVERLAP_TOLERANCE * values[-1]
                factors = (vectors[:, kept] * np.sqrt(values[kept])).T
        return factors.reshape(*factors.shape, *[1] * (len(self.base.shape) - 1))

    @property
    def _is_interpolated(self) -> bool:
        passage = self.passage
        if passage.means is not None or not passage.keeps_smooth_maps:
            return False
        return bool(passage.image_steps) and math.prod(self.shape) > _CHECKED_VOXELS

    def _interpolated_variance(self) -> Array:
        """The map is moved like an image, and scaled by what a few of its voxels have exactly."""
        before = self.base.variance * (self._slice_factors**2).sum(axis=0)
        [rough] = self.passage.pushed([before[None]] * len(self.passage.poses), order=1)
        checked = np.random.default_rng(0).permutation(np.flatnonzero(rough > 0))[:_CHECKED_VOXELS]
        return rough * np.mean(self._variance_of(checked) / rough.ravel()[checked])

    def _variance_of(self, voxels: Array) -> Array:
        units = sparse.eye_array(math.prod(self.shape), format="csr")[voxels]
        starts = range(0, len(voxels), _VOXELS_AT_A_TIME)
        parts = [units[start : start + _VOXELS_AT_A_TIME] for start in starts]
        return np.concatenate([np.diag(self._before_means(each)) for each in parts])


@dataclass(eq=False)
class UnknownNoise(NoiseModel):
    """Holds the place of a model that could not be had. Nothing is tested with it."""

    image_shape: tuple[int, ...]

    obtained = "unknown"

    @property
    def variance(self) -> Array:
        return np.full(self.image_shape, np.nan)

    @property
    def variance_error(self) -> Array:
        return self.variance

    def rows(self, weights: Array) -> Array:
        return np.full(weights.shape, np.nan)

    def error(
        self,
        compute: Callable[[NoiseModel], Array],
        induced: Array,
        products: Array,
        degrees: float,
    ) -> Array:
        return np.full(induced.shape, np.nan)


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
