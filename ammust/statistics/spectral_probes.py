"""Variances of non-Cartesian SENSE from a few probes in the image.

With N = EᴴΨ⁻¹E, the covariance is Σ = f(N), where f(μ) = μ / (μ + λ)². For a probe v of random
phase, conj(v) Σ v has the mean diag Σ (Dalmaz and others, arXiv 2605.09590). So has

    Σ_ab W_ab conj(T_a(N) v) T_b(N) v,   wherever   Σ_ab W_ab T_a(μ) T_b(μ) = f(μ),

with T the Chebyshev polynomials. The smallest such W splits the probe into many narrow bands of
N's spectrum. Those are nearly independent, so one probe does the work of many.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from ammust.arrays import Array, divide_or_zero, matrix_product
from ammust.covariances.base import Covariance, WhiteCovariance
from ammust.covariances.coil import CoilCovariance
from ammust.errors import TooLargeError
from ammust.lazy import fft
from ammust.operator import Composition, Operator, Scaling
from ammust.operators.non_cartesian_sense import NonCartesianSense, NormalEquations
from ammust.operators.whitening import CoilMixing
from ammust.statistics.entries import Sampled
from ammust.threads import parallel_map

# The polynomial differs from f by at most this share of f at the mean eigenvalue.
_POLYNOMIAL_ERROR = 1e-3
_NODES = 2**14
# Half the degree would do. More terms give narrower bands, for a better return on each iteration.
_TERMS_PER_DEGREE = 0.7
_MOST_TERMS = 2000
_MOST_BYTES = 1e9
# The spectrum's end is found to a hundredth, and the polynomial must cover all of it.
_SPECTRUM_MARGIN = 1.05
# Probes come in rounds of this many. Their standard error needs two rounds.
_ROUND = 8
_SAME_NOISE = 1e-6


class Bands(NamedTuple):
    """f(μ) = Σ_i weights[i] (Σ_a mixing[i, a] T_a(2μ / top − 1))²."""

    top: float
    mixing: Array
    weights: Array


class SpectralProbes(Sampled):
    """As many probes as make the variances as good as `probes` replicas would."""

    def __init__(
        self, operator: Operator, noise: Covariance, probes: int, seed: int, at: int, scale: float
    ) -> None:
        """Step `at` is the solver. The noise that enters it is `scale` times what it assumes."""
        super().__init__(operator, noise, probes, seed)
        solver, *later = operator.steps[at:]
        assert isinstance(solver, NonCartesianSense)
        self._images = solver.output_space
        self._systems = solver._systems
        self._later = Composition(later or [Scaling(self._images, 1)])
        self._scale = scale
        self._bands = [_bands_of(system) for system in self._systems]

    @classmethod
    def of(cls, operator: Operator, noise: Covariance, probes: int, seed: int) -> Sampled | None:
        """None unless the chain has a regularised solver that is weighted by the true noise."""
        steps = operator.steps
        for at, step in enumerate(steps):
            if isinstance(step, NonCartesianSense) and step.tikhonov > 0:
                entering = coil_noise_after(steps[:at], noise, step.noise.coils)
                if entering is None:
                    return None
                scale = np.trace(entering).real / np.trace(step.noise.matrix).real
                difference = np.abs(entering - scale * step.noise.matrix).max()
                if difference > _SAME_NOISE * np.abs(entering).max():
                    return None
                try:
                    return cls(operator, noise, probes, seed, at, scale)
                except TooLargeError:
                    return None
        return None

    def diagonal(self) -> tuple[Array, Array, Array | None]:
        total = np.zeros(self.space.shape)
        squares = np.zeros(self.space.shape)
        pseudo = np.zeros(self.space.shape, complex)
        count = 0
        is_circular = _is_complex_linear(self._later)
        while True:
            numbers = range(count, count + _ROUND)
            for own, own_pseudo in parallel_map(lambda n: self._probe(n, is_circular), numbers):
                total += own
                squares += own**2
                pseudo += own_pseudo
            count += _ROUND
            spread = divide_or_zero(count * squares, total**2) - 1
            error = np.sqrt(spread.clip(0) / (count - 1))
            typical = (error**2).sum() / max(np.count_nonzero(total), 1)
            if count > _ROUND and (typical <= 1 / self.probes or count >= self.probes):
                return self._scale * total / count, self._scale * pseudo / count, error

    def _probe(self, number: int, is_circular: bool) -> tuple[Array, Array]:
        """One estimate of the variances and of the pseudo-variances."""
        rng = np.random.default_rng([self._seed, number])
        variance = np.zeros(self.space.shape)
        pseudo = np.zeros(self.space.shape, complex)
        # Turning the bands by 90° cancels the part of their pseudo-variance that has no mean.
        turns = (1,) if is_circular else (1, 1j)
        for index, (system, bands) in enumerate(zip(self._systems, self._bands, strict=True)):
            for weight, band in zip(bands.weights, _split(system, bands, rng), strict=True):
                images = np.zeros((len(self._systems), *band.shape), band.dtype)
                images[index] = band
                for turn in turns:
                    result = self._later.apply(turn * images.reshape(self._images.shape))
                    variance += weight / len(turns) * np.abs(result).astype(float) ** 2
                    if not is_circular:
                        pseudo += weight / len(turns) * result.astype(complex) ** 2
        return variance, pseudo


def coil_noise_after(steps: Sequence[Operator], noise: Covariance, coils: int) -> Array | None:
    """Ψ after some steps, if the noise is circular and the same at every sample there."""
    if isinstance(noise, WhiteCovariance):
        matrix = noise.variance * np.eye(steps[0].input_space.get("coil", 1) if steps else coils)
    elif isinstance(noise, CoilCovariance) and noise.is_circular:
        matrix = noise.matrix
    else:
        return None
    for step in steps:
        if isinstance(step, Scaling):
            matrix = matrix * np.abs(step.factor) ** 2
        elif isinstance(step, CoilMixing) and step.conjugate is None:
            matrix = step.linear @ matrix @ step.linear.conj().T
        else:
            return None
    return matrix


def _is_complex_linear(operator: Operator) -> bool:
    phases = np.random.default_rng(0).random(operator.input_space.shape)
    probe = np.exp(2j * np.pi * phases)
    plain, turned = operator.apply(np.stack([probe, 1j * probe]))
    return bool(np.linalg.norm(turned - 1j * plain) <= 1e-5 * np.linalg.norm(plain))


def _split(system: NormalEquations, bands: Bands, rng: np.random.Generator) -> Array:
    """The bands of a new probe, as (band, y, x)."""
    shape = system.is_seen.shape
    terms = np.empty((len(bands.weights), *shape), np.complex64)
    if not len(terms):
        return terms

    def shifted(image: Array) -> Array:
        """N with its spectrum moved to [−1, 1]."""
        return system.normal(image[np.newaxis])[0] * (2 / bands.top) - image

    terms[0] = np.exp(2j * np.pi * rng.random(shape)) * system.is_seen
    terms[1] = shifted(terms[0])
    for order in range(2, len(terms)):
        terms[order] = 2 * shifted(terms[order - 1]) - terms[order - 2]
    return matrix_product(bands.mixing, terms.reshape(len(terms), -1)).reshape(terms.shape)


def _bands_of(system: NormalEquations) -> Bands:
    if not system.is_seen.any():
        return Bands(1.0, np.zeros((0, 0)), np.zeros(0))

    def gain(eigenvalues: Array) -> Array:
        return eigenvalues / (eigenvalues + system.ridge) ** 2

    top = _SPECTRUM_MARGIN * _largest_eigenvalue(system)
    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    coefficients = fft.dct(gain(top * (nodes + 1) / 2)) / _NODES
    coefficients[0] /= 2
    remainders = np.abs(coefficients)[::-1].cumsum()[::-1]
    typical = gain(system.diagonal[system.is_seen].mean())
    degree = np.count_nonzero(remainders > _POLYNOMIAL_ERROR * typical)
    terms = max(2, int(np.ceil(_TERMS_PER_DEGREE * degree)) + 1)
    if terms > _MOST_TERMS or 16 * terms * system.is_seen.size > _MOST_BYTES:
        raise TooLargeError("The equations are too ill-conditioned for a polynomial.")
    weights, vectors = np.linalg.eigh(_smallest_form(coefficients, terms))
    return Bands(top, vectors.T.astype(np.float32), weights)


def _largest_eigenvalue(system: NormalEquations) -> float:
    shape, size = system.is_seen.shape, system.is_seen.size

    def multiply(vector: Array) -> Array:
        return system.normal(vector.reshape(1, *shape).astype(complex)).ravel()

    matrix = LinearOperator((size, size), multiply, dtype=complex)
    start = np.exp(2j * np.pi * np.random.default_rng(0).random(size))
    return float(eigsh(matrix, 1, v0=start, tol=1e-2, return_eigenvectors=False)[0])


def _smallest_form(coefficients: Array, terms: int) -> Array:
    """The W of least norm for a Chebyshev series, from T_a T_b = (T_(a+b) + T_|a−b|) / 2."""
    first, second = np.indices((terms, terms)).reshape(2, -1)
    orders = np.concatenate([first + second, np.abs(first - second)])
    places = np.tile(np.arange(terms**2), 2)
    products = sparse.csr_array((np.full(len(orders), 0.5), (orders, places)))
    multipliers = np.linalg.solve((products @ products.T).toarray(), coefficients[: 2 * terms - 1])
    return (products.T @ multipliers).reshape(terms, terms)
