"""ML-SENSE: unfolding that allows for noise in the sensitivity maps."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ammust import InputError, Operator
from ammust.arrays import Array, as_complex
from ammust.threads import parallel_map
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.calibration.sensitivities import FEWEST_CALIBRATION_LINES
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.method import Model, setting
from recon.methods.ml_sense.alias_sets import AliasSets, channel_whitener, power
from recon.methods.ml_sense.likelihood import Likelihood
from recon.methods.ml_sense.local import LocalSolver
from recon.methods.ml_sense.map_noise import MapNoise
from recon.methods.ml_sense.uniform import UniformSolver
from recon.methods.requirements import (
    WithSensitivities,
    require_enough_coils,
    require_regular_lines,
)

_OBJECTIVES = ("likelihood", "paper")
_BLOCK_BYTES = 1_500_000


@dataclass(frozen=True, kw_only=True, eq=False)
class MlSense(WithSensitivities):
    """Maximum-likelihood unfolding for noisy sensitivity maps (Raj, Wang and Zabih)."""

    name: ClassVar[str] = "ml-sense"
    algorithm: int = setting(1, "1 for uniform map noise, 2 for its local variance in each coil")
    objective: str = setting("likelihood", "likelihood, or paper to drop its log-determinant")
    map_noise: float | None = setting(
        None, "the maps' relative error, such as 0.02; by default from the calibration lines"
    )

    def __post_init__(self) -> None:
        if self.algorithm not in (1, 2):
            raise InputError(f"{self.name} has no algorithm {self.algorithm!r}. Choose 1 or 2.")
        if self.objective not in _OBJECTIVES:
            raise InputError(
                f"{self.name} has no objective {self.objective!r}. Choose likelihood or paper."
            )
        if self.map_noise is not None and not 0 <= self.map_noise <= 10:
            raise InputError(
                f"map_noise is a share of the maps' size between 0 and 10, not {self.map_noise}. "
                "Give 0.02 for an error of 2%, or leave it out."
            )

    def check(self, scan: Scan) -> None:
        require_regular_lines(self, scan)
        require_enough_coils(self, scan)
        super().check(scan)
        count = len(scan.available_calibration_lines)
        needs_lines = self.map_noise is None or self.algorithm == 2
        if needs_lines and count < min(FEWEST_CALIBRATION_LINES, scan.grid.rows):
            raise InputError(
                f"{self.name} estimates the map noise from at least {FEWEST_CALIBRATION_LINES} "
                f"calibration lines, and {scan.name} has {count}. Set map_noise with algorithm 1, "
                "or use `method=sense`."
            )

    def fit(self, scan: Scan) -> "MlSenseModel":
        self.check(scan)
        return MlSenseModel(self, scan, estimate_noise(scan, self.noise))


class _Unfolding:
    """The alias sets of one pattern, with a solver for each slice."""

    def __init__(self, method: MlSense, sets: AliasSets, map_variance: Array, frames: int) -> None:
        self.sets, self._variance = sets, sets.entry_variance(map_variance)
        self._is_full = method.objective == "likelihood"
        size = frames * sets.matrices.size
        self._solvers = [
            UniformSolver(matrices, variance.max(axis=(0, 1)), self._is_full, size)
            if method.algorithm == 1
            else LocalSolver(matrices, variance, self._is_full)
            for matrices, variance in zip(sets.matrices, self._variance, strict=True)
        ]

    def solve(self, data: Array) -> tuple[Array, int]:
        solved = [solver.solve(data[:, index]) for index, solver in enumerate(self._solvers)]
        return np.stack([each[0] for each in solved], 1), sum(each[1] for each in solved)

    def likelihoods(self, data: Array) -> list[Likelihood]:
        slices = zip(self.sets.matrices, self._variance, data, strict=True)
        return [Likelihood(each, variance, own, self._is_full) for each, variance, own in slices]


class MlSenseModel(Model):
    method: MlSense
    is_linear = False

    def __init__(self, method: MlSense, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        if scan.acceleration > (rank := noise.weighting.rank):
            raise InputError(
                f"{scan.name} has only {rank} independent channels, too few for an acceleration of "
                f"{scan.acceleration}. Check the noise and the coils, or lower the acceleration."
            )
        whitener = channel_whitener(noise.weighting)
        estimator = MapNoise(scan, self.sensitivities, method.sensitivities, whitener)
        self.map_variance, levels = estimator.variance(method.map_noise, method.algorithm == 2)
        self._unfoldings: dict[Pattern, _Unfolding] = {}
        from_maps, from_noise = self._relative_errors()
        self.fitted = {
            "map_noise": float(np.median(levels[self.sensitivities.any(axis=(1, 2, 3))])),
            "mean_error_from_maps": from_maps,
            "frame_error_from_noise": from_noise,
        }
        self.assume(
            f"Map noise is fixed during the run. It gives the mean an error of {from_maps:.2%} at "
            "the median voxel, and adds nothing to the variance over time."
        )
        if method.objective == "paper":
            self.warn(
                "The paper's objective is total least squares, which amplifies noise more than "
                "SENSE does. The default objective does not."
            )
        if noise.source == "white":
            self.warn(
                f"{method.name} weighs map noise against data noise, whose level is unknown here. "
                "Give `noise`, or use `method=sense`."
            )

    def _unfolding(self, pattern: Pattern) -> _Unfolding:
        if pattern not in self._unfoldings:
            if not pattern.is_regular:
                raise InputError(
                    f"{self.method.name} needs evenly spaced whole lines in every frame. "
                    "Use `method=iterative-sense`, sparse-sense or nlinv."
                )
            sets = AliasSets(self.scan, pattern, self.sensitivities, self.noise.weighting)
            if sets.rows > self.scan.grid.rows:
                self.assume(
                    f"{pattern.step} does not divide {self.scan.grid.rows} lines, so the unfolding "
                    f"runs on k-space zero-filled to {sets.rows}, with interpolated maps."
                )
            self._unfoldings[pattern] = _Unfolding(
                self.method, sets, self.map_variance, self.scan.frames
            )
        return self._unfoldings[pattern]

    def _solve(self, unfolding: _Unfolding, data: Array) -> Array:
        unknowns, failures = unfolding.solve(data)
        if failures:
            self.warn(
                f"{self.method.name} did not converge in some alias sets, which keep their last "
                "estimate. Use the default algorithm and objective, or a lower map_noise."
            )
        return unknowns

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        unfolding, frames = self._unfolding(pattern), as_complex(frames)
        space = self.scan.frame_space(pattern)
        batch = space.batch_shape(frames)
        frames = frames.reshape(-1, *space.shape)
        images = np.empty((len(frames), *self.scan.image_space.shape), frames.dtype)
        count = max(1, _BLOCK_BYTES // (space.size * frames.itemsize))

        def run(start: int) -> None:
            data = unfolding.sets.data(frames[start : start + count])
            images[start : start + count] = unfolding.sets.image(self._solve(unfolding, data))

        parallel_map(run, range(0, len(frames), count))
        return images.reshape(*batch, *images.shape[1:])

    def _optimum(self, pattern: Pattern, frame: Array) -> list[tuple[Likelihood, Array]]:
        unfolding = self._unfolding(pattern)
        data = unfolding.sets.data(np.asarray(frame, complex)[None])
        unknowns = self._solve(unfolding, data)[0]
        return list(zip(unfolding.likelihoods(data[0]), unknowns, strict=True))

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if frame is None:
            raise InputError(f"{self.method.name} is nonlinear. Give the frame to linearise about.")
        parts = parallel_map(lambda at: at[0].jacobian(at[1]), self._optimum(pattern, frame))
        linear, conjugate = np.stack(parts, 1)
        return self._unfolding(pattern).sets.operator(linear, conjugate)

    def _relative_errors(self) -> tuple[float, float]:
        """The medians over the object of the first-order errors from map noise and data noise.

        A map error δΨ acts as a data error −δΨ η, so both pass through the same Jacobian.
        """
        pattern, columns = self.scan.patterns[0], []
        units = self._unfolding(pattern).sets.unit
        for unit, (likelihood, optimum) in zip(
            units, self._optimum(pattern, self.scan.first_frame()), strict=True
        ):
            gain = np.add(*map(power, likelihood.jacobian(optimum)))
            from_maps = (gain * likelihood.map_noise(optimum)[:, None]).sum(axis=0)
            columns.append(unit * np.sqrt([power(optimum), from_maps, gain.sum(axis=0)]))
        signal, *errors = np.stack(columns, 1)
        inside = signal > 0.1 * np.percentile(signal, 99)
        if not inside.any():
            return 0.0, 0.0
        from_maps, from_noise = (np.median(each[inside] / signal[inside]) for each in errors)
        return float(from_maps), float(from_noise)
