"""The noise model that a series gives of itself.

Σ = D K B K D. D holds the standard deviations. B holds the correlations within a readout column:
those of neighbours along the phase encoding, and one map for each alias offset. K spreads both
along the readout and across slices, as filters and smoothing do.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ammust.arrays import Array, divide_or_zero
from analysis.noise.model import NoiseModel
from analysis.noise.partners import Distant, Partners

Offset = tuple[int, int, int]
# The independent voxels that the variance map averages.
_VARIANCE_WINDOW = 10
# The relative error of an alias's covariance from smoothing its map, as simulation shows it.
_MAP_DOUBT = 0.03
# The rows to either side over which the maps of one alias may spread.
_ALIAS_SPREAD = 4
_USUAL_LEAST_EIGENVALUE = -0.5


@dataclass(eq=False)
class EstimatedNoise(NoiseModel):
    """`order` transposes the image to (readout, slice, phase), the layout of `std`, `kernels` and
    `maps`. Each map has its (slices, rows) in `offsets`, with rows around the field of view.

    The rest describes the errors: the number of `frames`, the independent voxels that a map
    averages (`window`), total over thermal variance (`dilution`), and the variance's relative
    errors: one for the whole run (`doubt`), and a map of that from physiology (`local_doubt`).
    """

    order: tuple[int, int, int]
    std: Array
    kernels: list[Array]
    offsets: list[tuple[int, int]]
    maps: list[Array]
    frames: int
    window: float
    dilution: float
    doubt: float
    local_doubt: Array | None = None

    obtained = "estimated"

    def _in_file(self, volume: Array) -> Array:
        return np.ascontiguousarray(volume.transpose(np.argsort(self.order)))

    @cached_property
    def variance(self) -> Array:
        return self._in_file(self.std.astype(float) ** 2)

    @property
    def variance_error(self) -> Array:
        local = 0.0 if self.local_doubt is None else self._in_file(self.local_doubt)
        return self.variance * np.sqrt(
            self._variance_scatter / _VARIANCE_WINDOW + self.doubt**2 + local**2
        )

    @property
    def _variance_scatter(self) -> float:
        """Of one voxel's estimate, relative. It has the high band, and the drop towards it."""
        return 9 * self.dilution**2 / self.frames

    @cached_property
    def spreading(self) -> list[Array]:
        """K along each axis of the image: the root of the neighbours' correlation."""
        matrices = [
            kernel_root(self.kernels[axis], size) for axis, size in enumerate(self.std.shape[:2])
        ]
        return [[*matrices, np.eye(self.std.shape[2])][axis] for axis in np.argsort(self.order)]

    def bands(self, neighbours: bool = True) -> Iterator[tuple[Offset, Array]]:
        """B without its diagonal, in the image's layout: each pair once, at its first voxel."""
        rows, shape, turn = self.std.shape[2], self.std.shape, np.argsort(self.order)
        own = {row for lag, row in self.offsets if not lag}
        for step, value in enumerate(self.kernels[2][: rows * neighbours]):
            if step and value and step not in own:
                values = np.broadcast_to(np.float32(value), (*shape[:2], rows - step))
                yield _turned((0, 0, step), turn), values.transpose(turn)
        for (lag, row), values in zip(self.offsets, self.maps, strict=True):
            ahead, around = values[..., : rows - row], values[..., rows - row :]
            if not lag and 2 * row == rows:
                yield _turned((0, 0, row), turn), ((ahead + around) / 2).transpose(turn)
                continue
            yield _turned((0, lag, row), turn), ahead.transpose(turn)
            if row:
                yield _turned((0, lag, row - rows), turn), around.transpose(turn)

    @cached_property
    def _within_columns(self) -> sparse.csr_array:
        """The half of B whose sum with its transpose is B."""
        shape = self.variance.shape
        places = np.arange(self.std.size, dtype=np.int32).reshape(shape)
        firsts, seconds, entries = (
            [places.ravel()],
            [places.ravel()],
            [np.full(places.size, 0.5, np.float32)],
        )
        for offset, values in self.bands():
            one, other = (places[region(offset, shape, side)] for side in (1, -1))
            held = values != 0
            firsts.append(one[held])
            seconds.append(other[held])
            entries.append(values[held])
        indices = np.concatenate(firsts), np.concatenate(seconds)
        return sparse.csr_array((np.concatenate(entries), indices), (places.size,) * 2)

    @cached_property
    def _outer(self) -> list[sparse.csr_array]:
        """The factors of D K."""
        shape = self.variance.shape
        factors = [sparse.diags_array(self._in_file(self.std).ravel(), format="csr")]
        for axis, matrix in enumerate(self.spreading):
            if np.count_nonzero(matrix) > len(matrix):
                parts = [sparse.eye_array(size, dtype=np.float32) for size in shape]
                parts[axis] = sparse.csr_array(matrix.astype(np.float32))
                factors.append(reduce(lambda a, b: sparse.kron(a, b, format="csr"), parts))
        return factors

    def rows(self, weights: Array) -> Array:
        values, half = weights.reshape(len(weights), -1).T, self._within_columns
        for each in self._outer:
            values = each.T @ values
        values = half @ values + half.T @ values
        for each in self._outer[::-1]:
            values = each @ values
        return values.T.reshape(weights.shape)

    def covariance(self, weights: sparse.csr_array) -> Array:
        spread = reduce(lambda a, b: a @ b, self._outer, weights)
        half = (spread @ self._within_columns @ spread.T).toarray()
        return half + half.T

    @cached_property
    def _overlap(self) -> "EstimatedNoise":
        """With a correlation of 1 wherever one was estimated, less at the flanks of an alias."""
        sizes = {
            key: float(np.sqrt(np.mean(each**2)))
            for key, each in zip(self.offsets, self.maps, strict=True)
        }
        peaks = [
            max(
                sizes.get((lag, row + step), 0) for step in range(-_ALIAS_SPREAD, _ALIAS_SPREAD + 1)
            )
            for lag, row in sizes
        ]
        maps = [
            (each != 0) * np.float32(size / peak)
            for each, size, peak in zip(self.maps, sizes.values(), peaks, strict=True)
        ]
        other = replace(self, kernels=[*self.kernels[:2], np.ones(1)], maps=maps)
        other._outer = self._outer
        return other

    @cached_property
    def _local_part(self) -> "EstimatedNoise":
        """Without the aliases, whose covariances are measured and do not err with the variance.
        Each voxel has the variance of one standard error of its own."""
        assert self.local_doubt is not None
        doubt = np.hypot(self.doubt, self.local_doubt)
        return replace(self, std=self.std * np.sqrt(doubt, dtype=np.float32), offsets=[], maps=[])

    def error(
        self,
        compute: Callable[[NoiseModel], Array],
        induced: Array,
        products: Array,
        degrees: float,
    ) -> Array:
        """Less twice its covariance with the observed value, which comes from the same frames."""
        scale = np.sqrt(products)
        typical = float(np.median(self.variance[self.variance > 0]))
        voxels = divide_or_zero(typical, scale).clip(1)
        share = divide_or_zero(np.abs(compute(self._overlap)), scale).clip(0, 1)
        pairs = (share * voxels).clip(1)
        own = 1.1 * self.dilution**2 / (pairs - 1 + self.window)
        in_both = max(0.0, 1 - self.frames / 8 / degrees) / (pairs - 1 + (self.window + 1) / 2)
        of_maps = products * share**2 * (own - 2 * in_both) / (0.875 * self.frames)
        of_chance = 0.5 * self._variance_scatter / (voxels + _VARIANCE_WINDOW)
        if self.local_doubt is None:
            return of_maps + induced**2 * (self.doubt**2 + of_chance)
        # A covariance has half the relative error variance of each variance, and a variance both.
        of_chance = of_chance * (1 + divide_or_zero(induced**2, products).clip(0, 1))
        return of_maps + induced**2 * (_MAP_DOUBT**2 + of_chance) + compute(self._local_part) ** 2

    def partners(self, mean: Array, mask: Array, distant: Distant) -> Partners:
        own: Array = np.indices(mask.shape, np.int32)
        strongest, places = np.zeros(mask.shape, np.float32), own.copy()
        for offset, values in self.bands(neighbours=False):
            for side in (1, -1):
                here, there = region(offset, mask.shape, side), region(offset, mask.shape, -side)
                wins = np.abs(values) > np.abs(strongest[here])
                wins &= mask[here] & mask[there]
                strongest[here][wins] = values[wins]
                places[:, *here][:, wins] = own[:, *there][:, wins]
        return Partners(np.abs(strongest), strongest, *places)

    def alias_positions(self, voxels: Array) -> Array:
        """Where `voxels`, (n, 3) as (slice, y, x), alias to, as (offset, n, 3); −1 outside the
        image. An alias that spreads over adjacent rows counts at its strongest."""
        powers: dict[Offset, float] = {}
        for offset, values in self.bands(neighbours=False):
            if values.any():
                power = float(np.mean(values[values != 0] ** 2))
                powers[offset] = powers[-offset[0], -offset[1], -offset[2]] = power
        offsets = np.array(list(powers), int).reshape(-1, 3)
        sizes = np.array(list(powers.values()))
        is_near = np.abs(offsets[:, None] - offsets).sum(axis=2) <= _ALIAS_SPREAD
        is_flank = (is_near & (sizes > sizes[:, None])).any(axis=1)
        positions = offsets[~is_flank, None] + voxels
        is_inside = ((positions >= 0) & (positions < self.shape)).all(axis=2, keepdims=True)
        return np.where(is_inside, positions, -1)

    def coupled_slices(self) -> Array:
        spread = self.spreading[0] != 0
        lags = [0, *(abs(offset[0]) for offset, _ in self.bands())]
        return spread @ np.isin(np.abs(np.subtract.outer(*[range(len(spread))] * 2)), lags) @ spread

    @cached_property
    def _with_spectrum(self) -> tuple[sparse.csr_array, float, float]:
        """B, and bounds on its eigenvalues. Beyond them, a Chebyshev series explodes."""
        from scipy.sparse.linalg import eigsh

        whole = sparse.csr_array(self._within_columns + self._within_columns.T)
        high = float(abs(whole).sum(axis=1).max()) + 0.1
        # Gershgorin's bound below is too wide to use, but it often shows that none is needed.
        if (least := 2 - high) < _USUAL_LEAST_EIGENVALUE:
            mirrored = high * sparse.eye_array(whole.shape[0], dtype=np.float32) - whole
            start = np.random.default_rng(0).standard_normal(whole.shape[0], np.float32)
            least = high - float(eigsh(mirrored, 1, which="LA", v0=start, tol=1e-3)[0][0])
        low = _USUAL_LEAST_EIGENVALUE if least >= _USUAL_LEAST_EIGENVALUE else 1.1 * least
        return whole, low, high

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """D K √B z, with the root as a Chebyshev series. An estimate's B can dip below zero."""
        whole, low, high = self._with_spectrum
        terms = np.polynomial.Chebyshev.interpolate(
            lambda x: np.sqrt(x.clip(0)), 32, [low, high]
        ).coef.astype(np.float32)

        def scaled(values: Array) -> Array:
            return (2 * (whole @ values) - (high + low) * values) / (high - low)

        earlier = rng.standard_normal((whole.shape[0], count), np.float32)
        latest = scaled(earlier)
        total = terms[0] * earlier + terms[1] * latest
        for term in terms[2:]:
            earlier, latest = latest, 2 * scaled(latest) - earlier
            total += term * latest
        for each in self._outer[::-1]:
            total = each @ total
        return total.T.reshape(count, *self.shape)

    def record(self) -> dict[str, Any]:
        return {"estimated": {name: getattr(self, name) for name in self.__dataclass_fields__}}


def region(offset: Offset, shape: tuple[int, ...], side: int = 1) -> tuple[slice, ...]:
    """The voxels that have another at `offset`; with `side` −1, those others."""
    return tuple(
        slice(max(0, -side * step), size - max(0, side * step))
        for step, size in zip(offset, shape, strict=True)
    )


def _turned(offset: Offset, turn: Array) -> Offset:
    return offset[turn[0]], offset[turn[1]], offset[turn[2]]


def kernel_root(kernel: Array, size: int) -> Array:
    """A banded matrix with rows of unit length, whose square is nearly the kernel's."""
    if len(kernel) == 1:
        return np.eye(size)
    values, vectors = np.linalg.eigh(linalg.toeplitz(np.pad(kernel, (0, size))[:size]))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    root[(np.abs(root) < 0.004) | (np.abs(np.subtract.outer(*[range(size)] * 2)) > len(kernel))] = 0
    return root / np.linalg.norm(root, axis=1, keepdims=True)
