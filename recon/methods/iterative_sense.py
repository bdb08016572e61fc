"""SENSE for any Cartesian mask, with an ℓ2 penalty (Pruessmann and others, 2001)."""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from ammust import InputError, Operator
from ammust.arrays import Array, complex_normal, multiply_axis
from ammust.operators.unfolding import check_tikhonov
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.method import Model, setting
from recon.methods.masked_sense import fell_short, held_samples, masked_chain
from recon.methods.requirements import WithSensitivities
from recon.methods.scaled_noise import scaled_weighting
from recon.methods.sense import Sense, SenseModel

# Noise-free data would otherwise leave the system singular where the mask has wide gaps.
_SMALLEST_DEFAULT = 1e-5
_LARGEST_TRIED = 0.2
_WEIGHT_RATIO = 2.0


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
                f"coils can unfold by {self.name}. Check `axes`, or use `method=sparse-sense`."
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
        first = scan.patterns[0]
        chain = self.linearise(first)
        if not is_direct:
            # Noise converges last, and the audit solves for it without going through this model.
            probe = complex_normal(np.random.default_rng(0), (1, *chain.input_space.shape))
            self.apply(first, probe.astype(np.complex64))

    def _default_tikhonov(self) -> float:
        """Wiener's weight, or a larger one where wide gaps make the image depend on it.

        Such gaps amplify the error of the maps as well as the noise. The weight is lowered for as
        long as each step changes the image less than the one before (quasi-optimality).
        """
        scan, pattern, least = self.scan, self.scan.patterns[0], self._wiener_weight()
        if pattern.is_regular:
            return least
        index = int(np.argmax(np.linalg.norm(scan.first_frame().reshape(scan.slices, -1), axis=1)))
        maps, frame = (each[index : index + 1] for each in (self.sensitivities, scan.first_frame()))
        count = int(np.log(_LARGEST_TRIED / least) / np.log(_WEIGHT_RATIO))
        weights = least * _WEIGHT_RATIO ** np.arange(count, -1, -1)
        images = (self._solver(pattern, maps, weight).apply(frame) for weight in weights)
        changes = (np.linalg.norm(after - before) for before, after in pairwise(images))
        for step, (before, after) in enumerate(pairwise(changes), 1):
            if after > before:
                return float(weights[step])
        return least

    def _wiener_weight(self) -> float:
        """The noise over the mean power of the image, where the maps reach."""
        scan, pattern = self.scan, self.scan.patterns[0]
        whitener, _ = scaled_weighting(scan, self.noise).whitener()
        power = np.abs(multiply_axis(whitener, scan.first_frame(), 1)) ** 2
        share = pattern.sample_count(scan.grid.samples) / (scan.grid.rows * scan.grid.columns)
        # Most of the energy is at the centre, so the density there says how much a frame misses.
        held = held_samples(scan.grid, pattern)
        middle = tuple(slice(max(size // 2 - 6, 0), size // 2 + 6) for size in held.shape)
        energy = power.sum() / max(held[middle].mean(), share)
        voxels = np.count_nonzero(self.sensitivities.any(axis=1))
        return max(float(voxels / (energy * share)), _SMALLEST_DEFAULT)

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if pattern not in self._chains:
            build = self._direct_chain if pattern.mask is None else self._iterative_chain
            self._chains[pattern] = build(pattern)
        return self._chains[pattern]

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        images = super().apply(pattern, frames)
        if fell_short(self.linearise(pattern)):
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
        return self._solver(pattern, self.sensitivities, self.tikhonov)

    def _solver(self, pattern: Pattern, maps: Array, tikhonov: float) -> Operator:
        noise, most = self.noise.weighting, self.method.max_iterations
        return masked_chain(self.scan.grid, pattern, maps, noise, tikhonov, most)
