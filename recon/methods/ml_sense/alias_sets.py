"""Regularly sampled data as small independent systems μ = Ψη, one for each alias set."""

import numpy as np
import scipy

import ammust as am
from ammust import CoilCovariance, Operator
from ammust.arrays import Array, hermitian, in_precision_of, multiply_axis
from ammust.lazy import ndimage
from ammust.operators.sampling import central_indices
from recon.chains import ChainBuilder, add_coil_images
from recon.data.sampling import Pattern
from recon.data.scan import Scan

# Directions with a smaller eigenvalue than this share of the mean cannot be unfolded.
_NULL_EIGENVALUE = 1e-9


def channel_whitener(noise: CoilCovariance) -> Array:
    """A whitener with one row for each independent channel, and where possible for each coil."""
    whitener, _ = noise.circular().whitener()
    whitener = whitener[whitener.any(axis=1)]
    if len(whitener) == noise.rank:
        return whitener
    return hermitian(np.linalg.svd(whitener)[0][:, : noise.rank]) @ whitener


class AliasSets:
    """The whitened systems of one pattern. Their noise has E|n|² = 1.

    `matrices` is Ψ as (slice, channel, fold, set), and unknowns are (..., slice, fold, set) in
    multiples of each slice's `unit`, which makes the mean diagonal of ΨᴴΨ one.

    Where R does not divide the line count, aliases fall between voxels. K-space is then zero-filled
    to the next multiple of R: the field of view is the same, and aliases fall on its finer voxels.
    """

    def __init__(self, scan: Scan, pattern: Pattern, maps: Array, noise: CoilCovariance) -> None:
        grid, self.folds = scan.grid, pattern.step
        self._scan = scan
        self.rows = -(-grid.rows // self.folds) * self.folds
        lines = pattern.indices + self.rows // 2 - grid.rows // 2
        chain = ChainBuilder(scan.frame_space(pattern))
        add_coil_images(chain, scan, self.rows // self.folds, lines // self.folds)
        self.folding = chain.build()
        # Zero filling spreads the noise of the acquired samples over more voxels.
        acquired = len(lines) * self.folds / self.rows * grid.samples / grid.columns
        channels = channel_whitener(noise)
        self.whitener = channels / np.sqrt(acquired)
        self._gain = 1 / (acquired * self.folds)
        self._support = np.asarray(maps.any(axis=1))
        fine = self._on_fine_rows(maps.astype(complex), 3)
        encoding = am.SensitivityEncoding(fine, self.folds, int(lines[0]))
        self._aliased_rows = encoding.aliased_rows
        self._members = np.argsort(self._aliased_rows, kind="stable").reshape(-1, self.folds).T
        white = self._by_set(multiply_axis(self.whitener, fine * encoding.row_factors, 1))
        diagonal = (np.abs(white) ** 2).sum(axis=1)
        self.seen = diagonal > 0
        mean = diagonal.sum(axis=(1, 2)) / self.seen.sum(axis=(1, 2)).clip(1)
        self.unit = np.where(mean > 0, mean, 1)[:, None, None] ** -0.5
        self.matrices = white * self.unit[:, None]

    def _on_fine_rows(self, values: Array, degree: int) -> Array:
        """Maps end abruptly at the object's edge, so they are continued past it for the spline."""
        coarse = self._scan.grid.rows
        if self.rows == coarse:
            return values
        at = (np.arange(self.rows) - self.rows // 2) * coarse / self.rows + coarse // 2
        near = [side(at).astype(int).clip(0, coarse - 1) for side in (np.floor, np.ceil)]
        fine = np.zeros((*values.shape[:2], self.rows, values.shape[-1]), values.dtype)
        for index in np.flatnonzero(self._support.any(axis=(1, 2))):
            support = self._support[index]
            y, x = ndimage.distance_transform_edt(~support, return_indices=True)[1]
            spline = scipy.interpolate.make_interp_spline(
                np.arange(coarse), values[index][:, y, x], min(degree, coarse - 1), axis=1
            )
            fine[index] = spline(at) * (support[near[0]] | support[near[1]])
        return fine

    def _by_set(self, images: Array) -> Array:
        return images[..., self._members, :].reshape(*images.shape[:-2], self.folds, -1)

    def _by_row(self, values: Array) -> Array:
        stacked = values.reshape(*values.shape[:-2], self.rows, -1)
        return stacked.take(np.argsort(self._members.ravel()), -2)

    def entry_variance(self, map_variance: Array) -> Array:
        """The variance of the entries of Ψ, from that of whitened maps (slice, channel, y, x)."""
        by_set = self._by_set(self._on_fine_rows(map_variance, 1).clip(0))
        return by_set * self._gain * (self.unit**2 * self.seen)[:, None]

    def data(self, frames: Array) -> Array:
        """μ as (frame, slice, channel, set)."""
        aliased = self.folding.apply(frames)
        return in_precision_of(aliased, self.whitener) @ aliased.reshape(*aliased.shape[:3], -1)

    def image(self, unknowns: Array) -> Array:
        images = self._by_row(unknowns * in_precision_of(unknowns, self.unit))
        chain = ChainBuilder(self._scan.image_space.resized("y", self.rows))
        if chain.space == self._scan.image_space:
            return images
        return self._finished(chain).apply(images)

    def operator(self, linear: Array, conjugate: Array) -> Operator:
        """The chain of η = Aμ + B conj(μ), with A and B laid out like `matrices`."""
        weights = [
            self._by_row(multiply_axis(whitener.T, part * self.unit[:, None], 1))
            for whitener, part in ((self.whitener, linear), (self.whitener.conj(), conjugate))
        ]
        chain = ChainBuilder(self.folding.input_space)
        chain.append(self.folding)
        chain.append(am.CoilCombination(weights[0], weights[1], self._aliased_rows))
        return self._finished(chain)

    def _finished(self, chain: ChainBuilder) -> Operator:
        grid = self._scan.grid
        if self.rows > grid.rows:
            chain.add(am.Fourier, ["y"])
            chain.add(am.Sampling, "ky", central_indices(grid.rows, self.rows))
            chain.add(am.InverseFourier, ["ky"])
        chain.crop("y", grid.image_rows)
        return chain.build()


class Spectra:
    """ΨᴴΨ = V diag(d) Vᴴ for each set of one slice, so that any ridge λ costs only a division.

    η(λ) = V c / (d + λ), with c = VᴴΨᴴμ. Null directions have c = 0, and a harmless d.
    """

    def __init__(self, matrices: Array) -> None:
        stacked = np.moveaxis(matrices, -1, 0)
        values, vectors = np.linalg.eigh(hermitian(stacked) @ stacked)
        live = values > _NULL_EIGENVALUE
        vectors = vectors * live[:, None] * np.expand_dims(stacked.any(axis=1), -1)
        self.values = np.ascontiguousarray(np.where(live, values, values[:, -1:].clip(1)).T)
        self.analysis = _in_both_precisions((stacked @ vectors).conj().transpose(1, 2, 0))
        self.synthesis = _in_both_precisions(vectors.transpose(2, 1, 0))

    def coefficients(self, data: Array) -> Array:
        """c as (frame, fold, set), from μ as (frame, channel, set)."""
        return _product(self.analysis[data.dtype], data)

    def combine(self, coefficients: Array) -> Array:
        return _product(self.synthesis[coefficients.dtype], coefficients)


def _in_both_precisions(values: Array) -> dict[np.dtype, Array]:
    kinds = (np.complex64, np.complex128)
    return {np.dtype(kind): np.ascontiguousarray(values, kind) for kind in kinds}


def _product(matrices: Array, vectors: Array) -> Array:
    """Matrices (in, out, set) times vectors (frame, in, set)."""
    total = vectors[:, 0, None] * matrices[0]
    term = np.empty_like(total)
    for index in range(1, len(matrices)):
        total += np.multiply(vectors[:, index, None], matrices[index], term)
    return total


def power(values: Array) -> Array:
    return values.real**2 + values.imag**2
