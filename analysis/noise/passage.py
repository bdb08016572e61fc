"""The way of thermal noise through a chain over a series of magnitudes.

Noise is independent between frames. So steps along time only scale its covariance, and a weighted
sum of the output is, in each frame, a weighted sum (Rᵀw)ᵀy of the scanner's voxels.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ammust import (
    Composition,
    Diagonal,
    GaussianSmoothing,
    InputError,
    Operator,
    RegionMeans,
    Resampling,
    SliceTiming,
    Space,
)
from ammust.arrays import Array
from ammust.threads import parallel_map
from analysis.noise import temporal_gain
from analysis.noise.poses import representative_poses
from analysis.noise.weights import pulled_back
from analysis.timeseries.chains import acts_along_time, frame_space, on_one_frame, on_space


@dataclass(frozen=True, eq=False)
class Passage:
    """In each frame come the `image_steps`, then the regions' `means` and their `mixing`, if any.

    `poses` are the frames that stand for all, with their shares, and `slice_overlap` is the factor
    of the steps along time.
    """

    image_steps: tuple[Operator, ...]
    means: sparse.csr_array | None
    mixing: Operator | None
    poses: dict[int, float]
    slice_overlap: Array
    output_space: Space
    _pulled: dict[tuple[object, ...], list[sparse.csr_array]] = field(default_factory=dict)

    @property
    def moves(self) -> bool:
        return any(map(_moves, self.image_steps))

    @property
    def keeps_smooth_maps(self) -> bool:
        """Whether each voxel's variance is about that of the place which it comes from."""
        return all(
            isinstance(s, Resampling | GaussianSmoothing | Diagonal) for s in self.image_steps
        )

    def pulled(self, weights: sparse.csr_array) -> list[sparse.csr_array]:
        """Weights after the image steps as weights before them, for each pose.

        The last are kept, since a model's error asks for them again.
        """
        parts = (weights.indptr, weights.indices, weights.data)
        key = (weights.shape, *(each.tobytes() for each in parts))
        if (by_pose := self._pulled.get(key)) is None:
            by_pose = [weights]
            for step in reversed(self.image_steps):
                by_pose = self._pulled_through(by_pose, step)
            self._pulled.clear()
            self._pulled[key] = by_pose
        return by_pose

    def _pulled_through(
        self, by_pose: list[sparse.csr_array], step: Operator
    ) -> list[sparse.csr_array]:
        if not isinstance(step, Resampling):
            return [pulled_back(each, step) for each in by_pose]
        if not _moves(step):
            return [step.pull_back(each) for each in by_pose]
        return parallel_map(lambda frame: step.pull_back(by_pose[0], frame), list(self.poses))

    def pushed(self, by_pose: list[Array], order: int | None = None) -> Array:
        """The mean over poses of batches of images, after the image steps. `order` replaces that
        of the interpolation."""
        total = np.zeros(())
        for (frame, share), images in zip(self.poses.items(), by_pose, strict=True):
            for step in self.image_steps:
                if isinstance(step, Resampling):
                    images = _resampled(step, images, frame, order)
                else:
                    images = step.apply(images).real
            total = total + share * images
        return total

    def mixed(self, covariance: Array) -> Array:
        """From the covariance of the regions' means to that of the output."""
        if self.mixing is not None:
            covariance = self.mixing.apply(self.mixing.apply(covariance).T).real
        return (covariance + covariance.T) / 2


def passage_of(chain: Operator, shape: tuple[int, ...]) -> Passage:
    """`shape` is that of the noise model's images."""
    if frame_space(chain.input_space).shape != shape:
        raise InputError(
            f"The noise is that of images of shape {shape}, but the operator takes "
            f"{chain.input_space}. Build it for those images, or for a series of them."
        )
    _check_order(chain)
    along_time = [step for step in chain.steps if acts_along_time(step)]
    within = [on_one_frame(step) for step in chain.steps if not acts_along_time(step)]
    means = None
    mixing = None
    for at, step in enumerate(within):
        if isinstance(step, RegionMeans):
            means = step.weights
            mixing = Composition(within[at + 1 :]) if within[at + 1 :] else None
            within = within[:at]
            break
    return Passage(
        image_steps=tuple(within),
        means=means,
        mixing=mixing,
        poses=_poses(chain),
        slice_overlap=temporal_gain.slice_overlap(along_time),
        output_space=frame_space(chain.output_space),
    )


def _moves(step: Operator) -> bool:
    return isinstance(step, Resampling) and step.motion is not None


def _check_order(chain: Operator) -> None:
    has_left_the_slices = False
    for step in chain.steps:
        if isinstance(step, SliceTiming) and has_left_the_slices:
            raise InputError("Slice timing must come once, and before every spatial step.")
        has_left_the_slices |= isinstance(step, SliceTiming) or not acts_along_time(step)
    if sum(map(_moves, chain.steps)) > 1:
        raise InputError("Only one resampling of a chain may have motion. Join them into one.")


def _poses(chain: Operator) -> dict[int, float]:
    for at, step in enumerate(chain.steps):
        if isinstance(step, Resampling) and step.motion is not None:
            later = [each for each in chain.steps[at + 1 :] if acts_along_time(each)]
            return representative_poses(step, temporal_gain.frame_weights(later, len(step.motion)))
    return {0: 1.0}


def _resampled(step: Resampling, images: Array, frame: int, order: int | None) -> Array:
    if order is not None:
        other = on_space(step, step.input_space, order=order)
        assert isinstance(other, Resampling)
        step = other
    return np.array([step.of_frame(each, frame) for each in images])
