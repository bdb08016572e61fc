"""Leakage without a Jacobian: change the object, reconstruct again, and take the difference."""

import math
from functools import cached_property

import numpy as np

from ammust import Operator
from ammust.arrays import Array
from ammust.isomorphism import Sparse
from analysis.noise.true_object import TrueObject
from analysis.timeseries.reconstruction import Reconstruction

# The peak of each change, as a share of the object's bright level: that of a BOLD response.
CHANGE = 0.02
_FEWEST_CHANGED_FRAMES = 4
_MOST_CHANGED_FRAMES = 16
# Besides a voxel's column, this many of the voxels that it leaks to are tried as sources.
_LIKELY_SOURCES = 24


def bright_level(image: Array) -> float:
    return float(np.percentile(np.abs(image), 99) or np.abs(image).max())


class MeasuredResponse(Operator):
    """From a change of the true image to that of the written one, by finite differences.

    Each change is added to some real frames, so that a nonlinear method meets it amid noise, and
    with alternating signs, so that curvature cancels. Changes are in the phase of `mean`, the
    written image, and stand for changes of the object's magnitude. `gain` is the method's own
    scale, which is taken out.
    """

    def __init__(
        self, reconstruction: Reconstruction, truth: TrueObject, mean: Array, gain: float = 1.0
    ) -> None:
        space = reconstruction.written.image_space
        super().__init__(space, space)
        self._reconstruction, self._truth, self._gain = reconstruction, truth, gain
        self._phase = np.exp(1j * np.angle(mean))
        self._to_object = truth.changes(
            mean, reconstruction.steps.to_scan_grid(reconstruction.scan)
        )
        self._amplitude = CHANGE * bright_level(truth.image)

    @cached_property
    def _frames(self) -> list[tuple[int, Array, Array]]:
        """Some first frames, which take each pattern equally often, and their images."""
        scan = self._reconstruction.scan
        cycle = 2 * len(set(scan.patterns))
        count = cycle * math.ceil(_FEWEST_CHANGED_FRAMES / cycle)
        # A lone frame can only take a change with each sign.
        count = min(count, _MOST_CHANGED_FRAMES, 2 * len(scan.signal_frames))
        found = []
        for at in np.resize(scan.signal_frames, count).tolist():
            kspace = scan.frame(at)[np.newaxis]
            found.append((at, kspace, self._reconstruction.images(scan.patterns[at], kspace)))
        return found

    def _apply(self, data: Array) -> Array:
        changes = self._to_object.apply(data)
        peaks = np.abs(changes).max(axis=(1, 2, 3), keepdims=True)
        scales = self._amplitude / np.where(peaks > 0, peaks, 1)
        added = (changes * scales).astype(np.complex64)
        total = np.zeros(data.shape, complex)
        for part in self._batches(len(data)):
            for number, (at, kspace, unchanged) in enumerate(self._frames):
                pattern, sign = self._reconstruction.scan.patterns[at], (-1) ** number
                changed = kspace + sign * self._truth.encoding(pattern).apply(added[part])
                total[part] += sign * (self._reconstruction.images(pattern, changed) - unchanged)
        return total / (len(self._frames) * scales * self._gain)

    def _batches(self, count: int) -> list[slice]:
        step = self._reconstruction.frames_at_a_time
        return [slice(start, start + step) for start in range(0, count, step)]

    def _apply_transpose(self, data: Array) -> Array:
        """How much each true voxel adds to a sum over a few voxels, such as a seed.

        Each source costs reconstructions of its own. So only those are tried that lie in the
        column of the sum's peak, where aliases are, or that the sum's own voxels leak to most.
        """
        result = np.zeros_like(data)
        for weights, row, sent in zip(data, result, self._apply(data), strict=True):
            tried = np.zeros(row.shape, bool)
            index, _, column = np.unravel_index(np.argmax(np.abs(weights)), row.shape)
            tried[index, :, column] = True
            tried.flat[np.argsort(np.abs(sent), axis=None)[-_LIKELY_SOURCES:]] = True
            sources = np.flatnonzero(tried)
            for part in self._batches(len(sources)):
                chosen = sources[part]
                units = np.zeros((len(chosen), row.size), np.complex64)
                units[np.arange(len(chosen)), chosen] = self._phase.flat[chosen]
                responses = self._apply(units.reshape(-1, *row.shape)).reshape(len(chosen), -1)
                row.flat[chosen] = (responses @ weights.conj().ravel()).real * self._phase.flat[
                    chosen
                ]
        return result

    def _sparse(self, max_bytes: float) -> Sparse:
        raise NotImplementedError("A measured response has no matrix, and is not stored.")
