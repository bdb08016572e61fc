"""A series and its noise, seen through a resampling and a smoothing.

A region's value is (Rᵀw)ᵀy in each frame, so the noise model on the scanner's grid answers for
regions on any other.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.cluster.vq import kmeans2

from ammust import GaussianSmoothing, Operator, Resampling, Space
from ammust.arrays import Array, divide_or_zero
from ammust.threads import parallel_map
from analysis.noise.model import NoiseModel
from analysis.timeseries.series import Scratch, frames_per_block

# Poses stand for frames that lie within this many voxels of them, as a root mean square.
_POSE_TOLERANCE, _MOST_POSES = 0.2, 5
_FWHM_PER_SIGMA = 2.3548200450309493


@dataclass(eq=False)
class Warp:
    """`whole` resamples onto the grid `space`. Only the voxels of `support` are computed.

    `fwhm` is the smoothing that follows, in voxels along each axis.
    """

    whole: Resampling
    space: Space
    support: Array
    fwhm: Array
    used: Array
    _pulled: dict[int, list[sparse.csr_array]] = field(default_factory=dict)

    def smoothed(self, volumes: Array) -> Array:
        sigmas = self.fwhm / _FWHM_PER_SIGMA
        return (
            ndimage.gaussian_filter(volumes, sigmas, axes=(-3, -2, -1)) if sigmas.any() else volumes
        )

    @cached_property
    def voxels(self) -> Array:
        """Those of the support, and those that smoothing brings into it."""
        reach = 2 * np.round(4 * self.fwhm / _FWHM_PER_SIGMA).astype(int) + 1
        return np.flatnonzero(ndimage.maximum_filter(self.support, reach))

    @cached_property
    def part(self) -> Resampling:
        whole = self.whole
        points, shift = (
            None if each is None else each.reshape(3, -1)[:, self.voxels]
            for each in (whole.points, whole.shift)
        )
        gain = None if whole.gain is None else whole.gain.ravel()[self.voxels]
        return Resampling(
            whole.input_space, np.asarray(points), whole.motion, shift, gain, whole.order
        )

    def placed(self, values: Array) -> Array:
        """From (frame, voxel) to smoothed volumes."""
        volumes = np.zeros((len(values), self.space.size), np.float32)
        volumes[:, self.voxels] = values
        return self.smoothed(volumes.reshape(-1, *self.space.shape))

    @cached_property
    def poses(self) -> dict[int, float]:
        """A few frames, each with the share of the run that it stands for."""
        if self.whole.motion is None:
            return {0: 1.0}
        points = self.part.points[:, :: 1 + len(self.voxels) // 20]
        places = (
            self.whole.motion[self.used, :3] @ np.vstack([points, np.ones(points.shape[1])])
        ).reshape(len(self.used), -1)
        centres, labels = places.mean(axis=0, keepdims=True), np.zeros(len(places), int)
        while len(centres) < _MOST_POSES:
            misses = ((places - centres[labels]) ** 2).sum(axis=1) / points.shape[1]
            if misses.mean() < _POSE_TOLERANCE**2:
                break
            centres, labels = kmeans2(
                places, np.vstack([centres, places[misses.argmax()]]), minit="matrix"
            )
        members = (np.flatnonzero(labels == each) for each in np.unique(labels))
        return {
            int(
                self.used[
                    own[np.linalg.norm(places[own] - places[own].mean(axis=0), axis=1).argmin()]
                ]
            ): len(own) / len(places)
            for own in members
        }

    def pulled(self, weights: sparse.csr_array) -> list[sparse.csr_array]:
        """For each pose. They are kept, since a model's error asks for them again."""
        if (key := hash((weights.indices.tobytes(), weights.data.tobytes()))) not in self._pulled:
            spread = self._smoothed_rows(weights) if self.fwhm.any() else weights
            self._pulled[key] = parallel_map(
                lambda at: self.whole.pull_back(spread, at), list(self.poses)
            )
        return self._pulled[key]

    def _smoothed_rows(self, weights: sparse.csr_array) -> sparse.csr_array:
        shape, rows = np.array(self.space.shape), []
        reach = np.round(4 * self.fwhm / _FWHM_PER_SIGMA).astype(int)[:, None] + 1
        for own in map(slice, weights.indptr[:-1], weights.indptr[1:]):
            voxels = np.array(np.unravel_index(weights.indices[own], self.space.shape))
            low, high = (
                (voxels - reach).min(axis=1).clip(0),
                np.minimum((voxels + reach).max(axis=1) + 1, shape),
            )
            box = np.zeros(high - low)
            box[*(voxels - low[:, None])] = weights.data[own]
            kept = np.nonzero((box := self.smoothed(box)) > 1e-3 * box.max())
            places = np.ravel_multi_index(tuple(np.array(kept) + low[:, None]), self.space.shape)
            rows.append(
                sparse.csr_array((box[kept], places, [0, len(places)]), (1, self.space.size))
            )
        return sparse.vstack(rows, "csr")

    def operators(self, frames: Array) -> list[Operator]:
        """As steps of a chain over these frames."""
        whole, space = (
            self.whole,
            Space(time=len(frames), **dict(list(self.whole.input_space.items())[-3:])),
        )
        motion = None if whole.motion is None else whole.motion[frames]
        steps: list[Operator] = [
            Resampling(space, whole.points, motion, whole.shift, whole.gain, whole.order)
        ]
        widths = dict(zip(self.space.dims, self.fwhm.tolist(), strict=True))
        return steps + [GaussianSmoothing(steps[0].output_space, widths)] * bool(self.fwhm.any())


