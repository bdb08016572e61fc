"""Multiband EPI from the file's samples to images, in three matrix products.

It is the chain that is audited, regrouped. The readout's matrix ends in a Fourier transform that
the method's undoes, so neither is done. Each voxel's weights then serve several frames at once.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ammust import BandCombination, Composition, InverseFourier, Operator, ZeroFill
from ammust.arrays import Array, matrix_product
from ammust.operators.fourier import fourier_matrix
from ammust.threads import one_ahead, parallel_map, thread_count
from recon.corrections.fitted import FittedCorrections
from recon.data.scan import Scan, not_finite

_BLOCK_BYTES, _MOST_FRAMES = 120_000_000, 32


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
    def _along_x(self) -> list[Callable[[Array, Array], object]]:
        assert self.preparation.lines is not None
        return [_product_with(each[self._columns]) for each in self.preparation.lines.profiles]

    def _weights(self, group: Array) -> Array:
        """As (x, aliased row, member, coil)."""
        bands, rows = self.combination.layout.alias_sets()
        factors = self.combination.layout.factors[bands, rows, None].astype(np.complex64)
        chosen = self.combination.weights[group[bands], :, rows, self._columns]
        return np.multiply(chosen.transpose(3, 0, 1, 2), factors, dtype=np.complex64, order="C")

    def _transform(self, frames: range, aliased: Array, at: int) -> None:
        """One frame's coil images, into `aliased` (excitation, x, row, frame, coil)."""
        samples, ghosts, classes = self.preparation.readouts(frames[at], self.scan.patterns[0])
        order, coils = np.argsort(classes % 2, kind="stable"), samples.shape[1]
        along_y, columns = self.along_y[:, order].astype(np.complex64), aliased.shape[1]
        polarities = np.split(order, [np.count_nonzero(classes % 2 == 0)])
        profiles = np.empty((columns, len(order), coils), np.complex64)
        parts = np.split(profiles.reshape(columns, -1), [coils * len(polarities[0])], axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            for own, ghost, result in zip(samples, ghosts, aliased, strict=True):
                for multiply, lines, part in zip(self._along_x, polarities, parts, strict=True):
                    multiply(own.swapaxes(0, 1)[lines].reshape(-1, own.shape[-1]).T, part)
                profiles *= ghost[classes[order], self._columns].T[..., None]
                np.matmul(along_y, profiles, out=result[:, :, at])

    def _combine(self, weights: list[Array], aliased: Array, images: Array, at: int) -> None:
        bands, rows = self.combination.layout.alias_sets()
        with np.errstate(invalid="ignore", over="ignore"):
            voxels = aliased[at, :, :, : len(images)] @ weights[at].mT
        slices = self.combination.groups[at, bands]
        images[:, slices, rows, self._columns] = voxels.transpose(2, 1, 3, 0)

    def blocks(self) -> Iterator[Array]:
        space, total = self.combination.input_space, self.scan.frames
        weights = parallel_map(self._weights, list(self.combination.groups))
        fitting = max(_BLOCK_BYTES // (8 * space.size), min(thread_count(), 8))
        step = min(fitting, _MOST_FRAMES, total)
        shape = space["slice"], len(weights[0]), space["y"], step, space["coil"]
        aliased = np.empty(shape, np.complex64)

        def block(start: int) -> Array:
            frames = range(start, min(start + step, total))
            parallel_map(partial(self._transform, frames, aliased), range(len(frames)))
            images = np.zeros((len(frames), *self.combination.output_space.shape), np.complex64)
            parallel_map(partial(self._combine, weights, aliased, images), range(len(weights)))
            for frame, image in zip(frames, images, strict=True):
                if not np.isfinite(image.view(np.float32)).all():
                    raise not_finite(self.scan.name, f"frame {frame}")
            return Composition(self.later).apply(images) if self.later else images

        return one_ahead(block, range(0, total, step))


def _product_with(matrix: Array) -> Callable[[Array, Array], object]:
    """`(samples, out)` multiplies. Rows that mirror as conjugates, as the Fourier transform's do
    about x = 0, take half the arithmetic."""
    centre, single = len(matrix) // 2, matrix.astype(np.complex64)
    ahead, behind = matrix[centre + 1 :], matrix[:centre][::-1]
    if np.abs(ahead - behind[: len(ahead)].conj()).max(initial=0) > 1e-9 * np.abs(matrix).max():
        return lambda samples, out: np.matmul(single, samples, out=out)
    parts = np.concatenate([single[: centre + 1].real, single[: centre + 1].imag])

    def multiply(samples: Array, out: Array) -> None:
        even, odd = np.split(matrix_product(parts, samples), 2)
        odd *= 1j
        np.add(even, odd, out=out[: centre + 1])
        mirrored = slice(centre - len(ahead), centre)
        np.subtract(even[mirrored], odd[mirrored], out=out[:centre:-1])

    return multiply
