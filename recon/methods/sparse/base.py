"""The settings and the fit that the sparse methods share."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ammust import CoilCovariance, Diagonal, InputError, Operator
from ammust.arrays import Array, hermitian
from ammust.operators.whitening import CoilMixing
from ammust.threads import parallel_map
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import ChainBuilder
from recon.data.sampling import Pattern, central_block, without_calibration
from recon.data.scan import Scan, without_oversampling
from recon.method import Method, Model, setting
from recon.methods.sparse.normal import Normal
from recon.methods.sparse.penalties import CYCLE, check_penalty
from recon.methods.sparse.recovery import Problem, SparseRecovery, by_slice, one_slice
from recon.methods.sparse.solver import Solver
from recon.methods.sparse.weight_rule import DataFit, weight_by_residual, with_weight

_MOST_ITERATIONS = 400
# The change of the image over one cycle of iterations, relative to its norm, that ends them.
_TOLERANCE = 1e-3
_FIRST_THRESHOLD_OF_PEAK = 0.01
_GUESSED_NOISE = 0.01
# Fewer random lines than this can share a factor by chance.
_FEWEST_OUTER_LINES = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseMethod(Method):
    penalty: str = setting("wavelet", "wavelet, identity, tv, or a sum such as wavelet+tv")
    weight: float = setting(0.2, "λ, in standard deviations of the noise")
    iterations: int | None = setting(None, "by default, as many as the first frame needs")
    weight_rule: str = setting(
        "fixed", "fixed, or residual: the λ at which the residual is as large as the noise"
    )

    def __post_init__(self) -> None:
        check_penalty(self.penalty)
        if not 0 < self.weight < np.inf:
            raise InputError(
                f"The weight must be above 0, not {self.weight}. For no penalty use `method=sense`."
            )
        if self.weight_rule not in ("fixed", "residual"):
            raise InputError(f"The weight_rule is fixed or residual, not {self.weight_rule!r}.")
        count = self.iterations
        if count is not None and not (isinstance(count, int | np.integer) and count >= CYCLE):
            raise InputError(f"The iterations must be a whole number from {CYCLE}, not {count}.")


class SparseModel(Model):
    """A linear step, the sparse recovery, and another linear step."""

    is_linear = False
    method: SparseMethod

    def __init__(self, method: SparseMethod, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        assumed = CoilCovariance(noise.weighting.matrix * self._variance_scale())
        self.whitener = assumed.whitener()[0]
        self.unwhitener = assumed.matrix @ hermitian(self.whitener)
        self._problems: dict[Pattern, Problem] = {}
        # The fit solves the first frame, which is all the work where there is no other.
        self._solved: tuple[Problem, Array, Array] | None = None
        self.solver = self._fit_solver()
        noise_level = float(np.sqrt(assumed.matrix.trace().real / assumed.rank))
        self.fitted |= {"iterations": self.solver.iterations, "noise_level": noise_level}
        self.assume("The first frame sets the solver's schedule, which all frames then follow.")
        self.warn(
            "The sparsity penalty lowers the noise by blurring weak signal and letting it leak. "
            "See the leakage maps."
        )

    @abstractmethod
    def _build(self, pattern: Pattern) -> Problem: ...

    def problem(self, pattern: Pattern) -> Problem:
        if pattern not in self._problems:
            self._problems[pattern] = self._build(pattern)
        return self._problems[pattern]

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        problem = self.problem(pattern)
        start = problem.before.apply(frames)
        if self._solved:
            fitted, first, image = self._solved
            is_same = start.dtype == first.dtype and np.array_equal(start.ravel(), first.ravel())
            if problem is fitted and is_same:
                return problem.after.apply(image.reshape(start.shape))
        solved = by_slice(
            lambda index, block: self.solver.solve(problem.normals[index], block),
            start.reshape(-1, *problem.before.output_space.shape),
        )
        return problem.after.apply(solved.reshape(start.shape))

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if frame is None:
            raise InputError(f"{self.method.name} is nonlinear. Give the frame to linearise about.")
        problem = self.problem(pattern)
        space, start = problem.before.output_space, problem.before.apply(frame)
        recovery = SparseRecovery(space, self.solver, problem.normals, start)
        return problem.after @ recovery @ problem.before

    def white_samples(self, pattern: Pattern) -> ChainBuilder:
        """A chain that starts by dropping what was not acquired and whitening the coils."""
        chain = ChainBuilder(self.scan.frame_space(pattern))
        if pattern.mask is not None:
            chain.add(Diagonal, pattern.mask)
        chain.add(CoilMixing, self.whitener)
        return chain

    def held(self, pattern: Pattern) -> Array:
        """What a pattern holds of the grid, as `Normal` takes it."""
        grid = self.scan.grid
        if pattern.mask is None:
            return np.isin(np.arange(grid.rows), pattern.lines)[:, np.newaxis]
        held = np.zeros((grid.rows, grid.columns), bool)
        held[np.ix_(pattern.indices, grid.sample_indices)] = pattern.mask
        return held

    def normal(self, held: Array, maps: Array | None = None) -> Normal:
        scan = self.scan
        run = (scan.frames, scan.slices, scan.coils, len(held), scan.grid.image_columns)
        return Normal(held, maps, run)

    def _variance_scale(self) -> float:
        """Noise "white" has unit variance whatever the data's scale, so λ needs another source."""
        if self.noise.source != "white":
            return 1.0
        measured = estimate_noise(self.scan)
        if measured.source != "white":
            self.assume(f"The noise level that sets λ comes from the {measured.source}.")
            return float(measured.white.matrix.real.max())
        self.assume(f"For λ, the noise is taken as {_GUESSED_NOISE:.0%} of the typical sample.")
        return float(
            np.square(_GUESSED_NOISE * np.abs(self.scan.first_frame()), dtype=float).mean()
        )

    def fitted_lines(self, pattern: Pattern) -> Array:
        """The lines of a frame that the recovery fits."""
        return pattern.indices

    def _weight_by_residual(self, solver: Solver, tolerance: float) -> float:
        """On the central slice of the first frame."""
        scan, pattern, index = self.scan, self.scan.patterns[0], self.scan.slices // 2
        problem, frame = self.problem(pattern), scan.first_frame().astype(complex)
        lines = np.searchsorted(pattern.indices, self.fitted_lines(pattern))
        white = self.white_samples(pattern).build().apply(frame)[index][:, lines]
        count = len(white) * (len(lines) * scan.grid.samples)
        if pattern.mask is None:
            white = without_oversampling(white, scan.grid)
            count = round(count * scan.grid.image_columns / scan.grid.columns)
        else:
            count = len(white) * int(pattern.mask.sum())
        fit = DataFit(
            problem.normals[index],
            one_slice(problem.before.apply(frame), index),
            float(np.linalg.norm(white) ** 2),
            count,
        )
        weight = weight_by_residual(fit, solver, tolerance)
        if weight is None:
            self.warn(
                "No weight leaves a residual as large as the noise, so the fixed weight "
                f"{solver.weight:g} was used. The noise level or the sensitivities do not fit the "
                "data closely enough for that rule."
            )
        return weight or solver.weight

    def _fit_solver(self) -> Solver:
        method, problem = self.method, self.problem(self.scan.patterns[0])
        start = problem.before.apply(self.scan.first_frame())
        solver = Solver(
            method.penalty,
            float(method.weight),
            _FIRST_THRESHOLD_OF_PEAK * float(np.abs(start).max()),
            int(method.iterations or _MOST_ITERATIONS),
        )
        tolerance = 0 if method.iterations else _TOLERANCE
        if method.weight_rule == "residual":
            solver = with_weight(solver, self._weight_by_residual(solver, tolerance))
            self.fitted["weight"] = solver.weight
        counts, changes, images = zip(
            *parallel_map(
                lambda at: solver.settle(problem.normals[at], one_slice(start, at), tolerance),
                range(self.scan.slices),
            ),
            strict=True,
        )
        self.fitted["last_change"] = max(changes)
        if max(changes) >= _TOLERANCE:
            self.warn(
                f"The sparse recovery did not converge in {max(counts)} iterations: a cycle of "
                f"{CYCLE} still changes the image by {max(changes):.2%}. Raise the iterations."
            )
        if self.scan.frames == 1 and min(counts) == max(counts):
            self._solved = (problem, start, np.reshape(images, start.shape))
        return replace(solver, iterations=max(counts))


def on_lattice(positions: Array, size: int) -> tuple[Array, int]:
    """The positions that lie on the coarsest lattice, and its step: the regular factor.

    Calibration lines that only fill in the centre of a lattice are left out.
    """
    outer = np.setdiff1d(positions, central_block(positions, size))
    if len(outer) < _FEWEST_OUTER_LINES:
        outer = without_calibration(positions, size).indices
    step = int(np.gcd.reduce(np.diff(outer)))
    return positions[(positions - outer[0]) % step == 0], step
