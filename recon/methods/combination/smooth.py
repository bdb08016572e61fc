"""Least squares with a smoothness penalty on the sensitivities (Erdogmus's Eq. 10)."""

from dataclasses import dataclass
from itertools import islice, pairwise
from typing import ClassVar

import numpy as np

from ammust import InputError, Operator
from ammust.arrays import Array
from ammust.lazy import ndimage
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.data.scan import Scan
from recon.method import setting
from recon.methods.combination.base import Combination, CombinationModel, coil_norm, unit_vectors
from recon.methods.combination.smooth_fit import Smoother, SmoothFitJacobian, iterates

# The fit stops once a step moves the magnitude by this share of the noise's standard deviation,
_TOLERANCE = 0.01
# or, where there is hardly any noise, by this share of the peak.
_NEGLIGIBLE = 1e-5
# The blur, in voxels, of the first frame's coil images that start the fit.
_START_SIGMA = 1.5


@dataclass(frozen=True, kw_only=True, eq=False)
class LsCombination(Combination):
    """Fits s = ρc with a penalty on the first and second differences of c.

    The paper stops c from shrinking by a penalty on ρ, which shades the image. Here c keeps unit
    length, so that the image has the scale of the sum of squares.
    """

    name: ClassVar[str] = "ls-combine"
    smoothness: float | None = setting(
        None, "the penalty's weight, for an image with a peak of 1; by default from the noise level"
    )
    max_iterations: int = setting(100, "the most steps for one frame")

    def __post_init__(self) -> None:
        if self.smoothness is not None and not 0 <= self.smoothness < np.inf:
            raise InputError(f"smoothness is {self.smoothness}. Give 0 or more.")
        if self.max_iterations < 1:
            raise InputError(f"max_iterations is {self.max_iterations}. Give 1 or more.")

    def fit(self, scan: Scan) -> "SmoothModel":
        self.check(scan)
        model = SmoothModel(self, scan, estimate_noise(scan, self.noise))
        model.adopt_own_sensitivities()
        return model


class SmoothModel(CombinationModel):
    method: LsCombination

    def __init__(self, method: LsCombination, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        *_, rows, columns = self.first_images.shape
        self._peak = float(coil_norm(self.first_images).max())
        weight = method.smoothness
        if weight is None:
            # Smoothing over √λ voxels leaves the maps a noise variance of Cσ²/(4πλ), and a squared
            # bias of λg² if they turn by g per voxel. With 3 radians across the image, this λ
            # minimises the sum.
            turn = 3 / np.sqrt(rows * columns)
            weight = float(np.sqrt(noise.weighting.rank / (4 * np.pi)) / (self._peak * turn))
        self._smoother = Smoother(rows, columns, weight)
        # Started from its own sum of squares, each frame would have random maps in the background,
        # which the penalty would carry into the object's edge as noise in the phase.
        self._start = unit_vectors(
            ndimage.gaussian_filter(self.first_images, _START_SIGMA, axes=(2, 3))
        )
        self._steps = self._steps_to_settle()
        self.fitted = {"smoothness": weight, "iterations": self._steps}

    def _steps_to_settle(self) -> int:
        images, most = self.first_images / self._peak, self.method.max_iterations
        signal = coil_norm(images) ** 2
        magnitudes = (
            np.abs(image) for _, image, _ in iterates(images, self._start, self._smoother)
        )
        for step, (before, after) in enumerate(islice(pairwise(magnitudes), most), 1):
            moved = np.sqrt(np.average((after - before) ** 2, weights=signal))
            if moved < max(_TOLERANCE / self._peak, _NEGLIGIBLE):
                return step
        self.warn(
            f"The fit of smooth sensitivities did not converge in {most} steps. Raise "
            "max_iterations, or lower smoothness."
        )
        return most

    def combine(self, images: Array) -> Array:
        path = iterates(images / self._peak, self._start, self._smoother)
        _, image, _ = next(islice(path, self._steps, None))
        return image[..., 0, :, :] * self._peak

    def derivative(self, images: Array) -> Operator:
        # The scaling by the peak, before and after the fit, cancels in the derivative.
        return SmoothFitJacobian(images / self._peak, self._start, self._smoother, self._steps)
