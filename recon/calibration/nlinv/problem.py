"""The bilinear signal equation of one slice, its derivative, and the Gauss-Newton step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, hermitian, matrix_product
from ammust.operators.fourier import fourier_matrix, plain_fft
from ammust.operators.sampling import central_indices
from ammust.threads import parallel_map
from recon.calibration.nlinv.conjugate_gradients import solve_positive
from recon.data.sampling import Grid
from recon.kernels.line_projection import LineProjection

SOBOLEV_INDEX = 16
# Coils are not periodic in the field of view, so their Fourier series has a longer period.
_PERIOD = 1.5
_SMALLEST_WEIGHT = 1e-3
# Coils pass through the normal equations in groups of this size, which stay in the cache.
_WORKING_ENTRIES = 80_000


class SobolevBasis:
    """W: coils from coefficients ĉ whose plain norm is the Sobolev norm, c = F⁻¹ w ĉ.

    w = (1 + |k|²/s²)^(−l/2) falls to a half at `bandwidth` cycles per field of view. Frequencies
    of negligible weight are left out, which makes two small matrices faster than an FFT.
    """

    def __init__(
        self, rows: int, columns: int, bandwidth: float, dtype: np.dtype, gain: float = 1.0
    ) -> None:
        unit = bandwidth / np.sqrt(2 ** (2 / SOBOLEV_INDEX) - 1)
        reach = unit * np.sqrt(_SMALLEST_WEIGHT ** (-2 / SOBOLEV_INDEX) - 1)
        frequencies, waves = [], []
        for size in (rows, columns):
            count = int(min(reach, (size - 1) / 2) * _PERIOD)
            frequencies.append(np.arange(-count, count + 1) / _PERIOD)
            turns = np.outer(np.arange(size) - size // 2, frequencies[-1]) / size
            waves.append((np.exp(2j * np.pi * turns) / np.sqrt(size * _PERIOD)).astype(dtype))
        squared = np.add.outer(frequencies[0] ** 2, frequencies[1] ** 2) / unit**2
        self.weights = (gain * (1 + squared) ** (-SOBOLEV_INDEX / 2)).astype(waves[0].real.dtype)
        self.image_shape = (rows, columns)
        self._across, self._across_h = waves[1].T.copy(), waves[1].conj()
        # The large products use Hartley's real waves, cos + sin, for half the arithmetic.
        self._down = waves[0].real + waves[0].imag
        same = np.eye(len(frequencies[0]))
        self._to_hartley = (((1 + 1j) * same + (1 - 1j) * same[::-1]) / 2).astype(dtype)

    def coils(self, coefficients: Array) -> Array:
        waves = self._to_hartley @ (coefficients * self.weights) @ self._across
        return matrix_product(self._down, waves)

    def adjoint(self, coils: Array) -> Array:
        waves = matrix_product(self._down.T, coils) @ self._across_h
        return hermitian(self._to_hartley) @ waves * self.weights


class Projection:
    """P F: from coil images to samples. Whole lines stay in image space along the readout.

    `coil_voxels` is the size of the whole job, which decides whether a kernel pays.
    """

    def __init__(
        self, grid: Grid, lines: Array, mask: Array | None, dtype: np.dtype, coil_voxels: int = 0
    ) -> None:
        self._compiled = None
        is_simple = mask is None and dtype == np.complex64
        if is_simple and LineProjection.suits(grid.rows, grid.image_columns, coil_voxels):
            held = np.isin(np.arange(grid.rows), lines)
            self._compiled = LineProjection(held, grid.image_columns)
        # A plain FFT leaves the lines at other places, and with a phase for the centring.
        self._rows, self._places = grid.rows, (lines - grid.rows // 2) % grid.rows
        turns = self._places * (grid.rows // 2) % grid.rows / grid.rows
        self._phases = np.exp(2j * np.pi * turns).astype(dtype)[:, np.newaxis]
        self._mask = mask
        self.count = len(lines) * grid.image_columns if mask is None else int(mask.sum())
        self.density = (
            self.count / grid.rows / (grid.image_columns if mask is None else grid.columns)
        )
        if mask is not None:
            inside = central_indices(grid.image_columns, grid.columns)
            self._across = fourier_matrix(grid.columns)[inside][:, grid.sample_indices].astype(
                dtype
            )
            self._across_h = hermitian(self._across).copy()

    def forward(self, images: Array) -> Array:
        lines = plain_fft(images, [-2])[..., self._places, :] * self._phases
        return lines if self._mask is None else lines @ self._across * self._mask

    def adjoint(self, samples: Array) -> Array:
        if self._mask is not None:
            samples = (samples * self._mask) @ self._across_h
        lines = samples * self._phases.conj()
        kspace = np.zeros((*lines.shape[:-2], self._rows, lines.shape[-1]), lines.dtype)
        kspace[..., self._places, :] = lines
        return plain_fft(kspace, [-2], inverse=True, overwrite=True)

    def normal(self, images: Array) -> Array:
        return self._compiled(images) if self._compiled else self.adjoint(self.forward(images))


@dataclass(frozen=True)
class Problem:
    """y_i = P_i F (c ρ_i): data sets that share their coils, each with an image of its own.

    The unknowns are one flat vector: the images, then the coefficients of the coils.
    """

    basis: SobolevBasis
    projections: Sequence[Projection]

    def join(self, images: Array, coefficients: Array) -> Array:
        return np.concatenate([images.ravel(), coefficients.ravel()])

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        rows, columns = self.basis.image_shape
        end = len(self.projections) * rows * columns
        coefficients = unknowns[end:].reshape(-1, *self.basis.weights.shape)
        return unknowns[:end].reshape(-1, rows, columns), coefficients


class Derivative:
    """DG(x). As G is bilinear, DG(x) z = DG(z) x, and DG(x) x = 2 G(x)."""

    def __init__(self, problem: Problem, unknowns: Array) -> None:
        self.problem, self.unknowns = problem, unknowns
        self.images, coefficients = problem.split(unknowns)
        self.coils = problem.basis.coils(coefficients)
        self._conjugates = self.images.conj(), self.coils.conj()

    def residuals(self, data: Sequence[Array]) -> list[Array]:
        sets = zip(data, self.problem.projections, self.images, strict=True)
        return [each - projection.forward(self.coils * image) for each, projection, image in sets]

    def forward(self, change: Array) -> list[Array]:
        changes, coefficients = self.problem.split(change)
        coils = self.problem.basis.coils(coefficients)
        sets = zip(self.problem.projections, self.images, changes, strict=True)
        return [each.forward(coils * image + self.coils * moved) for each, image, moved in sets]

    def adjoint(self, data: Sequence[Array]) -> Array:
        images, coils = self._conjugates
        back = [p.adjoint(each) for p, each in zip(self.problem.projections, data, strict=True)]
        of_images = np.stack([(coils * each).sum(axis=0) for each in back])
        of_coils = back[0] * images[0]
        for each, image in zip(back[1:], images[1:], strict=True):
            of_coils += each * image
        return self.problem.join(of_images, self.problem.basis.adjoint(of_coils))

    def normal(self, change: Array) -> Array:
        """`adjoint` after `forward`, a few coils at a time."""
        basis, (changes, coefficients) = self.problem.basis, self.problem.split(change)
        step, of_coils = max(1, _WORKING_ENTRIES // changes[0].size), np.empty_like(coefficients)

        def of_group(first: int) -> Array:
            group = slice(first, first + step)
            moved, of_images, backs = basis.coils(coefficients[group]), np.empty_like(changes), []
            for index, projection in enumerate(self.problem.projections):
                coil_images = moved * self.images[index]
                coil_images += self.coils[group] * changes[index]
                back = projection.normal(coil_images)
                np.multiply(back, self._conjugates[1][group], out=coil_images)
                coil_images.sum(axis=0, out=of_images[index])
                back *= self._conjugates[0][index]
                backs.append(back)
            of_coils[group] = basis.adjoint(sum(backs[1:], backs[0]))
            return of_images

        parts = parallel_map(of_group, range(0, len(coefficients), step))
        return self.problem.join(sum(parts[1:], parts[0]), of_coils)

    def diagonal(self) -> Array:
        """Roughly the diagonal of DGᴴ DG."""
        densities = np.array([each.density for each in self.problem.projections])
        of_images = densities[:, None, None] * (np.abs(self.coils) ** 2).sum(axis=0)
        power = densities @ (np.abs(self.images) ** 2).mean(axis=(1, 2))
        of_coils = np.tile(power * self.problem.basis.weights**2, (len(self.coils), 1, 1))
        return self.problem.join(of_images, of_coils).astype(self.unknowns.real.dtype)

    def solve(
        self, right_side: Array, alpha: float, tolerance: float, most_iterations: int
    ) -> tuple[Array, bool]:
        """(DGᴴ DG + α)⁻¹ by conjugate gradients, and whether they reached the tolerance."""
        inverse_diagonal = 1 / (self.diagonal() + alpha)
        return solve_positive(
            lambda z: self.normal(z) + alpha * z,
            right_side,
            tolerance,
            most_iterations,
            lambda z: inverse_diagonal * z,
        )

    def descent(self, data: Sequence[Array], alpha: float, prior: Array | float = 0.0) -> Array:
        """The right side of the step that minimises ‖DG dx − (y − G x)‖² + α‖x + dx − x₀‖²."""
        return self.adjoint(self.residuals(data)) - alpha * (self.unknowns - prior)
