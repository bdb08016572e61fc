"""The solver over frames and slices, and its Jacobian as an operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ammust import Operator, Space
from ammust.arrays import Array
from ammust.threads import parallel_map
from recon.methods.sparse.normal import Normal
from recon.methods.sparse.solver import Slopes, Solver

# Frames are solved together in blocks of this size, so that they stay in the cache.
_BLOCK_BYTES = 300_000
# A Jacobian keeps the solver's path up to this size, and otherwise retraces it at each use.
MAX_TAPE_BYTES = 256_000_000


@dataclass(frozen=True)
class Problem:
    """One pattern's recovery. `before` takes a frame to Aᴴd, in units of the noise.

    `normals` has each slice's AᴴA, and `after` takes the solution on toward the image.
    """

    before: Operator
    normals: Sequence[Normal]
    after: Operator


def by_slice(function: Callable[[int, Array], Array], data: Array) -> Array:
    """Call `function` on each slice of (frame, slice, [coil,] y, x), a few frames at a time."""
    stacked = data if data.ndim == 5 else data[:, :, np.newaxis]
    result = np.empty_like(stacked)
    count = max(1, _BLOCK_BYTES // (stacked.itemsize * int(np.prod(stacked.shape[2:]))))

    def run(place: tuple[int, int]) -> None:
        first, index = place
        block = np.s_[first : first + count, index]
        result[block] = function(index, np.ascontiguousarray(stacked[block]))

    firsts = range(0, len(data), count)
    parallel_map(run, [(first, index) for index in range(data.shape[1]) for first in firsts])
    return result.reshape(data.shape)


def one_slice(start: Array, index: int) -> Array:
    """A slice of one frame, in the solver's (frame, channel, y, x)."""
    return start[index].reshape(1, -1, *start.shape[-2:])


class SparseRecovery(Operator):
    """The derivative of every iteration of the solver, along the path from `start`."""

    def __init__(
        self, space: Space, solver: Solver, normals: Sequence[Normal], start: Array
    ) -> None:
        super().__init__(space, space)
        self._solver = solver
        self._paths = [(normal, one_slice(start, index)) for index, normal in enumerate(normals)]
        first = next(solver.slopes(*self._paths[0]))
        size = sum(slope.nbytes for step in first for slope in step)
        self._tapes: list[list[Slopes]] = []
        if size * solver.iterations * len(normals) <= MAX_TAPE_BYTES:
            self._tapes = parallel_map(lambda path: list(solver.slopes(*path)), self._paths)

    def _apply(self, data: Array) -> Array:
        def push(index: int, block: Array) -> Array:
            solver, path = self._solver, self._paths[index]
            slopes = self._tapes[index] if self._tapes else solver.slopes(*path)
            return solver.push_forward(path[0], slopes, block)

        return by_slice(push, data)

    def _apply_transpose(self, data: Array) -> Array:
        def pull(index: int, block: Array) -> Array:
            solver, path = self._solver, self._paths[index]
            slopes = self._tapes[index][::-1] if self._tapes else solver.slopes_backwards(*path)
            return solver.pull_back(path[0], slopes, block)

        return by_slice(pull, data)
