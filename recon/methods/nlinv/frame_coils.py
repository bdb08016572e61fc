"""Coils for every frame: Gauss-Newton steps from the run's coils."""

from collections.abc import Callable

import numpy as np

import ammust as am
from ammust import Operator
from ammust.arrays import Array, divide_or_zero, in_precision_of, mix_along
from ammust.threads import parallel_map
from recon.calibration.nlinv.estimation import JointEstimate
from recon.calibration.nlinv.problem import Derivative, Problem, Projection, SobolevBasis
from recon.chains import ChainBuilder
from recon.data.sampling import Pattern
from recon.methods.nlinv.fixed_coils import FixedCoils

NEWTON_STEPS = 2
MOST_ITERATIONS = 3000
# The least weight on a frame's change of the coils. Below it they fit the frame's noise, and the
# steps converge slowly.
_COIL_WEIGHT = 0.03
# Each step is solved to convergence, so that the implicit function theorem gives its derivative.
_STEP_TOLERANCE = {"complex64": 1e-4, "complex128": 1e-13}


class FrameSolver:
    """Starts each slice at the run's coils and the image that they give, and frees the coils.

    The image keeps its final penalty, about zero. The coils' penalty has the centre that makes the
    run's estimate stationary, and so stands for the calibration data that a frame lacks.
    """

    def __init__(
        self,
        fixed: FixedCoils,
        estimate: JointEstimate,
        pattern: Pattern,
        bandwidth: float,
        warn: Callable[[str], None],
    ) -> None:
        grid, lines = fixed.scan.grid, fixed.solved_lines(pattern)
        self.estimate, self._warn = estimate, warn
        self._gain = min(1.0, (fixed.weight / _COIL_WEIGHT) ** 0.5)
        size = fixed.scan.frames * sum(each.coils.size for each in estimate.slices)
        self.problems = {
            dtype: Problem(
                SobolevBasis(grid.rows, grid.image_columns, bandwidth, dtype, self._gain),
                [Projection(grid, lines, pattern.mask, dtype, size)],
            )
            for dtype in map(np.dtype, _STEP_TOLERANCE)
        }
        unfolding = fixed.unfolding(pattern)
        self.first_image = am.Diagonal(unfolding.output_space, fixed.to_solver) @ unfolding
        self.prepare = _preparation(fixed, estimate, pattern)
        self._alphas = [fixed.weight * (each.coil_power or 1) for each in estimate.slices]
        images = np.stack([each.image for each in estimate.slices]).astype(complex)
        frame = fixed.encoding(pattern).apply(divide_or_zero(images, fixed.to_solver))
        starts = zip(self.first_image.apply(frame), self.prepare.apply(frame), strict=True)
        self._priors = [self._prior(index, *start) for index, start in enumerate(starts)]

    def _start(self, index: int, image: Array) -> Derivative:
        problem = self.problems[image.dtype]
        coefficients = in_precision_of(image, self.estimate.slices[index].coefficients) / self._gain
        return Derivative(problem, problem.join(image, coefficients))

    def _prior(self, index: int, image: Array, data: Array) -> Array:
        start, alpha = self._start(index, image), self._alphas[index]
        _, coefficients = start.problem.split(-start.descent([data], alpha) / alpha)
        return start.problem.join(np.zeros_like(image), coefficients)

    def solve(self, index: int, point: Derivative, right_side: Array, tolerance: float) -> Array:
        change, converged = point.solve(right_side, self._alphas[index], tolerance, MOST_ITERATIONS)
        if not converged:
            self._warn(
                f"A frame's Newton step did not converge in {MOST_ITERATIONS} iterations. Set "
                "fewer steps, or coils=once."
            )
        return change

    def iterates(self, index: int, image: Array, data: Array) -> list[Derivative]:
        points = [self._start(index, image)]
        prior = in_precision_of(data, self._priors[index])
        for _ in range(NEWTON_STEPS):
            point = points[-1]
            descent = point.descent([data], self._alphas[index], prior)
            change = self.solve(index, point, descent, _STEP_TOLERANCE[data.dtype.name])
            points.append(Derivative(point.problem, point.unknowns + change))
        return points

    def colouring(self, index: int) -> Array:
        """From the solver's coils to the scan's channels and scale."""
        return self.estimate.colouring / self.estimate.slices[index].scale

    def apply(self, frames: Array) -> Array:
        images, data = self.first_image.apply(frames), self.prepare.apply(frames)

        def refine(at: tuple[int, ...]) -> None:
            last = self.iterates(at[1], images[at], data[at])[-1]
            coils = mix_along(last.coils.astype(complex), 0, self.colouring(at[1]), None)
            images[at] = last.images[0] * np.linalg.norm(coils, axis=0)

        parallel_map(refine, list(np.ndindex(images.shape[:2])))
        return images


def _preparation(fixed: FixedCoils, estimate: JointEstimate, pattern: Pattern) -> Operator:
    """From a frame to the whitened, scaled samples that a Projection gives."""
    grid, lines = fixed.scan.grid, fixed.solved_lines(pattern)
    chain = ChainBuilder(fixed.scan.frame_space(pattern))
    chain.add(am.Whitening, fixed.noise)
    chain.add(am.Diagonal, np.reshape([each.scale for each in estimate.slices], (-1, 1, 1, 1)))
    if pattern.mask is None:
        chain.zero_fill("kx", grid.columns, grid.sample_indices)
        chain.add(am.InverseFourier, ["kx"])
        chain.crop("x", grid.image_columns)
        chain.zero_fill("ky", len(lines), np.searchsorted(lines, pattern.lines))
    else:
        chain.add(am.Diagonal, pattern.mask)
    return chain.build()
