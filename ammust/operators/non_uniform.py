"""The Fourier transform at points off the grid, by FINUFFT."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, on_axis, real_matrix
from ammust.operator import Operator
from ammust.space import Space
from ammust.threads import thread_count

_IMAGE_DIMS = ("z", "y", "x")
# What FINUFFT reaches in double precision on any grid. In single, it refuses even 1e-6.
FINEST_TOLERANCE = 1e-12
# Gradient delays and rounding put samples slightly past the edge, but not by this factor.
_FURTHEST = 1.1
# A trajectory that spans less than this share of k-space on every axis is in other units.
_NEAREST = 0.25


def _finufft() -> Any:
    try:
        import finufft
    except ImportError:
        raise InputError(
            "Non-Cartesian operators need FINUFFT. Install it with pip install 'ammust[nufft]'."
        ) from None
    return finufft


def sum_of_waves(values: Array, angles: Array, shape: tuple[int, ...], tolerance: float) -> Array:
    """Σ_m values[m] exp(i angles[:, m] · n), for n counted from the centre of `shape`.

    `values` is (batch, sample), and `angles` (axis, sample) in radians for each voxel.
    """
    transform = getattr(_finufft(), f"nufft{len(shape)}d1")
    return transform(
        *angles,
        np.ascontiguousarray(values, complex),
        shape,
        isign=1,
        eps=max(tolerance, FINEST_TOLERANCE),
        nthreads=thread_count(),
    )


class NonUniformFourier(Operator):
    """Image to samples along a trajectory: f[m] = Σ_n v[n] exp(−2πi k[m] · n / N) / √N.

    On the points of the grid it equals `Fourier`. It needs the extra `ammust[nufft]`.

    Parameters
    ----------
    space : Space
        It ends in y, x or in z, y, x. Those become `sample`, or `shot` and `sample`.
    trajectory : array_like, shape (sample, axis) or (shot, sample, axis)
        k as (ky, kx) or (kz, ky, kx), in cycles per field of view: from −N/2 to N/2, as in BART.
    tolerance : float
        The relative error of the transform.
    """

    def __init__(self, space: Space, trajectory: ArrayLike, tolerance: float = 1e-6) -> None:
        _finufft()
        self.trajectory = require_finite(trajectory, "The trajectory's coordinates")
        self.tolerance = tolerance
        shape = self.trajectory.shape
        if len(shape) not in (2, 3) or shape[-1] not in (2, 3) or np.iscomplexobj(self.trajectory):
            raise InputError(
                "A trajectory is real, and has shape (sample, 2) or (shot, sample, 2), with 3 for "
                f"a volume. This one is {self.trajectory.dtype} {shape}."
            )
        if not 0 < tolerance < 1:
            raise InputError(f"A tolerance lies between 0 and 1, not at {tolerance}.")
        axes = shape[-1]
        if space.dims[-axes:] != _IMAGE_DIMS[-axes:]:
            raise InputError(
                f"A trajectory of {axes} coordinates needs a space that ends in "
                f"{', '.join(_IMAGE_DIMS[-axes:])}, not {space}."
            )
        samples = dict(zip(("shot", "sample")[1 - len(shape) :], shape[:-1], strict=True))
        super().__init__(space, Space({dim: space[dim] for dim in space.dims[:-axes]} | samples))
        self._grid = space.shape[-axes:]
        cycles = self.trajectory.reshape(-1, axes) / self._grid
        _require_units(2 * np.abs(cycles).max(axis=0), self._grid)
        self._angles = np.ascontiguousarray(2 * np.pi * cycles.T)
        self._scale = prod(self._grid) ** -0.5

    def _apply(self, data: Array) -> Array:
        transform = getattr(_finufft(), f"nufft{len(self._grid)}d2")
        samples = transform(
            *self._angles,
            np.ascontiguousarray(data, complex).reshape(-1, *self._grid),
            isign=-1,
            eps=max(self.tolerance, FINEST_TOLERANCE),
            nthreads=thread_count(),
        )
        return (samples * self._scale).reshape(-1, *self.output_space.shape).astype(data.dtype)

    def _apply_transpose(self, data: Array) -> Array:
        samples = data.reshape(-1, self._angles.shape[1])
        images = sum_of_waves(samples, self._angles, self._grid, self.tolerance)
        return (images * self._scale).reshape(-1, *self.input_space.shape).astype(data.dtype)

    def _sparse(self, max_bytes: float) -> Sparse:
        voxels = prod(self._grid)
        self._check_entries(4 * self.output_space.size * voxels, max_bytes)
        places = np.indices(self._grid).reshape(-1, voxels).T - np.array(self._grid) // 2
        matrix = self._scale * np.exp(-1j * (places @ self._angles).T)
        images = Space(image=self.input_space.size // voxels, voxel=voxels)
        return real_matrix(self.output_space, self.input_space, on_axis(matrix, images, 1))


def _require_units(reach: Array, grid: tuple[int, ...]) -> None:
    """`reach` is each axis's furthest sample, with 1 at the edge of k-space."""
    if reach.max() > _FURTHEST or reach.max() < _NEAREST:
        furthest = ", ".join(f"{each:.3g}" for each in reach * grid / 2)
        edges = ", ".join(f"{size / 2:g}" for size in grid)
        raise InputError(
            f"The trajectory reaches ({furthest}), but the edge of k-space is at ({edges}). Give "
            "it in cycles per field of view, with ky before kx."
        )
