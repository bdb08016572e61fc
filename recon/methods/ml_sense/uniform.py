"""Algorithm I: the same map noise in every coil and voxel of an alias set.

The minimum of ‖μ − Ψη‖²/b + L log b, with b = 1 + β²‖η‖², is a ridge solution. Its λ is the root
above −min(d) of

    g(λ) = λ − K + β²‖μ‖² − β² Σ |c|² [1/(d + λ) + K/(d + λ)²],    K = β²L,

which rises there, so the root is unique. The paper's objective has K = 0: total least squares.
"""

import numpy as np

from ammust.arrays import Array
from ammust.kernels import LANES
from recon.kernels import pays
from recon.methods.ml_sense.alias_sets import Spectra, power

_MOST_STEPS = 60
_SMALLEST_SHIFT = 1e-12
# The kernel iterates this many sets together.
_CHUNK = 16 * LANES
# A set takes a few steps where the iterative methods take dozens, so a kernel pays later.
_RELATIVE_WORK = 1 / 50


class UniformSolver:
    """For one slice. `variance` is β², for each set.

    `coil_voxels` is the size of the whole job, which decides whether a kernel pays.
    """

    def __init__(
        self, matrices: Array, variance: Array, log_determinant: bool, coil_voxels: int = 0
    ) -> None:
        channels, folds, sets = matrices.shape
        self._spectra, self._variance = Spectra(matrices), variance
        self._lowest = self._spectra.values.min(axis=0)
        self._gaps = self._spectra.values - self._lowest
        self._largest_ridge = variance * channels * log_determinant
        # The root for a residual of the expected size.
        self._start = self._lowest + self._largest_ridge * folds / channels
        self._chunks = None
        if sets >= _CHUNK and pays(coil_voxels * _RELATIVE_WORK):
            each = np.broadcast_arrays(variance, self._lowest, self._largest_ridge, self._start)
            terms = np.concatenate([each, self._gaps])
            firsts = np.arange(0, sets, _CHUNK).clip(max=sets - _CHUNK)
            self._chunks = np.array([terms[:, at : at + _CHUNK] for at in firsts], np.float32)

    def solve(self, data: Array) -> tuple[Array, int]:
        """η (frame, fold, set) from μ (frame, channel, set), and how many sets did not converge."""
        if self._chunks is not None and data.dtype == np.complex64:
            return self._solve_compiled(data)
        variance, lowest, gaps, ridge, start = (
            each.astype(data.real.dtype)
            for each in (self._variance, self._lowest, self._gaps, self._largest_ridge, self._start)
        )
        coefficients = self._spectra.coefficients(data)
        energy = variance * power(data).sum(axis=1)
        # Dividing g by 1 + β²‖μ‖² keeps single precision in range at any signal level.
        slope = 1 / (1 + energy)
        weights = power(coefficients).swapaxes(0, 1) * (variance * slope)
        offset = (energy - ridge - lowest) * slope
        shift, failures = _root(start, slope, offset, ridge, weights, gaps[:, None])
        coefficients *= 1 / (gaps + shift[:, None])
        return self._spectra.combine(coefficients), failures

    def _solve_compiled(self, data: Array) -> tuple[Array, int]:
        from recon.kernels.uniform_sets import solve

        matrices = self._spectra.analysis[data.dtype], self._spectra.synthesis[data.dtype]
        # The kernel checks no bounds.
        assert data.shape[1:] == matrices[0].shape[::2]
        data, result = (
            np.ascontiguousarray(data),
            np.empty((len(data), *self._gaps.shape), data.dtype),
        )
        return result, solve(data, result, *matrices, self._chunks, _MOST_STEPS, _SMALLEST_SHIFT)


def _root(start: Array, *terms: Array) -> tuple[Array, int]:
    """t = λ + min(d). After two steps, only the sets that still move are carried on."""
    shift, moving = _step(_step(start, *terms)[0], *terms)
    frames, sets = np.nonzero(moving)
    held = [np.broadcast_to(t, (*t.shape[:-2], *shift.shape))[..., frames, sets] for t in terms]
    for _ in range(_MOST_STEPS):
        if not len(sets):
            break
        shift[frames, sets], moving = _step(shift[frames, sets], *held)
        frames, sets = frames[moving], sets[moving]
        held = [each[..., moving] for each in held]
    return shift, len(sets)


def _step(
    shift: Array, slope: Array, offset: Array, ridge: Array, weights: Array, gaps: Array
) -> tuple[Array, Array]:
    """Newton's step with the poles modelled as α − γ/t, so that it cannot cross them."""
    inverse = 1 / (gaps + shift)
    first = weights * inverse
    second = first * (ridge * inverse)
    first += second
    poles = first.sum(axis=0)
    first += second
    first *= inverse
    fall = first.sum(axis=0) * shift
    alpha, gamma = offset - poles + fall, fall * shift
    # The positive root of slope t² + α t − γ, in the form that does not cancel.
    half = (np.abs(alpha) + np.sqrt(alpha**2 + 4 * slope * gamma)) / 2
    rounding = np.finfo(shift.dtype)
    new = np.where(alpha > 0, gamma / (half + rounding.tiny), half / slope)
    new = np.maximum(new, _SMALLEST_SHIFT)
    # Convergence is quadratic, so a step of √ε leaves an error of ε.
    moving = np.abs(new - shift) > np.sqrt(rounding.eps) * new
    return new, moving & (np.abs(slope * shift + offset - poles) > 8 * rounding.eps * poles)
