"""Accelerated iterative shrinkage (FISTA) of ½‖A x − d‖² + λ‖Ψ x‖₁, and its derivative."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import isqrt

import numpy as np

from ammust.arrays import Array, in_precision_of
from recon.methods.sparse.normal import Normal
from recon.methods.sparse.penalties import CYCLE, TV_STEPS, Clip, Shrink, shrink_steps

# The threshold falls by this factor per iteration until it reaches λ, which fills the gaps of
# k-space far sooner than a small λ alone.
_COOLING = 0.92
# Kept up for long, high momentum resonates with the moving wavelet grid. The image hardly shows
# it, but the iteration never settles and its derivative grows without bound.
_FAST_ITERATIONS, _FAST_MOMENTUM, _LATE_MOMENTUM = 64, 0.9, 0.5

# The latest image and the one before it.
State = tuple[Array, Array]
# One iteration's derivatives: for each shrink step, those of its clips in order.
Slopes = list[list["ClipSlope"]]


class ClipSlope:
    """The derivative of c ↦ c · min(1, t / |c|), which is symmetric and only real-linear.

    Beyond the threshold it removes the radial part of a change and scales the rest by t / |c|.
    """

    def __init__(self, coefficients: Array, gain: Array, threshold: float) -> None:
        self._gain = gain
        self._direction = coefficients * (gain * (gain < 1) / threshold)
        self.nbytes = gain.nbytes + self._direction.nbytes

    def __call__(self, change: Array) -> Array:
        direction = in_precision_of(change, self._direction)
        radial = (direction.conj() * change).real
        result = change - direction * (radial if len(radial) == 1 else radial.sum(axis=0))
        result *= in_precision_of(change, self._gain)
        return result


@dataclass(frozen=True)
class Solver:
    """Works on Aᴴd, the `start`, of one slice as (frame, channel, y, x)."""

    penalty: str
    weight: float
    first_threshold: float
    iterations: int
    tv_steps: int = TV_STEPS

    def _shrink_steps(self, iteration: int) -> list[Shrink]:
        return shrink_steps(self.penalty, iteration, self.tv_steps)

    def threshold(self, iteration: int) -> float:
        return max(self.weight, self.first_threshold * _COOLING**iteration)

    def solve(self, normal: Normal, start: Array) -> Array:
        state = (start, start)
        for iteration in range(self.iterations):
            state = self._advance(normal, start, state, iteration)
        return state[0]

    def settle(self, normal: Normal, start: Array, tolerance: float) -> tuple[int, float, Array]:
        """Iterates until a cycle changes the image by under `tolerance`.

        Returns the count, that change, and the image.
        """
        state, earlier, change = (start, start), start, 0.0
        for iteration in range(self.iterations):
            state = self._advance(normal, start, state, iteration)
            if (iteration + 1) % CYCLE == 0:
                size = float(np.linalg.norm(state[0]))
                change = float(np.linalg.norm(state[0] - earlier)) / size if size else 0.0
                earlier = state[0]
                if change < tolerance and self.threshold(iteration + 1 - CYCLE) == self.weight:
                    return iteration + 1, change, state[0]
        return self.iterations, change, state[0]

    def slopes(self, normal: Normal, start: Array) -> Iterator[Slopes]:
        """Each iteration's derivatives along the path of one frame."""
        return self._slopes_from(normal, start, (start, start), 0)

    def slopes_backwards(self, normal: Normal, start: Array) -> Iterator[Slopes]:
        """The same from last to first, recomputed from checkpoints in √iterations memory."""
        span = isqrt(self.iterations)
        checkpoints, state = [], (start, start)
        for iteration in range(self.iterations):
            if iteration % span == 0:
                checkpoints.append((state, iteration))
            state = self._advance(normal, start, state, iteration)
        for state, first in reversed(checkpoints):
            yield from reversed(list(islice(self._slopes_from(normal, start, state, first), span)))

    def push_forward(self, normal: Normal, slopes: Iterable[Slopes], change: Array) -> Array:
        """The change of the solution for a change of the start."""
        state = (change, change)
        for iteration, recorded in enumerate(slopes):
            image = _descend(normal, change, state, iteration)
            for step, own in zip(self._shrink_steps(iteration), recorded, strict=True):
                image = step(image, _replay(own))
            state = (image, state[0])
        return state[0]

    def pull_back(self, normal: Normal, backwards: Iterable[Slopes], image: Array) -> Array:
        """The transpose of `push_forward`. Each shrink step's derivative is its own transpose."""
        total, earlier = np.zeros_like(image), np.zeros_like(image)
        for iteration, recorded in zip(reversed(range(self.iterations)), backwards, strict=True):
            steps = self._shrink_steps(iteration)
            for step, own in zip(steps[::-1], recorded[::-1], strict=True):
                image = step(image, _replay(own))
            total += image
            ahead, momentum = image - normal(image), _momentum(iteration)
            image, earlier = earlier + (1 + momentum) * ahead, -momentum * ahead
        return total + image + earlier

    def _slopes_from(
        self, normal: Normal, start: Array, state: State, first: int
    ) -> Iterator[Slopes]:
        for iteration in range(first, self.iterations):
            slopes: Slopes = []
            state = self._advance(normal, start, state, iteration, slopes)
            yield slopes

    def _advance(
        self, normal: Normal, start: Array, state: State, iteration: int, tape: Slopes | None = None
    ) -> State:
        image = _descend(normal, start, state, iteration)
        for step in self._shrink_steps(iteration):
            if tape is not None:
                tape.append([])
            record = None if tape is None else tape[-1].append
            image = step(image, partial(_clip, self.threshold(iteration), record))
        return image, state[0]


def _momentum(iteration: int) -> float:
    most = _FAST_MOMENTUM if iteration < _FAST_ITERATIONS else _LATE_MOMENTUM
    return min(iteration / (iteration + 3), most)


def _descend(normal: Normal, start: Array, state: State, iteration: int) -> Array:
    ahead = state[0] - state[1]
    ahead *= _momentum(iteration)
    ahead += state[0]
    ahead -= normal(ahead)
    ahead += start
    return ahead


def _clip(
    threshold: float, record: Callable[[ClipSlope], None] | None, values: Array, factor: float
) -> Array:
    limit, size = threshold * factor, np.abs(values)
    if len(size) > 1:
        size = np.sqrt(np.square(size).sum(axis=0, keepdims=True))
    gain = np.divide(limit, np.maximum(size, limit, out=size), out=size)
    if record:
        record(ClipSlope(values, gain, limit))
    return values * gain


def _replay(slopes: list[ClipSlope]) -> Clip:
    remaining = iter(slopes)
    return lambda change, _: next(remaining)(change)
