"""NLINV's settings, and its models for coils estimated once or for every frame."""

from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

import numpy as np

import ammust as am
from ammust import InputError, Operator
from ammust.arrays import Array, as_complex
from ammust.operators.sampling import central_indices
from recon.calibration.nlinv.estimation import BANDWIDTH, estimate_jointly
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.method import Method, Model, setting
from recon.methods.nlinv.fixed_coils import FixedCoils
from recon.methods.nlinv.frame_coils import FrameSolver
from recon.methods.nlinv.jacobian import NlinvJacobian

# Beyond this, α is below what single precision resolves.
_MOST_STEPS = 40


@dataclass(frozen=True, kw_only=True, eq=False)
class Nlinv(Method):
    """Image and smooth coils estimated together, from any Cartesian sampling."""

    name: ClassVar[str] = "nlinv"
    coils: str = setting("once", "estimate the coils once, or for every-frame")
    steps: int | None = setting(None, "Newton steps; by default the noise level decides")
    coil_bandwidth: float = setting(
        BANDWIDTH, "cycles per field of view at which the coils' Sobolev weight is a half"
    )

    def __post_init__(self) -> None:
        if self.coils not in ("once", "every-frame"):
            raise InputError(f"NLINV has no coils={self.coils}. Choose once or every-frame.")
        steps = self.steps
        if steps is not None and not (isinstance(steps, Integral) and 1 <= steps <= _MOST_STEPS):
            raise InputError(
                f"NLINV cannot take {steps} steps. Give a whole number from 1 to {_MOST_STEPS}, or "
                "leave it to the noise level."
            )
        if not 0 < self.coil_bandwidth < float("inf"):
            raise InputError(
                f"The coil_bandwidth is {self.coil_bandwidth}. Give a number above 0, such as "
                f"{BANDWIDTH}."
            )

    def check(self, scan: Scan) -> None:
        super().check(scan)
        if scan.coils == 1 and scan.reduction > 1:
            raise InputError(
                f"{scan.name} is undersampled and has one coil, which nlinv cannot unfold. Check "
                "`axes`, or use `method=sparse-sense` on variable-density lines."
            )

    def fit(self, scan: Scan) -> "NlinvModel":
        self.check(scan)
        kind = NlinvModel if self.coils == "once" else FrameCoilsModel
        return kind(self, scan, estimate_noise(scan, self.noise))


class NlinvModel(Model):
    """The run's coils are held fixed, so each frame is one linear, penalised unfolding."""

    method: Nlinv
    _coil_assumption = "The sensitivities are fixed during the run, so they add no noise."

    def __init__(self, method: Nlinv, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self.estimate = estimate_jointly(
            scan,
            noise.weighting,
            is_level_known=not noise.is_rough and noise.source != "white",
            steps=method.steps,
            bandwidth=method.coil_bandwidth,
        )
        self.sensitivities = self.estimate.sensitivities
        self._fixed = FixedCoils(scan, self.estimate, noise.weighting)
        self._chains: dict[Pattern, Operator] = {}
        self._record()

    def _record(self) -> None:
        slices, is_level_known = self.estimate.slices, self.estimate.is_level_known
        rule = "noise level" if is_level_known else "residual"
        if self.method.steps is not None:
            rule = "given steps"
        elif not is_level_known:
            self.assume("The noise level is not known well, so NLINV takes it from its residual.")
        elif any(each.variance > 1.01 for each in slices):
            rule = "residual, far above the noise level"
        self.fitted = {
            "steps": [each.steps for each in slices],
            "stopped_by": rule,
            "weight": self._fixed.weight,
            "scales": [each.scale for each in slices],
        }
        self.assume(self._coil_assumption)
        self.warnings += self.estimate.warnings
        if self.scan.reduction > self.noise.weighting.rank:
            self.warn(
                f"An acceleration of {self.scan.reduction:g} is more than "
                f"{self.noise.weighting.rank} independent channels can unfold. Expect aliasing."
            )

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        data, space = as_complex(frames), self.scan.frame_space(pattern)
        is_inverted = pattern in self._chains
        if is_inverted or data.dtype != np.complex64 or not self._fixed.is_solved_by_frame(pattern):
            return super().apply(pattern, data)
        batch = space.batch_shape(data)
        images = self._fixed.solve(pattern, data.reshape(-1, *space.shape))
        images *= self._fixed.root_sum_of_squares
        return self._cropped(images, batch)

    def _cropped(self, images: Array, batch: tuple[int, ...]) -> Array:
        kept = central_indices(self.scan.grid.image_rows, self.scan.grid.rows)
        return images[..., kept, :].reshape(*batch, *self.scan.image_space.shape)

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if pattern not in self._chains:
            chain = ChainBuilder(self.scan.frame_space(pattern))
            chain.append(self._fixed.unfolding(pattern))
            chain.add(am.Diagonal, self._fixed.root_sum_of_squares)
            chain.crop("y", self.scan.grid.image_rows)
            self._chains[pattern] = chain.build()
        return self._chains[pattern]


class FrameCoilsModel(NlinvModel):
    """Each frame refines the run's coils, with the run's scale and α."""

    is_linear = False
    _coil_assumption = "Each frame refines the run's sensitivities, which adds to its noise."

    def __init__(self, method: Nlinv, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self._solvers: dict[Pattern, FrameSolver] = {}

    def _solver(self, pattern: Pattern) -> FrameSolver:
        if pattern not in self._solvers:
            self._solvers[pattern] = FrameSolver(
                self._fixed, self.estimate, pattern, self.method.coil_bandwidth, self.warn
            )
        return self._solvers[pattern]

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        data, space = as_complex(frames), self.scan.frame_space(pattern)
        batch = space.batch_shape(data)
        images = self._solver(pattern).apply(data.reshape(-1, *space.shape))
        return self._cropped(images, batch)

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if frame is None:
            raise InputError("NLINV with coils for every frame is nonlinear. Give it a frame.")
        chain = ChainBuilder(self.scan.frame_space(pattern))
        chain.append(NlinvJacobian(self._solver(pattern), frame))
        chain.crop("y", self.scan.grid.image_rows)
        return chain.build()
