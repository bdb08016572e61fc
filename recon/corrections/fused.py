"""Multiband EPI from the file's samples to images, in three matrix products.

It is the chain that is audited, regrouped. The readout's matrix ends in a Fourier transform that
the method's undoes, so neither is done. Each voxel's weights then serve several frames at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ammust import BandCombination, Composition, InverseFourier, Operator, ZeroFill
from ammust.arrays import Array
from ammust.kernels import LANES, aligned_empty
from ammust.operators.fourier import fourier_matrix
from ammust.threads import one_blas_thread, parallel_map, read_ahead, thread_count
from recon.corrections.fitted import FittedCorrections
from recon.data.scan import Scan, not_finite
from recon.kernels import pays

_BLOCK_BYTES, _MOST_FRAMES = 120_000_000, 32
# NumPy does well here, so only a job this many times the usual size repays loading Numba.
_PLAIN_ADVANTAGE = 100


@dataclass(frozen=True, eq=False)
class FusedFrames:
    """`along_y` takes the acquired lines to aliased rows, and `later` follows the combination."""

    scan: Scan
    preparation: FittedCorrections
    along_y: Array
    combination: BandCombination
    later: Sequence[Operator]

    @classmethod
    def of(cls, scan: Scan, method: Operator) -> "FusedFrames | None":
        """None unless `method`, the reconstruction of every frame, and the corrections allow it."""
        preparation, steps = scan.preparation, list(method.steps)
        if not isinstance(preparation, FittedCorrections) or not preparation.is_by_lines_alone(
            scan
        ):
            return None
        first = steps[0]
        filling = first if isinstance(first, ZeroFill) and first.dim == "ky" else None
        match steps[filling is not None :]:
            case [InverseFourier() as transform, BandCombination() as combination, *later] if (
                len(transform.dims) == 2 and combination.layout.interpolations is None
            ):
                along_y = fourier_matrix(transform.input_space["ky"], inverse=True)
                along_y = along_y[:, filling.indices] if filling else along_y
                return cls(scan, preparation, along_y, combination, later)
        return None

    @cached_property
    def _columns(self) -> slice:
        """Those around the centre that reach every voxel with a weight."""
        used, size = self.combination.weights.any(axis=(0, 1, 2)), self.combination.weights.shape[3]
        reach = int(np.abs(np.flatnonzero(used) - size // 2).max(initial=0))
        return slice(size // 2 - reach, min(size // 2 + reach + 1, size))

    @cached_property
    def _along_x(self) -> Array:
        """As (polarity, x, sample)."""
        assert self.preparation.lines is not None
        return self.preparation.lines.profiles[:, self._columns].astype(np.complex64)

    @cached_property
    def _is_compiled(self) -> bool:
        assert self.preparation.lines is not None
        space, profiles = self.combination.input_space, self.preparation.lines.profiles
        is_large = space["coil"] >= LANES and pays(self.scan.frames * space.size / _PLAIN_ADVANTAGE)
        return is_large and all(map(_is_mirrored, [self.along_y, *profiles[:, self._columns]]))

    def _weights(self, group: Array) -> Array:
        """As (x, aliased row, member, coil)."""
        bands, rows = self.combination.layout.alias_sets()
        factors = self.combination.layout.factors[bands, rows, None].astype(np.complex64)
        chosen = self.combination.weights[group[bands], :, rows, self._columns]
        return np.multiply(chosen.transpose(3, 0, 1, 2), factors, dtype=np.complex64, order="C")

    def _transform(self, frames: range, aliased: Array, at: int) -> None:
        """One frame's coil images, into `aliased` (frame, excitation, x, row, coil)."""
        samples, ghosts, classes = self.preparation.readouts(frames[at], self.scan.patterns[0])
        order = np.argsort(classes % 2, kind="stable")
        polarities = np.split(order, [np.count_nonzero(classes % 2 == 0)])
        along_y = self.along_y[:, order].astype(np.complex64)
        factors = np.ascontiguousarray(ghosts[:, classes[order], self._columns].mT)
        transform = _compiled if self._is_compiled else _plain
        with np.errstate(invalid="ignore", over="ignore"):
            transform(samples, polarities, self._along_x, factors, along_y, aliased[at])

    def _combine(self, weights: list[Array], aliased: Array, images: Array, at: int) -> None:
        bands, rows = self.combination.layout.alias_sets()
        with np.errstate(invalid="ignore", over="ignore"):
            voxels = aliased[: len(images), at].transpose(1, 2, 0, 3) @ weights[at].mT
        slices = self.combination.groups[at, bands]
        images[:, slices, rows, self._columns] = voxels.transpose(2, 1, 3, 0)

    def blocks(self) -> Iterator[Array]:
        space, total = self.combination.input_space, self.scan.frames
        weights = parallel_map(self._weights, list(self.combination.groups))
        fitting = max(_BLOCK_BYTES // (8 * space.size), min(thread_count(), 8))
        step = min(fitting, _MOST_FRAMES, total)
        shape = step, space["slice"], len(weights[0]), space["y"], space["coil"]
        aliased = aligned_empty(shape)

        def block(start: int) -> Array:
            frames = range(start, min(start + step, total))
            parallel_map(partial(self._transform, frames, aliased), range(len(frames)))
            images = np.zeros((len(frames), *self.combination.output_space.shape), np.complex64)
            parallel_map(partial(self._combine, weights, aliased, images), range(len(weights)))
            for frame, image in zip(frames, images, strict=True):
                if not np.isfinite(image.view(np.float32)).all():
                    raise not_finite(self.scan.name, f"frame {frame}")
            return Composition(self.later).apply(images) if self.later else images

        with one_blas_thread():
            yield from read_ahead(map(block, range(0, total, step)))


def _is_mirrored(matrix: Array) -> bool:
    """Whether its rows mirror as conjugates about the centre, as the Fourier transform's do. Such
    a matrix takes half the arithmetic."""
    centre = len(matrix) // 2
    ahead, behind = matrix[centre + 1 :], matrix[:centre][::-1]
    misses = np.abs(ahead - behind[: len(ahead)].conj())
    return bool(misses.max(initial=0) <= 1e-9 * np.abs(matrix).max())


def _plain(
    samples: Array,
    polarities: list[Array],
    along_x: Array,
    ghosts: Array,
    along_y: Array,
    aliased: Array,
) -> None:
    """`samples` is (excitation, coil, line, sample), and `polarities` has the lines of each. In
    that order they are in `ghosts` (excitation, x, line) and in `along_y` (row, line)."""
    columns, coils = along_x.shape[1], samples.shape[1]
    profiles = np.empty((columns, along_y.shape[1], coils), np.complex64)
    parts = np.split(profiles.reshape(columns, -1), [coils * len(polarities[0])], axis=1)
    for own, ghost, result in zip(samples, ghosts, aliased, strict=True):
        for matrix, lines, part in zip(along_x, polarities, parts, strict=True):
            np.matmul(matrix, _by_sample(own, lines), out=part)
        profiles *= ghost[..., np.newaxis]
        np.matmul(along_y, profiles, out=result)


def _compiled(
    samples: Array,
    polarities: list[Array],
    along_x: Array,
    ghosts: Array,
    along_y: Array,
    aliased: Array,
) -> None:
    from recon.kernels.aliased_rows import ROWS_AT_ONCE, transform

    first_half, coils = along_x[:, : along_x.shape[1] // 2 + 1], samples.shape[1]
    real = np.concatenate([first_half.real, first_half.imag], axis=1)
    upper = along_y[: len(along_y) // 2 + 1]
    upper = np.ascontiguousarray(np.pad(upper, [(0, -len(upper) % ROWS_AT_ONCE), (0, 0)]))
    halves = aligned_empty((2, first_half.shape[1], along_y.shape[1], coils))
    floats = halves.reshape(real.shape[1], -1).view(np.float32)
    parts = np.split(floats, [2 * coils * len(polarities[0])], axis=1)
    for own, ghost, result in zip(samples, ghosts, aliased, strict=True):
        for matrix, lines, part in zip(real, polarities, parts, strict=True):
            values = np.ascontiguousarray(_by_sample(own, lines), np.complex64)
            np.matmul(matrix, values.view(np.float32), out=part)
        transform(halves, ghost, upper, result)


def _by_sample(samples: Array, lines: Array) -> Array:
    """Some lines of (coil, line, sample), as (sample, line and coil)."""
    return samples.swapaxes(0, 1)[lines].reshape(-1, samples.shape[-1]).T
