"""What the nonlinear combiners share: coil images, whitening, and the scale of the image."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

import ammust as am
from ammust import Operator
from ammust.arrays import Array, as_complex, divide_or_zero, multiply_axis
from ammust.lazy import ndimage
from ammust.operators.whitening import CoilMixing
from ammust.threads import parallel_map
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder, add_coil_images
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.method import Method, Model, setting
from recon.methods.requirements import require_full_sampling
from recon.methods.scaled_noise import scaled_weighting

WHITEN = "decorrelate the coils and even out their noise before combining"
# The width, in voxels, over which the effect of whitening on the intensity is averaged.
_SHADING_SIGMA = 1.5
_BLOCK_BYTES = 1_500_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Combination(Method):
    """A method that estimates the sensitivities from each fully sampled frame itself."""

    whiten: bool = setting(True, WHITEN)

    def check(self, scan: Scan) -> None:
        require_full_sampling(self, scan)
        super().check(scan)


class CombinationModel(Model):
    """A subclass combines coil images (slice, coil, y, x) whose noise has a mean variance of 1."""

    is_linear = False

    def __init__(self, method: Combination, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        weighting = scaled_weighting(scan, noise)
        variances = np.diag(weighting.matrix).real
        level = np.sqrt(variances[variances > 0].mean())
        self.mixing = weighting.whitener()[0] if method.whiten else np.diag(variances > 0) / level
        chain = ChainBuilder(scan.frame_space(scan.patterns[0]))
        add_coil_images(chain, scan, scan.grid.rows, scan.patterns[0].indices)
        self._raw = chain.build().apply(scan.first_frame().astype(complex))
        self._raw *= (variances > 0)[:, None, None]
        self.first_images = multiply_axis(self.mixing, self._raw, 1)
        # Whitening shades the image. This fixed gain restores the root sum of squares' intensity.
        raw_power, white_power = (
            ndimage.gaussian_filter((np.abs(each) ** 2).sum(axis=1), _SHADING_SIGMA, axes=(1, 2))
            for each in (self._raw, self.first_images)
        )
        self._gain = np.where(
            white_power > 0, np.sqrt(divide_or_zero(raw_power, white_power)), level
        )
        self._chains: dict[Pattern, Operator] = {}

    @abstractmethod
    def combine(self, images: Array) -> Array:
        """From a batch of coil images to a batch of images."""

    @abstractmethod
    def derivative(self, images: Array) -> Operator:
        """The Jacobian of `combine` at one frame's coil images."""

    def adopt_own_sensitivities(self) -> None:
        """The first frame's coil images over its combination (Erdogmus's Eq. 4), at unit norm."""
        phase = np.exp(-1j * np.angle(self.combine(self.first_images[None])[0]))
        maps = unit_vectors(self._raw) * phase[:, None]
        self.sensitivities = maps.astype(np.complex64)

    def _coil_images(self, pattern: Pattern) -> Operator:
        if pattern not in self._chains:
            chain = ChainBuilder(self.scan.frame_space(pattern))
            add_coil_images(chain, self.scan, self.scan.grid.rows, pattern.indices)
            chain.add(CoilMixing, self.mixing)
            self._chains[pattern] = chain.build()
        return self._chains[pattern]

    def _finish(self) -> Operator:
        chain = ChainBuilder(self.scan.image_space.resized("y", self.scan.grid.rows))
        chain.add(am.Diagonal, self._gain)
        chain.crop("y", self.scan.grid.image_rows)
        return chain.build()

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        data, to_images, finish = as_complex(frames), self._coil_images(pattern), self._finish()
        batch = to_images.input_space.batch_shape(data)
        data = data.reshape(-1, *to_images.input_space.shape)
        result = np.empty((len(data), *self.scan.image_space.shape), data.dtype)
        count = max(1, _BLOCK_BYTES // (data.itemsize * to_images.output_space.size))

        def run(start: int) -> None:
            part = slice(start, start + count)
            result[part] = finish.apply(self.combine(to_images.apply(data[part])))

        parallel_map(run, range(0, len(data), count))
        return result.reshape(*batch, *result.shape[1:])

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if frame is None:
            raise am.InputError(f"{self.method.name} is nonlinear. Give a frame to linearise at.")
        to_images = self._coil_images(pattern)
        derivative = self.derivative(to_images.apply(np.asarray(frame, complex)))
        return self._finish() @ derivative @ to_images


def coil_norm(images: Array) -> Array:
    return np.sqrt((images.real**2 + images.imag**2).sum(axis=-3, keepdims=True))


def unit_vectors(images: Array) -> Array:
    """Each voxel's coil values at unit length, or zero where they are."""
    length = coil_norm(images)
    return images * divide_or_zero(np.ones(1, length.dtype), length)
