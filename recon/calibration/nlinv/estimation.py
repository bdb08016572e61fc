"""The iteratively regularised Gauss-Newton method, for each slice of a scan."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ammust import CoilCovariance
from ammust.arrays import Array, divide_or_zero, hermitian, multiply_axis
from ammust.threads import one_blas_thread, parallel_map
from recon.calibration.nlinv.measurements import Measurement, measurements
from recon.calibration.nlinv.problem import Derivative, Problem, Projection, SobolevBasis
from recon.calibration.nlinv.stopping import StoppingRule, missing_samples
from recon.data.scan import Scan

BANDWIDTH = 2.5
REDUCTION = 2 / 3
# Before this the residual is mostly signal that has not been fitted yet.
FEWEST_STEPS = 8
MOST_STEPS = 32
_INNER_TOLERANCE = 0.03
_MOST_INNER_ITERATIONS = 100
_FEWEST_CENTRAL_LINES = 4
_SINGLE = np.dtype(np.complex64)


@dataclass(frozen=True)
class SliceEstimate:
    """The last iterate, for whitened data that were multiplied by `scale`.

    `variance` is that of a whitened sample by which the iteration stopped, and `unexplained` the
    residual's share of the data's energy, less that of the noise.
    """

    image: Array
    coefficients: Array
    coils: Array
    scale: float
    steps: int = 0
    variance: float = 1.0
    unexplained: float = 0.0
    has_stopped: bool = True

    @property
    def alpha(self) -> float:
        return REDUCTION ** (self.steps - 1)

    @property
    def coil_power(self) -> float:
        return float((np.abs(self.coils) ** 2).sum(axis=0).mean())


@dataclass(frozen=True)
class JointEstimate:
    """`colouring` takes whitened coils back to the scan's channels."""

    slices: Sequence[SliceEstimate]
    colouring: Array
    is_level_known: bool
    warnings: Sequence[str]

    @property
    def sensitivities(self) -> Array:
        """The final normalisation: coils over their root sum of squares."""
        coils = multiply_axis(self.colouring, np.stack([each.coils for each in self.slices]), 1)
        return divide_or_zero(coils, np.linalg.norm(coils, axis=1, keepdims=True)).astype(_SINGLE)


def estimate_jointly(
    scan: Scan,
    noise: CoilCovariance,
    *,
    is_level_known: bool = False,
    steps: int | None = None,
    bandwidth: float = BANDWIDTH,
) -> JointEstimate:
    """Invert each slice. Unless `is_level_known`, the scale of `noise` has no effect."""
    sets, whitener = measurements(scan), noise.circular().whitener()[0]
    size = scan.slices * scan.coils * scan.grid.rows * scan.grid.image_columns
    problem = Problem(
        SobolevBasis(scan.grid.rows, scan.grid.image_columns, bandwidth, _SINGLE),
        [Projection(each.grid, each.lines, each.mask, _SINGLE, size) for each in sets],
    )

    outer = multiply_axis(whitener, sets[0].outer_samples(), 1)
    edge = (np.abs(outer) ** 2).sum(axis=1).mean(axis=1) / noise.rank
    # A covariance in other units, or of another scan, may claim more noise than the data hold.
    is_level_known = is_level_known and bool(edge.max() > sets[0].noise_share / 4)

    missing = missing_samples(scan.grid, scan.patterns[0])

    def invert(index: int) -> SliceEstimate:
        white = [multiply_axis(whitener, each.samples[index], 0) for each in sets]
        rule = StoppingRule(
            is_level_known, noise.rank, sets[0].noise_share, float(edge[index]), missing
        )
        return _invert(problem, white, rule, steps)

    with one_blas_thread():
        slices = parallel_map(invert, range(scan.slices))
    return JointEstimate(
        slices, noise.matrix @ hermitian(whitener), is_level_known, _warnings(sets, slices)
    )


def _invert(
    problem: Problem, white: Sequence[Array], rule: StoppingRule, steps: int | None
) -> SliceEstimate:
    images = np.zeros((len(white), *problem.basis.image_shape), _SINGLE)
    coefficients = np.zeros((len(white[0]), *problem.basis.weights.shape), _SINGLE)
    if not white[0].any():
        return SliceEstimate(images[0], coefficients, problem.basis.coils(coefficients), 1.0)
    # α₀ = 1 suits images of about unit intensity. Each data set gets there by its own factor.
    voxels = images[0].size
    scales = [float(divide_or_zero(np.sqrt(voxels), np.linalg.norm(each))) for each in white]
    data = [(each * scale).astype(_SINGLE) for each, scale in zip(white, scales, strict=True)]
    # Only one image starts at 1: two could differ in phase, and cancel in the first coils.
    images[-1 if scales[-1] else 0] = 1
    start = problem.join(images, coefficients)
    point = Derivative(problem, start)
    stated = scales[0] ** 2
    for step in range(1, (steps or MOST_STEPS) + 1):
        alpha = REDUCTION ** (step - 1)
        # A penalty about zero would erase the first image, and one about the start would leave a
        # flat image wherever the data say little. So its centre fades from the one to the other.
        descent = point.descent(data, alpha, alpha * start)
        change, _ = point.solve(descent, alpha, _INNER_TOLERANCE, _MOST_INNER_ITERATIONS)
        point = Derivative(problem, point.unknowns + change)
        misfit = float(np.linalg.norm(point.residuals(data)[0])) ** 2
        variance = stated * rule.variance(point, alpha, misfit / stated)
        has_stopped = alpha * rule.power(point.images[0]) <= variance
        if steps is None and step >= FEWEST_STEPS and has_stopped:
            break
    expected = stated * rule.noise_energy(problem)
    return SliceEstimate(
        point.images[0],
        problem.split(point.unknowns)[1],
        point.coils,
        scales[0],
        step,
        variance / stated,
        max(misfit - expected, 0) / voxels,
        bool(has_stopped) or steps is not None,
    )


def _warnings(sets: Sequence[Measurement], slices: Sequence[SliceEstimate]) -> list[str]:
    warnings = []
    if (count := max(each.central_lines for each in sets)) < _FEWEST_CENTRAL_LINES:
        warnings.append(
            f"NLINV has only {count} adjacent lines at the centre of k-space, so it may not tell "
            f"the coils from the aliasing. Check the image, and acquire {_FEWEST_CENTRAL_LINES} or "
            "more, or shift the lines between frames."
        )
    if late := [str(index) for index, each in enumerate(slices) if not each.has_stopped]:
        warnings.append(
            f"NLINV did not converge to the noise level in {MOST_STEPS} Newton steps (slices "
            f"{', '.join(late)}). Check the noise and the image, or set the number of steps."
        )
    energies = [each.steps and each.scale**-2 for each in slices]
    if any(energies):
        share = np.average([each.unexplained for each in slices], weights=energies)
        if share > 0.1:
            warnings.append(
                f"NLINV did not converge: it leaves {share:.0%} of the data unexplained. Check the "
                "axes and the field of view, or raise steps or coil_bandwidth of `method=nlinv`."
            )
    return warnings
