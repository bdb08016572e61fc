"""SENSE for any Cartesian mask, with an ℓ2 penalty (Pruessmann and others, 2001)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array, complex_normal, divide_or_zero, multiply_axis
from ammust.operators.unfolding import check_tikhonov, ridge
from ammust.operators.whitening import CoilMixing
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder
from recon.method import Model, setting
from recon.methods.requirements import WithSensitivities
from recon.methods.scaled_noise import scaled_weighting
from recon.methods.sense import Sense, SenseModel
from recon.sampling import Pattern
from recon.scan import Scan

# Noise-free data would otherwise leave the system singular where the mask has wide gaps.
_SMALLEST_DEFAULT = 1e-5


@dataclass(frozen=True, kw_only=True, eq=False)
class IterativeSense(WithSensitivities):
    """Minimises ‖Ψ^(−1/2)(E v − f)‖² + λ‖v‖².

    Whole lines are solved directly, which gives the converged solution and an exact audit. Masks
    in two directions are solved by preconditioned conjugate gradients.
    """

    name: ClassVar[str] = "iterative-sense"
    tikhonov: float | None = setting(
        None, "λ as a share of the mean diagonal of EᴴΨ⁻¹E; by default from the noise level"
    )
    max_iterations: int = setting(1000, "the most conjugate-gradient steps for one frame")

    def __post_init__(self) -> None:
        check_tikhonov(self.tikhonov or 0.0)
        if self.max_iterations < 1:
            raise InputError(f"max_iterations is {self.max_iterations}. Give 1 or more.")

    def check(self, scan: Scan) -> None:
        if scan.acceleration > scan.coils:
            raise InputError(
                f"{scan.name} is accelerated {scan.acceleration}-fold, more than its {scan.coils} "
                f"coils can unfold by {self.name}. Check --axes, or use --method sparse-sense."
            )
        super().check(scan)

    def fit(self, scan: Scan) -> "IterativeSenseModel":
        self.check(scan)
        return IterativeSenseModel(self, scan, estimate_noise(scan, self.noise))


class IterativeSenseModel(Model):
    method: IterativeSense

    def __init__(self, method: IterativeSense, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self.tikhonov = self._default_tikhonov() if method.tikhonov is None else method.tikhonov
        is_direct = all(pattern.mask is None for pattern in set(scan.patterns))
        self.fitted = {
            "tikhonov": self.tikhonov,
            "solver": "direct" if is_direct else "conjugate gradients",
        }
        self.assume("The sensitivities are fixed during the run, so they add no noise.")
        self._direct: SenseModel | None = None
        self._chains: dict[Pattern, Operator] = {}
        self._solvers: dict[Pattern, am.WeightedLeastSquares] = {}
        first = scan.patterns[0]
        chain = self.linearise(first)
        if not is_direct:
            # Noise converges last, and the audit solves for it without going through this model.
            probe = complex_normal(np.random.default_rng(0), (1, *chain.input_space.shape))
            self.apply(first, probe.astype(np.complex64))

    def _default_tikhonov(self) -> float:
        """Wiener's weight: the noise over the mean power of the image, where the maps reach."""
        scan, pattern = self.scan, self.scan.patterns[0]
        whitener, _ = scaled_weighting(scan, self.noise).whitener()
        power = np.abs(multiply_axis(whitener, scan.frame(0), 1)) ** 2
        share = pattern.sample_count(scan.grid.samples) / (scan.grid.rows * scan.grid.columns)
        # Most of the energy is at the centre, so the density there says how much a frame misses.
        held = self._held(pattern)
        middle = tuple(slice(max(size // 2 - 6, 0), size // 2 + 6) for size in held.shape)
        energy = power.sum() / max(held[middle].mean(), share)
        voxels = np.count_nonzero(self.sensitivities.any(axis=1))
        return max(float(voxels / (energy * share)), _SMALLEST_DEFAULT)

    def _held(self, pattern: Pattern) -> Array:
        """Which samples of the whole grid a frame holds."""
        grid = self.scan.grid
        held = np.zeros((grid.rows, grid.columns), bool)
        acquired = True if pattern.mask is None else pattern.mask
        held[np.ix_(pattern.indices, grid.sample_indices)] = acquired
        return held

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if pattern not in self._chains:
            build = self._direct_chain if pattern.mask is None else self._iterative_chain
            self._chains[pattern] = build(pattern)
        return self._chains[pattern]

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        images = super().apply(pattern, frames)
        if pattern in self._solvers and self._solvers[pattern].shortfall:
            self.warn(
                f"Conjugate gradients did not converge in {self.method.max_iterations} steps, so "
                "the images and their audit are approximate. Raise max_iterations or tikhonov."
            )
        return images

    def _direct_chain(self, pattern: Pattern) -> Operator:
        if self._direct is None:
            method = Sense(sensitivities=self.sensitivities, tikhonov=self.tikhonov)
            self._direct = SenseModel(method, self.scan, self.noise)
        chain = self._direct.linearise(pattern)
        for text in self._direct.assumptions:
            self.assume(text)
        return chain

    def _iterative_chain(self, pattern: Pattern) -> Operator:
        scan, grid = self.scan, self.scan.grid
        whitener, _ = self.noise.weighting.whitener()
        whitener = (
            whitener / np.linalg.norm(multiply_axis(whitener, self.sensitivities, 1), axis=1).max()
        )
        maps = multiply_axis(whitener, self.sensitivities, 1)
        # What partial Fourier and an asymmetric echo leave out is taken as zero, as in SENSE.
        known = np.ones((grid.rows, grid.columns), bool)
        known[np.ix_(pattern.unaccelerated(grid.rows).indices, grid.sample_indices)] = False
        held = self._held(pattern)
        known |= held

        encoding = ChainBuilder(scan.image_space.resized("y", grid.rows))
        encoding.append(am.SensitivityEncoding(maps))
        if grid.columns > grid.image_columns:
            encoding.add(am.ZeroFill, "x", grid.columns)
        encoding.add(am.Fourier)
        encoding.add(am.Diagonal, known)
        share = pattern.sample_count(grid.samples) / held.size
        penalty = ridge(self.tikhonov, (np.abs(maps) ** 2).sum(axis=1) * share)
        self._solvers[pattern] = am.WeightedLeastSquares(
            encoding.build(),
            None,
            penalty,
            _preconditioner(maps, known, penalty),
            self.method.max_iterations,
            strict=False,
        )
        chain = ChainBuilder(scan.frame_space(pattern))
        chain.add(am.Diagonal, pattern.mask)
        chain.add(CoilMixing, whitener)
        chain.zero_fill("kx", grid.columns, grid.sample_indices)
        chain.zero_fill("ky", grid.rows, pattern.indices)
        chain.append(self._solvers[pattern])
        chain.crop("y", grid.image_rows)
        return chain.build()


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
    weights = 1 / (density.clip(0) + max(penalty, _SMALLEST_DEFAULT))
    return into_kspace.T @ am.Diagonal(half.space, weights) @ into_kspace
