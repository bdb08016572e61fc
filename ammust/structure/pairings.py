"""Re⟨a, M b⟩ for all pairs of many small patches, where M spreads over coils and sums them again.

Between the two coil weightings M is a short sum of products, of a matrix over slices and rows and
one over columns. The first has the rank of the acquired lines. So each patch is taken to those
lines once, keeping its own few columns, and the pairs are dot products there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from ammust.structure.patches import Patch, as_run
from ammust.threads import parallel_map

# Of the largest singular value. Single precision rounds more than this away.
_NEGLIGIBLE = 1e-9
# Whitening brings out a covariance's weakest directions, so a root keeps all that are not this.
_ROUNDING = 1e-13
_WORKING_VALUES = 4_000_000


@dataclass(frozen=True, eq=False)
class Side:
    """Takes an image to Σ over slices and rows of lines[slice, line, y] · weights(slice) · image.

    `weights` gives (coil, y, x).
    """

    slices: Array
    weights: Callable[[int], Array]
    lines: Array


@dataclass(frozen=True, eq=False)
class Coupling:
    """M = Lᴴ (along_x ⊗ I) R for some slices. Each matrix `along_x` serves a run of lines.

    Without `right` it is `left`, and the matrices are Hermitian.
    """

    left: Side
    right: Side | None
    along_x: Sequence[tuple[slice, Array]]


class LowRank:
    """Factors of matrices, of which slice groups mostly share the same few."""

    def __init__(self) -> None:
        self._roots: dict[bytes, Array | None] = {}
        self._factors: dict[bytes, tuple[Array, Array]] = {}

    def root(self, matrix: Array) -> Array | None:
        """R with few rows and Rᴴ R = matrix, if there is one."""
        if (key := matrix.tobytes()) not in self._roots:
            self._roots[key] = _root(matrix)
        return self._roots[key]

    def factors(self, matrix: Array) -> tuple[Array, Array]:
        """L and R with few rows and Lᴴ R = matrix."""
        if (key := matrix.tobytes()) not in self._factors:
            self._factors[key] = _factors(matrix)
        return self._factors[key]


def _root(matrix: Array) -> Array | None:
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(values.clip(0))).conj().T[values > _ROUNDING * values[-1]]
    return root if np.abs(root.conj().T @ root - matrix).max() <= 1e-8 * values[-1] else None


def _factors(matrix: Array) -> tuple[Array, Array]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _NEGLIGIBLE * values[0]
    return (left[:, kept] * values[kept]).conj().T, right[kept]


def pairings(
    couplings: Sequence[Coupling], lefts: Sequence[Patch], rights: Sequence[Patch]
) -> Array:
    """For patches over (slice, y, x), as (left, right). M is the sum of the couplings."""
    total = np.zeros((len(lefts), len(rights)))

    def of_one(coupling: Coupling) -> tuple[Array, Array, Array]:
        one = _Projected(coupling.left, lefts)
        other = _Projected(coupling.right, rights) if coupling.right else one
        return one.patches, other.patches, _products(one, other, coupling.along_x)

    for rows, columns, values in parallel_map(of_one, couplings):
        total[np.ix_(rows, columns)] += values
    return total


class _Projected:
    """`values` has a row of (line, coil) for each column of each of the `patches`, in the order of
    x. Those of column x run from `starts[x]`, and `owners` says whose they are."""

    def __init__(self, side: Side, patches: Sequence[Patch]) -> None:
        weights = [np.ascontiguousarray(side.weights(at).T, np.complex64) for at in side.slices]
        lines, place = side.lines.astype(np.complex64), {at: n for n, at in enumerate(side.slices)}
        pieces = {}
        for number, patch in enumerate(patches):
            held = [(place[at], n) for n, at in enumerate(patch.indices[0].tolist()) if at in place]
            if held and (used := patch.values[0, [n for _, n in held]].any(axis=(0, 1))).any():
                pieces[number] = held, used
        self.patches = np.array(list(pieces), int)
        self.columns = [patches[number].indices[2][used] for number, (_, used) in pieces.items()]
        columns = np.concatenate([np.zeros(0, int), *self.columns])
        order, sizes = np.argsort(columns, kind="stable"), list(map(len, self.columns))
        self.owners = np.repeat(np.arange(len(sizes)), sizes)[order]
        self.starts = np.searchsorted(columns[order], np.arange(len(weights[0]) + 1))
        self.rows = np.split(np.argsort(order), np.cumsum(sizes, dtype=int)[:-1])
        self.values = np.empty((len(order), lines.shape[1], weights[0].shape[2]), np.complex64)
        for at, (number, (held, used)) in enumerate(pieces.items()):
            x, y = as_run(self.columns[at]), as_run(patches[number].indices[1])
            planes = patches[number].values[0].astype(np.complex64, copy=False)
            parts = [
                lines[own][:, y] @ (weights[own][x][:, y] * planes[n].T[used, :, None])
                for own, n in held
            ]
            self.values[self.rows[at]] = sum(parts[1:], parts[0])


def _real(values: Array) -> Array:
    return values.reshape(len(values), -1).view(np.float32)


def _products(one: _Projected, other: _Projected, along_x: Sequence[tuple[slice, Array]]) -> Array:
    result = np.zeros((len(one.patches), len(other.patches)), np.float32)
    if not (result.size and one.values.size):
        return result
    held = np.flatnonzero(np.diff(one.starts))
    spans = [slice(*one.starts[x : x + 2]) for x in held]
    matrices = [(lines, each[held].astype(np.complex64)) for lines, each in along_x]
    if all(_is_diagonal(each) for _, each in along_x):
        for x, own in zip(held, spans, strict=True):
            theirs = slice(*other.starts[x : x + 2])
            if theirs.stop > theirs.start:
                scaled = [other.values[theirs, at] * np.complex64(m[x, x]) for at, m in along_x]
                products = _real(one.values[own]) @ _real(np.concatenate(scaled, 1)).T
                result[np.ix_(one.owners[own], other.owners[theirs])] += products
        return result
    step = max(16, _WORKING_VALUES // (len(held) * one.values[0].size))
    spread = np.empty(
        (len(held), min(step, len(other.patches)), *one.values.shape[1:]), np.complex64
    )
    for start in range(0, len(other.patches), step):
        chosen = range(start, min(start + step, len(other.patches)))
        for at, patch in enumerate(chosen):
            values = other.values[other.rows[patch]]
            for lines, matrix in matrices:
                out = spread[:, at, lines].reshape(len(held), -1)
                np.matmul(
                    matrix[:, other.columns[patch]], values[:, lines].reshape(len(values), -1), out
                )
        for theirs, own in zip(spread, spans, strict=True):
            # A symmetric result needs only one triangle.
            first = own.start + (np.searchsorted(one.owners[own], start) if one is other else 0)
            if first < own.stop:
                products = _real(one.values[first : own.stop]) @ _real(theirs[: len(chosen)]).T
                result[one.owners[first : own.stop], start : chosen.stop] += products
    return np.tril(result) + np.tril(result, -1).T if one is other else result


def _is_diagonal(matrix: Array) -> bool:
    sizes = np.abs(matrix)
    return len(sizes) == sizes.shape[1] and bool(
        (sizes - np.diag(np.diag(sizes))).max() <= _NEGLIGIBLE * sizes.max()
    )
