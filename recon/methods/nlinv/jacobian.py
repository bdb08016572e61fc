"""The derivative of the Gauss-Newton steps that give a frame its own coils."""

from itertools import pairwise

import numpy as np

from ammust import Operator
from ammust.arrays import Array, divide_or_zero, hermitian, in_precision_of, multiply_axis
from ammust.threads import parallel_map
from recon.calibration.nlinv.problem import Derivative
from recon.methods.nlinv.frame_coils import FrameSolver

_TOLERANCE = {"complex64": 1e-6, "complex128": 1e-13}


class NlinvJacobian(Operator):
    """A step from x to x + δ leaves the residual r = y − G(x) − DG(x) δ. Its change is

    dx' = (DG(x)ᴴ DG(x) + α)⁻¹ [DG(dx)ᴴ r + DG(x)ᴴ (dy − DG(δ) dx)],

    which is real-linear only. Every sample moves the coils, so the matrix is dense.
    """

    def __init__(self, solver: FrameSolver, frame: Array) -> None:
        super().__init__(solver.first_image.input_space, solver.first_image.output_space)
        self._solver = solver
        frame = np.asarray(frame, complex)
        images, data = solver.first_image.apply(frame), solver.prepare.apply(frame)
        self._slices = parallel_map(
            lambda index: _SlicePath(solver, index, images[index], data[index]), range(len(images))
        )

    def _apply(self, data: Array) -> Array:
        images, samples = self._solver.first_image.apply(data), self._solver.prepare.apply(data)

        def push(at: tuple[int, ...]) -> None:
            images[at] = self._slices[at[1]].forward(images[at], samples[at])

        parallel_map(push, list(np.ndindex(images.shape[:2])))
        return images

    def _apply_transpose(self, data: Array) -> Array:
        images = np.empty_like(data)
        samples = np.empty((len(data), *self._solver.prepare.output_space.shape), data.dtype)

        def pull(at: tuple[int, ...]) -> None:
            images[at], samples[at] = self._slices[at[1]].backward(data[at])

        parallel_map(pull, list(np.ndindex(data.shape[:2])))
        return self._solver.first_image.T.apply(images) + self._solver.prepare.T.apply(samples)


class _SlicePath:
    """The iterates of one slice, with the normalisation ρ ‖c‖ that ends them."""

    def __init__(self, solver: FrameSolver, index: int, image: Array, data: Array) -> None:
        self._solver, self._index = solver, index
        points = solver.iterates(index, image, data)
        self._path = []
        for point, following in pairwise(points):
            step = following.unknowns - point.unknowns
            residual = point.residuals([data])[0] - point.forward(step)[0]
            self._path.append((point.unknowns, step, residual))
        colouring = solver.colouring(index)
        coils = multiply_axis(colouring, points[-1].coils, 0)
        self._image, self._norm = points[-1].images[0], np.linalg.norm(coils, axis=0)
        self._gradient = multiply_axis(hermitian(colouring), divide_or_zero(coils, self._norm), 0)

    def _steps(self, like: Array) -> list[tuple[Derivative, Derivative, Array]]:
        problem = self._solver.problems[like.dtype]
        cast = [[in_precision_of(like, each) for each in step] for step in self._path]
        return [(Derivative(problem, x), Derivative(problem, step), r) for x, step, r in cast]

    def _solve(self, point: Derivative, right_side: Array) -> Array:
        return self._solver.solve(self._index, point, right_side, _TOLERANCE[right_side.dtype.name])

    def forward(self, image: Array, samples: Array) -> Array:
        problem = self._solver.problems[image.dtype]
        coefficients = self._solver.estimate.slices[self._index].coefficients
        moved = Derivative(problem, problem.join(image, np.zeros_like(coefficients)))
        for point, step, residual in self._steps(image):
            remainder = samples - step.forward(moved.unknowns)[0]
            right_side = moved.adjoint([residual]) + point.adjoint([remainder])
            moved = Derivative(problem, self._solve(point, right_side))
        of_norm = (self._gradient.conj() * moved.coils).real.sum(axis=0)
        return self._norm * moved.images[0] + self._image * of_norm

    def backward(self, image: Array) -> tuple[Array, Array]:
        problem = self._solver.problems[image.dtype]
        of_coils = problem.basis.adjoint(self._gradient * (self._image.conj() * image).real)
        gradient = problem.join(self._norm * image, of_coils).astype(image.dtype)
        of_samples = []
        for point, step, residual in reversed(self._steps(image)):
            solved = self._solve(point, gradient)
            of_samples += point.forward(solved)
            gradient = Derivative(problem, solved).adjoint([residual]) - step.adjoint(
                of_samples[-1:]
            )
        return problem.split(gradient)[0][0], np.sum(of_samples, axis=0)