class ResampledSeries:
    """`values()` yields (frame, voxel of the warp). They are made at first use, and then kept."""

    def __init__(self, warp: Warp, frames: int, values: Callable[[], Iterable[Array]]) -> None:
        self._warp, self.frames, self._values = warp, frames, values

    @classmethod
    def of(
        cls, warp: Warp, frames: int, blocks: Callable[[], Iterable[Array]]
    ) -> "ResampledSeries":
        def values() -> Iterator[Array]:
            done, part = 0, warp.part
            for block in blocks():
                numbered = list(enumerate(np.asarray(block, np.float32), done))
                yield np.array(parallel_map(lambda each: part.of_frame(each[1], each[0]), numbered))
                done += len(block)

        return cls(warp, frames, values)

    @cached_property
    def _stored(self) -> Scratch:
        scratch, done = Scratch(), 0
        for values in self._values():
            scratch.write(done, values := np.ascontiguousarray(values, np.float32))
            done += values.nbytes
        return scratch

    def blocks(self) -> Iterator[Array]:
        step, size = frames_per_block(self._warp.space), len(self._warp.voxels)
        for start in range(0, self.frames, step):
            shape = min(step, self.frames - start), size
            yield self._warp.placed(self._stored.read(4 * size * start, shape, np.float32))


@dataclass(eq=False)
class ResampledNoise(NoiseModel):
    """The mean over poses of R Σ Rᵀ. The coils, and so Σ, stay with the scanner."""

    base: NoiseModel
    warp: Warp

    def __post_init__(self) -> None:
        self.obtained, self.draws = self.base.obtained, self.base.draws

    @property
    def shape(self) -> tuple[int, ...]:
        return self.warp.space.shape

    @cached_property
    def variance(self) -> Array:
        """Interpolated, and scaled by what the resampling does to a few voxels exactly."""
        warp, part = self.warp, self.warp.part
        linear = Resampling(part.input_space, part.points, part.motion, part.shift, part.gain, 1)
        values = [linear.of_frame(self.base.variance, at) for at in warp.poses]
        rough = warp.placed(np.average(values, 0, list(warp.poses.values()))[None])[0].astype(float)
        held = np.flatnonzero(warp.support & (rough > 0))
        tried = np.random.default_rng(0).permutation(held)[:24]
        exact = np.diag(self.covariance(sparse.eye_array(rough.size, format="csr")[tried]))
        return rough * np.mean(divide_or_zero(exact, rough.ravel()[tried]))

    @property
    def variance_error(self) -> Array:
        return 0.1 * self.variance

    def covariance(self, weights: sparse.csr_array) -> Array:
        each = [self.base.covariance(pulled) for pulled in self.warp.pulled(weights)]
        return np.average(each, 0, list(self.warp.poses.values()))

    def rows(self, weights: Array) -> Array:
        warp, total = self.warp, np.zeros((len(weights), len(self.warp.voxels)))
        pulled = warp.pulled(sparse.csr_array(weights.reshape(len(weights), -1)))
        for (frame, share), own in zip(warp.poses.items(), pulled, strict=True):
            rows = self.base.rows(own.astype(np.float32).toarray().reshape(-1, *self.base.shape))
            total += share * np.array([warp.part.of_frame(each, frame) for each in rows])
        return warp.placed(total)

    def error(
        self,
        compute: Callable[[NoiseModel], Array],
        induced: Array,
        products: Array,
        degrees: float,
    ) -> Array:
        return self.base.error(
            lambda other: compute(replace(self, base=other)), induced, products, degrees
        )
