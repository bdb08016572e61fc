"""Re⟨a, M b⟩ for all pairs of many small patches, where M spreads over coils and sums them again.

Between the two coil weightings M is a short sum of products, of a matrix over slices and rows and
one over columns. The first has the rank of the acquired lines. So each patch is taken to those
lines once, keeping its own few columns, and the pairs are dot products there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ammust.arrays import Array
from ammust.structure.patches import Patch
from ammust.threads import parallel_map

# Of the largest singular value. Single precision rounds more than this away.
_NEGLIGIBLE = 1e-9
# Whitening brings out a covariance's weakest directions, so a root keeps all that are not this.
_ROUNDING = 1e-13
_WORKING_VALUES, _CACHED_VALUES = 4_000_000, 120_000
# From this many multiplications for a group of slices on, the compiled loop repays loading Numba.
_COMPILED_PRODUCTS = 200_000_000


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
    of_lefts = _Voxels.of(lefts)
    of_rights = of_lefts if rights is lefts else _Voxels.of(rights)

    def of_one(coupling: Coupling) -> tuple[Array, Array, Array]:
        one = _Projected(coupling.left, of_lefts)
        other = _Projected(coupling.right, of_rights) if coupling.right else one
        return one.patches, other.patches, _products(one, other, coupling.along_x)

    for rows, columns, values in parallel_map(of_one, couplings):
        total[np.ix_(rows, columns)] += values
    return total


class _Voxels(NamedTuple):
    """The non-zero voxels of all patches, by patch and within that by column."""

    patches: Array
    columns: Array
    slices: Array
    rows: Array
    values: Array

    @classmethod
    def of(cls, patches: Sequence[Patch]) -> "_Voxels":
        parts = [(*np.zeros((4, 0), np.int32), np.zeros(0, np.complex64))]
        for number, patch in enumerate(patches):
            slices, rows, columns = (each.astype(np.int32) for each in patch.indices)
            by_column = patch.values[0].transpose(2, 0, 1)
            x, z, y = np.nonzero(by_column)
            values = by_column[x, z, y].astype(np.complex64)
            parts.append(
                (np.full(len(x), number, np.int32), columns[x], slices[z], rows[y], values)
            )
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def within(self, slices: Array) -> "_Voxels":
        """With slices numbered by their place among `slices`."""
        places = np.full(max(self.slices.max(initial=0), slices.max()) + 1, -1, np.int32)
        places[slices] = np.arange(len(slices))
        kept = np.flatnonzero(places[self.slices] >= 0)
        chosen = _Voxels(*(each[kept] for each in self))
        return chosen._replace(slices=places[chosen.slices])


class _Projected:
    """`values` has a row of (line, coil) for each column of each of the `patches`, in the order of
    x. Those of column x run from `starts[x]`, and `owners` says whose they are. Each patch has its
    `columns`, and its `rows` of `values`."""

    def __init__(self, side: Side, voxels: _Voxels) -> None:
        voxels = voxels.within(side.slices)
        is_new = np.diff(voxels.patches, prepend=-1) | np.diff(voxels.columns, prepend=-1)
        firsts = np.flatnonzero(is_new)
        columns = voxels.columns[firsts]
        self.patches, edges, owners = np.unique(
            voxels.patches[firsts], return_index=True, return_inverse=True
        )
        order = np.argsort(columns, kind="stable")
        rows = np.argsort(order)
        self.owners = owners[order]
        self.columns, self.rows = np.split(columns, edges[1:]), np.split(rows, edges[1:])
        weights = _coils_last([side.weights(at) for at in side.slices])
        self.starts = np.searchsorted(columns[order], np.arange(weights.shape[2] + 1))
        self.values = _summed(voxels, firsts, rows, side.lines, weights)


def _coils_last(weights: list[Array]) -> Array:
    """From (coil, y, x) for each slice to (slice, y, x, coil)."""
    coils, *shape = weights[0].shape
    result = np.empty((len(weights), *shape, coils), np.complex64)
    for own, each in zip(result, weights, strict=True):
        own[:] = each.transpose(1, 2, 0)
    return result


def _summed(voxels: _Voxels, firsts: Array, rows: Array, lines: Array, weights: Array) -> Array:
    """Σ lines ⊗ (value · weights) over each run of voxels, from its first on, into its row."""
    _, height, width, coils = weights.shape
    result = np.empty((len(rows), lines.shape[1], coils), np.complex64)
    by_row = np.ascontiguousarray(lines.mT, np.complex64).reshape(-1, lines.shape[1])
    by_voxel = weights.reshape(-1, coils)
    image_rows = voxels.slices * height + voxels.rows
    places = image_rows * width + voxels.columns
    # Runs of one length make one batch of matrix products.
    lengths = np.diff(firsts, append=len(places))
    for length in np.unique(lengths):
        runs = np.flatnonzero(lengths == length)
        step = max(1, _CACHED_VALUES // max(result[0].size, length * coils))
        for start in range(0, len(runs), step):
            chosen = runs[start : start + step]
            at = firsts[chosen, np.newaxis] + np.arange(length)
            weighted = by_voxel.take(places[at], axis=0)
            weighted *= voxels.values[at][..., np.newaxis]
            result[rows[chosen]] = by_row.take(image_rows[at], axis=0).mT @ weighted
    return result


def _real(values: Array) -> Array:
    return values.reshape(len(values), -1).view(np.float32)


def _products(one: _Projected, other: _Projected, along_x: Sequence[tuple[slice, Array]]) -> Array:
    result = np.zeros((len(one.patches), len(other.patches)), np.float32)
    if not (result.size and one.values.size):
        return result
    held = np.flatnonzero(np.diff(one.starts))
    spans = [slice(*one.starts[x : x + 2]) for x in held]
    if all(_is_diagonal(each) for _, each in along_x):
        for x, own in zip(held, spans, strict=True):
            theirs = slice(*other.starts[x : x + 2])
            if theirs.stop > theirs.start:
                scaled = np.empty_like(other.values[theirs])
                for lines, matrix in along_x:
                    factor = np.complex64(matrix[x, x])
                    np.multiply(other.values[theirs, lines], factor, out=scaled[:, lines])
                products = _real(one.values[own]) @ _real(scaled).T
                result[np.ix_(one.owners[own], other.owners[theirs])] += products
        return result
    if one is other and one.values.size * len(one.patches) >= _COMPILED_PRODUCTS:
        return _compiled_products(one, along_x)
    matrices = [(lines, each[held].astype(np.complex64)) for lines, each in along_x]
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


def _compiled_products(one: _Projected, along_x: Sequence[tuple[slice, Array]]) -> Array:
    from ammust.kernels.patch_products import add_lower_triangle

    order = np.argsort([each[0] for each in one.columns], kind="stable")
    rows = np.concatenate([one.rows[at] for at in order])
    columns = np.concatenate([one.columns[at] for at in order])
    edges = np.cumsum([0, *(len(one.rows[at]) for at in order)])
    count, lines, coils = one.values.shape
    values, result = one.values.reshape(count, -1), np.zeros((len(order),) * 2, np.float32)
    for run, matrix in along_x:
        start, stop, _ = run.indices(lines)
        single = np.ascontiguousarray(matrix, np.complex64)
        add_lower_triangle(
            result, values, start * coils, stop * coils, rows, edges, columns, single
        )
    places = np.argsort(order)
    return (np.tril(result) + np.tril(result, -1).T)[np.ix_(places, places)]


def _is_diagonal(matrix: Array) -> bool:
    sizes = np.abs(matrix)
    return len(sizes) == sizes.shape[1] and bool(
        (sizes - np.diag(np.diag(sizes))).max() <= _NEGLIGIBLE * sizes.max()
    )
