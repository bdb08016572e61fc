"""Iterative SENSE for any trajectory (Pruessmann and others, 2001)."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, divide_or_zero, hermitian, in_precision_of, multiply_axis
from ammust.covariances.coil import CoilCovariance, as_coil_covariance
from ammust.errors import InputError
from ammust.operator import Operator
from ammust.operators.encoding import SensitivityEncoding, checked_sensitivities
from ammust.operators.fourier import plain_fft
from ammust.operators.least_squares import conjugate_gradients
from ammust.operators.non_uniform import FINEST_TOLERANCE, NonUniformFourier, sum_of_waves
from ammust.operators.unfolding import check_tikhonov, ridge
from ammust.threads import parallel_map

_FINEST_SINGLE = 1e-6
_PLANE = (-2, -1)


class NonCartesianSense(Operator):
    """From samples along a trajectory to the image: v = (EᴴΨ⁻¹E + λI)⁻¹ EᴴΨ⁻¹ f.

    E is the sensitivities and then `NonUniformFourier`; `encoding` holds it. Conjugate gradients
    run until they converge, so the operator is linear. Of a non-circular `noise`, the circular
    part is used.

    Parameters
    ----------
    sensitivities : array_like, shape (coil, y, x) or (slice, coil, y, x)
        The coils' complex sensitivity maps.
    trajectory : array_like, shape (sample, 2) or (shot, sample, 2)
        (ky, kx) in cycles per field of view, from −N/2 to N/2.
    noise : CoilCovariance or array_like of shape (coil, coil), optional
        Ψ, the coil noise that weights the fit; white by default.
    tikhonov : float
        λ, as a share of the mean diagonal of EᴴΨ⁻¹E. A trajectory that leaves out the corners of
        k-space needs one above 0.
    tolerance : float
        The relative residual at which a solve has converged.
    max_iterations : int
        A solve that takes more steps raises `InputError`.
    """

    def __init__(
        self,
        sensitivities: ArrayLike,
        trajectory: ArrayLike,
        noise: CoilCovariance | ArrayLike | None = None,
        tikhonov: float = 0.01,
        tolerance: float = 1e-6,
        max_iterations: int = 2000,
    ) -> None:
        self.sensitivities, coil_images = checked_sensitivities(sensitivities)
        if np.shape(trajectory)[-1:] == (3,):
            raise InputError("NonCartesianSense solves slices. Give the trajectory as (ky, kx).")
        self._transform = NonUniformFourier(coil_images, trajectory, tolerance)
        super().__init__(self._transform.output_space, coil_images.without("coil"))
        check_tikhonov(tikhonov)
        self.trajectory = self._transform.trajectory
        self.noise = as_coil_covariance(noise, coil_images["coil"]).circular()
        self.tikhonov = tikhonov
        self.tolerance = tolerance
        self.max_iterations = max_iterations

    @property
    def encoding(self) -> Operator:
        """E, from the image to the samples."""
        return self._transform @ SensitivityEncoding(self.sensitivities)

    @cached_property
    def _white_maps(self) -> Array:
        return multiply_axis(self.noise.whitener()[0], self.sensitivities, -3)

    @cached_property
    def _weights(self) -> Array:
        """Ψ⁻¹ S."""
        return multiply_axis(hermitian(self.noise.whitener()[0]), self._white_maps, -3)

    @cached_property
    def _systems(self) -> list["NormalEquations"]:
        """One for each slice."""
        rows, columns = self.output_space.shape[-2:]
        angles = self._transform._angles
        ones = np.ones((1, angles.shape[1]), complex)
        spread = sum_of_waves(ones, angles, (2 * rows, 2 * columns), FINEST_TOLERANCE)[0]
        spread = np.fft.ifftshift(spread) / (rows * columns)
        slices = self._white_maps.reshape(-1, *self._white_maps.shape[-3:])
        return [NormalEquations(maps, spread, self.tikhonov) for maps in slices]

    def _solve(self, right_sides: Array) -> Array:
        planes = right_sides.reshape(-1, 1, *right_sides.shape[-2:])
        is_single = right_sides.dtype == np.complex64
        tolerance = max(self.tolerance, _FINEST_SINGLE) if is_single else self.tolerance
        systems = self._systems

        def solve(at: int) -> Array:
            system = systems[at % len(systems)]
            visible = planes[at] * system.is_seen
            solution, residual = conjugate_gradients(
                system.multiply, system.precondition, visible, tolerance, self.max_iterations
            )
            if residual:
                raise InputError(
                    f"Non-Cartesian SENSE did not converge in {self.max_iterations} iterations: "
                    "the samples leave part of the image open. Raise `tikhonov`."
                )
            return solution

        return np.concatenate(parallel_map(solve, range(len(planes)))).reshape(right_sides.shape)

    def _apply(self, data: Array) -> Array:
        coil_images = self._transform._apply_transpose(data)
        return self._solve((in_precision_of(data, self._weights).conj() * coil_images).sum(-3))

    def _apply_transpose(self, data: Array) -> Array:
        solved = self._solve(data)[..., np.newaxis, :, :]
        return self._transform._apply(in_precision_of(data, self._weights) * solved)


class NormalEquations:
    """EᴴE + λI of one slice, for whitened maps.

    Between the maps it is a convolution with the trajectory's point spread, given for all offsets
    on a grid of twice the size. So an iteration takes plain FFTs alone.
    """

    def __init__(self, maps: Array, spread: Array, tikhonov: float) -> None:
        self.diagonal = (np.abs(maps) ** 2).sum(axis=0) * spread[0, 0].real
        self.is_seen = self.diagonal > 0
        self.ridge = float(ridge(tikhonov, self.diagonal))
        self._maps = maps
        self._spread = spread
        self._constants: dict[np.dtype, tuple[Array, ...]] = {}

    def _in_precision_of(self, data: Array) -> tuple[Array, ...]:
        if data.dtype not in self._constants:
            gains = np.fft.fft2(self._spread).real
            constants = (self._maps, self._maps.conj(), gains, *self._preconditioner())
            self._constants[data.dtype] = tuple(in_precision_of(data, each) for each in constants)
        return self._constants[data.dtype]

    def _preconditioner(self) -> tuple[Array, Array]:
        """A scale for each voxel, and the inverse spectrum of the circulant matrix that is
        nearest to the scaled equations. It evens out the density of the samples."""
        scales = divide_or_zero(self.is_seen, np.sqrt(self.diagonal + self.ridge))
        rows, columns = scales.shape
        spectra = np.fft.fft2(self._maps * scales, self._spread.shape)
        overlaps = np.fft.ifft2((np.abs(spectra) ** 2).sum(axis=0)).conj()
        wrapped = (overlaps * self._spread).reshape(2, rows, 2, columns).sum(axis=(0, 2))
        spectrum = np.fft.fft2(wrapped).real + self.ridge * (scales**2).sum()
        return scales, divide_or_zero(spectrum.max(), spectrum.clip(1e-6 * spectrum.max()))

    def multiply(self, images: Array) -> Array:
        return self.normal(images) + self.ridge * images

    def normal(self, images: Array) -> Array:
        """EᴴE alone, on (batch, y, x)."""
        maps, conjugates, gains, _, _ = self._in_precision_of(images)
        rows, columns = images.shape[-2:]
        result = np.zeros_like(images)
        padded = np.empty((len(images), *gains.shape), images.dtype)
        # Half of the padded rows are zero on the way in and unused on the way out.
        upper = padded[:, :rows]
        for coil, conjugate in zip(maps, conjugates, strict=True):
            padded[...] = 0
            np.multiply(images, coil, out=upper[..., :columns])
            plain_fft(upper, [-1], overwrite=True)
            plain_fft(padded, [-2], overwrite=True)
            padded *= gains
            plain_fft(padded, [-2], inverse=True, overwrite=True)
            plain_fft(upper, [-1], inverse=True, overwrite=True)
            result += conjugate * upper[..., :columns]
        return result

    def precondition(self, images: Array) -> Array:
        *_, scales, inverse = self._in_precision_of(images)
        spectra = plain_fft(images * scales, _PLANE, overwrite=True) * inverse
        return plain_fft(spectra, _PLANE, inverse=True, overwrite=True) * scales
