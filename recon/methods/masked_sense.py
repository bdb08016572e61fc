"""The chain that solves SENSE for any mask by preconditioned conjugate gradients."""

import numpy as np

import ammust as am
from ammust import Operator
from ammust.arrays import Array, divide_or_zero, multiply_axis
from ammust.lazy import fft
from ammust.operators.unfolding import ridge
from ammust.operators.whitening import CoilMixing
from recon.chains import ChainBuilder
from recon.data.sampling import Grid, Pattern

_SMALLEST_DENSITY = 1e-5


def held_samples(grid: Grid, pattern: Pattern) -> Array:
    """Which samples of the whole grid a frame holds."""
    held = np.zeros((grid.rows, grid.columns), bool)
    acquired = True if pattern.mask is None else pattern.mask
    held[np.ix_(pattern.indices, grid.sample_indices)] = acquired
    return held


def masked_chain(
    grid: Grid,
    pattern: Pattern,
    sensitivities: Array,
    noise: am.CoilCovariance,
    tikhonov: float,
    max_iterations: int,
) -> Operator:
    """From a frame to its image, for as many slices as `sensitivities` has."""
    whitener, _ = noise.whitener()
    maps = multiply_axis(whitener, sensitivities, 1)
    gain = np.linalg.norm(maps, axis=1).max() or 1.0
    whitener, maps = whitener / gain, maps / gain
    # What partial Fourier and an asymmetric echo leave out is taken as zero, as in SENSE.
    known = np.ones((grid.rows, grid.columns), bool)
    known[np.ix_(pattern.unaccelerated(grid.rows).indices, grid.sample_indices)] = False
    held = held_samples(grid, pattern)
    known |= held

    encoding = ChainBuilder(am.Space(slice=len(maps), y=grid.rows, x=grid.image_columns))
    encoding.append(am.SensitivityEncoding(maps))
    if grid.columns > grid.image_columns:
        encoding.add(am.ZeroFill, "x", grid.columns)
    encoding.add(am.Fourier)
    encoding.add(am.Diagonal, known)
    penalty = ridge(tikhonov, (np.abs(maps) ** 2).sum(axis=1) * held.mean())
    preconditioner = _preconditioner(maps, known, penalty)

    chain = ChainBuilder(
        encoding.space.resized("ky", len(pattern.lines)).resized("kx", grid.samples)
    )
    if pattern.mask is not None:
        chain.add(am.Diagonal, pattern.mask)
    chain.add(CoilMixing, whitener)
    chain.zero_fill("kx", grid.columns, grid.sample_indices)
    chain.zero_fill("ky", grid.rows, pattern.indices)
    chain.append(
        am.WeightedLeastSquares(
            encoding.build(), None, penalty, preconditioner, max_iterations, strict=False
        )
    )
    chain.crop("y", grid.image_rows)
    return chain.build()


def fell_short(chain: Operator) -> bool:
    """Whether any solve by this chain has stopped before it converged."""
    return any(isinstance(step, am.WeightedLeastSquares) and step.shortfall for step in chain.steps)


def _preconditioner(maps: Array, known: Array, penalty: float) -> Operator:
    """Evens out the coils' gain in the image, and the sampling density in k-space.

    The density is the mask blurred by the spectrum of the maps: the diagonal of F EᴴE Fᴴ.
    """
    gain = np.linalg.norm(maps, axis=1)
    inverse_gain = divide_or_zero(1.0, np.sqrt(gain**2 + penalty) * (gain > 0))
    spectrum = (np.abs(fft.fft2(maps * inverse_gain[:, None], known.shape)) ** 2).sum(axis=1)
    spectrum = divide_or_zero(spectrum, spectrum.sum(axis=(1, 2), keepdims=True))
    density = fft.ifft2(fft.fft2(known) * fft.fft2(spectrum).conj()).real
    half = ChainBuilder(am.Space(dict(zip(("slice", "y", "x"), gain.shape, strict=True))))
    half.add(am.Diagonal, inverse_gain)
    if known.shape[1] > gain.shape[2]:
        half.add(am.ZeroFill, "x", known.shape[1])
    half.add(am.Fourier)
    into_kspace = half.build()
    weights = 1 / (density.clip(0) + max(penalty, _SMALLEST_DENSITY))
    return into_kspace.T @ am.Diagonal(half.space, weights) @ into_kspace
