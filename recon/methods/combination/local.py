"""Combiners that take the sensitivities as constant in small regions: SVD and Bayesian ML."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array, divide_or_zero, multiply_axis
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder
from recon.data.scan import Scan
from recon.method import setting
from recon.methods.combination.base import Combination, CombinationModel, unit_vectors
from recon.methods.combination.rank_one import RankOneFit, from_regions, to_regions
from recon.methods.requirements import WithSensitivities

_LARGEST_REGION = 16
# Even maps that are constant in every region are not known better than this.
_SMALLEST_PRIOR_VARIANCE = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class _Local(Combination):
    region: int = setting(5, "the side, in voxels, of the squares with constant sensitivities")
    match_power: bool = setting(
        False, "give each region the power of the sum of squares, noise included, as in the paper"
    )

    def __post_init__(self) -> None:
        if not 1 <= self.region <= _LARGEST_REGION:
            raise InputError(f"region is {self.region}. Give 1 to {_LARGEST_REGION} voxels.")


@dataclass(frozen=True, kw_only=True, eq=False)
class LocalSvd(_Local):
    """Each region's image is the leading singular vector of its voxels × coils."""

    name: ClassVar[str] = "svd"

    def fit(self, scan: Scan) -> "LocalModel":
        self.check(scan)
        model = LocalModel(self, scan, estimate_noise(scan, self.noise))
        model.adopt_own_sensitivities()
        return model


@dataclass(frozen=True, kw_only=True, eq=False)
class MlCombination(_Local, WithSensitivities):
    """The maximum-likelihood combination of Erdogmus and others, about the sensitivities."""

    name: ClassVar[str] = "ml-combine"
    prior_variance: float | None = setting(
        None, "Λ, per coil, for maps of unit length; by default their spread within a region"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior_variance is not None and not 0 < self.prior_variance < np.inf:
            raise InputError(f"prior_variance is {self.prior_variance}. Give a value above 0.")

    def fit(self, scan: Scan) -> "LocalModel":
        self.check(scan)
        model = LocalModel(self, scan, estimate_noise(scan, self.noise))
        model.take_prior(model.sensitivities, self.prior_variance)
        model.adopt_own_sensitivities()
        return model


class LocalModel(CombinationModel):
    def __init__(self, method: _Local, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self._size = size = method.region
        self._match_power = method.match_power
        shape = self.first_images.shape
        self._space = am.Space(dict(zip(("slice", "coil", "y", "x"), shape, strict=True)))
        padding = ChainBuilder(self._space)
        for dim in ("y", "x"):
            padding.add(am.ZeroFill, dim, -(-self._space[dim] // size) * size)
        cropping = ChainBuilder(padding.space.without("coil"))
        for dim in ("y", "x"):
            cropping.add(am.Crop, dim, self._space[dim])
        self._pad, self._crop = padding.build(), cropping.build()
        # Without weight, the prior only sets each region's phase: that of the first frame's mean,
        # which keeps the image's phase continuous between regions.
        self._prior, self._weight = self._regions(self.first_images).sum(axis=-2), 0.0

    def take_prior(self, maps: Array, variance: float | None) -> None:
        regions = self._regions(unit_vectors(multiply_axis(self.mixing, maps, 1)))
        total = regions.sum(axis=-2)
        mean = divide_or_zero(total, np.linalg.norm(total, axis=-1, keepdims=True))
        if variance is None:
            across = (np.abs(regions) ** 2).sum(axis=-1)
            across -= np.abs(np.vecdot(mean[..., None, :], regions)) ** 2
            signal = (np.abs(self._regions(self.first_images)) ** 2).sum(axis=-1)
            spread = np.average(across, weights=signal) / max(self.noise.weighting.rank - 1, 1)
            variance = max(float(spread), _SMALLEST_PRIOR_VARIANCE)
        # Beyond the maps there is no prior, and the first frame only sets the phase.
        faint = 1e-9 * divide_or_zero(self._prior, np.linalg.norm(self._prior, axis=-1)[..., None])
        self._prior = np.where(total.any(axis=-1, keepdims=True), mean, faint)
        self._weight, self.fitted["prior_variance"] = 1 / variance, variance
        self.assume("The prior of the sensitivities is fixed during the run, so it adds no noise.")

    def _regions(self, images: Array) -> Array:
        return to_regions(self._pad.apply(images), self._size)

    def _fit(self, images: Array) -> RankOneFit:
        return RankOneFit(self._regions(images), self._prior, self._weight, self._match_power)

    def combine(self, images: Array) -> Array:
        return self._crop.apply(from_regions(self._fit(images).image, self._size))

    def derivative(self, images: Array) -> Operator:
        return (
            self._crop
            @ self._fit(images).derivative(self._pad.output_space, self._size)
            @ self._pad
        )
