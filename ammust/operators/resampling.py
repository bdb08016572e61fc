"""Realignment, registration and unwarping, as one interpolation."""

from collections.abc import Callable
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ammust.arrays import Array, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, real_matrix
from ammust.lazy import ndimage
from ammust.operator import Operator
from ammust.space import Space

# Beyond the image a cubic spline's coefficients fall by 0.27 a voxel.
_MARGIN, _REACH = 8, 5
# Of a region's largest pulled-back weight. Smaller ones change its variance by under 0.01%.
_NEGLIGIBLE = 2e-3


class _Voxels(NamedTuple):
    """Some of the output's voxels: their points, what is added after the motion, and their gain."""

    chosen: Array | slice
    points: Array
    offsets: Array
    gains: Array


class Resampling(Operator):
    """y_t(p) = gain(p) · x_t(M_t points(p) + shift(p)), with x_t interpolated and zero outside.

    It equals `scipy.ndimage.map_coordinates` with mode "grid-constant", which fMRIPrep uses.

    Parameters
    ----------
    space : Space
        Three spatial dimensions, after `time` if there is `motion`. One of size 1 is not
        interpolated.
    points : array_like, shape (3, ...)
        Where each output voxel lies in the reference frame, in voxel indices, after any affines
        and displacement fields. Three further axes give an image, and one a dimension `voxel`.
    motion : array_like, shape (time, 4, 4), optional
        M_t, from indices of the reference to those of each frame.
    shift : array_like, shaped like `points`, optional
        In voxels, such as a field map's shift along the phase encoding.
    gain : array_like, shaped like one output frame, optional
        Such as the Jacobian of that shift.
    order : {0, 1, 3}
        Nearest neighbour, linear, or cubic spline.
    support : array_like of bool, shaped like one output frame, optional
        The voxels that are computed. The others are zero.
    """

    def __init__(
        self,
        space: Space,
        points: ArrayLike,
        motion: ArrayLike | None = None,
        shift: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        order: int = 3,
        support: ArrayLike | None = None,
    ) -> None:
        self.points = require_finite(points, "The points to sample")
        self.order = order
        self.support = None if support is None else np.asarray(support, bool)
        self.motion, self.shift, self.gain = (
            None if each is None else require_finite(each, "Transforms")
            for each in (motion, shift, gain)
        )
        time = {"time": space["time"]} if space.dims[0] == "time" else {}
        if len(space) - len(time) != 3 or len(self.points) != 3 or self.points.ndim not in (2, 4):
            raise InputError(
                f"Resampling takes three spatial dimensions and points (3, ...), not {space} and "
                f"{self.points.shape}."
            )
        if order not in (0, 1, 3):
            raise InputError(f"The order of interpolation is 0, 1 or 3, not {order}.")
        if self.motion is not None and self.motion.shape != (time.get("time", 1), 4, 4):
            raise InputError(
                f"Give one 4 × 4 matrix for each frame of {space}, not {self.motion.shape}."
            )
        if self.support is not None and self.support.shape != self.points.shape[1:]:
            raise InputError(
                f"The support has the shape {self.support.shape}. Give that of one output frame, "
                f"{self.points.shape[1:]}."
            )
        names = space.dims[-3:] if self.points.ndim == 4 else ("voxel",)
        super().__init__(space, Space(time | dict(zip(names, self.points.shape[1:], strict=True))))
        self._shape = space.shape[-3:]
        self._margins = np.array([_MARGIN * (order == 3 and size > 1) for size in self._shape])

    @cached_property
    def _filters(self) -> list[Array]:
        """From samples to spline coefficients, along each axis."""
        return [
            ndimage.spline_filter1d(np.eye(size + 24)[:, 12:-12], 3, 0, mode="grid-constant")[
                12 - margin : margin - 12
            ]
            if margin
            else np.eye(size)
            for size, margin in zip(self._shape, self._margins, strict=True)
        ]

    @cached_property
    def _computed(self) -> _Voxels:
        if self.support is None:
            return self._voxels(slice(None))
        return self._voxels(np.flatnonzero(self.support))

    def _voxels(self, chosen: Array | slice) -> _Voxels:
        points = self.points.reshape(3, -1)[:, chosen].astype(float)
        offsets = self._margins[:, None]
        if self.shift is not None:
            offsets = offsets + self.shift.reshape(3, -1)[:, chosen]
        gains = np.ones(1) if self.gain is None else self.gain.ravel()[chosen]
        if self.support is not None:
            gains = gains * self.support.ravel()[chosen]
        return _Voxels(chosen, points, offsets, gains)

    def _places(self, voxels: _Voxels, frame: int) -> Array:
        """Where the voxels lie among one frame's spline coefficients."""
        places = voxels.points
        if self.motion is not None:
            places = self.motion[frame, :3, :3] @ places + self.motion[frame, :3, 3:]
        return np.ascontiguousarray((places + voxels.offsets).clip(-1e6, 1e6))

    def of_frame(self, volume: Array, frame: int = 0) -> Array:
        """Resample one frame.

        Parameters
        ----------
        volume : ndarray
            Real, with the input's three spatial dimensions.
        frame : int
            Its number, which chooses the motion.

        Returns
        -------
        ndarray
            Shaped like one output frame.
        """
        from ammust.operators.spline_kernels import evaluate

        coefficients = _along_axes(self._filters, volume) if self.order == 3 else volume
        voxels = self._computed
        places = self._places(voxels, frame)
        values = np.empty(places.shape[1], volume.dtype)
        evaluate(np.ascontiguousarray(coefficients), places, self.order, values)
        result = np.zeros(self.points[0].size, volume.dtype)
        result[voxels.chosen] = values * voxels.gains
        return result.reshape(self.points.shape[1:])

    def _back(self, values: Array, frame: int) -> Array:
        from ammust.operators.spline_kernels import spread

        coefficients = np.zeros([len(each) for each in self._filters])
        voxels = self._computed
        weighted = (values.ravel()[voxels.chosen] * voxels.gains).astype(float)
        spread(coefficients, self._places(voxels, frame), self.order, weighted)
        return _along_axes([each.T for each in self._filters], coefficients)

    def _by_frame(
        self, act: Callable[[Array, int], Array], data: Array, one: tuple[int, ...], space: Space
    ) -> Array:
        frames = self.input_space.get("time", 1)
        results = [
            act(each.real, at % frames)
            + (1j * act(each.imag, at % frames) if each.imag.any() else 0)
            for at, each in enumerate(data.reshape(-1, *one))
        ]
        return np.reshape(results, (len(data), *space.shape))

    def _apply(self, data: Array) -> Array:
        return self._by_frame(self.of_frame, data, self._shape, self.output_space)

    def _apply_transpose(self, data: Array) -> Array:
        return self._by_frame(self._back, data, self.points.shape[1:], self.input_space)

    def pull_back(self, weights: sparse.csr_array, frame: int = 0) -> sparse.csr_array:
        """Weights of the output's voxels as weights of one frame's input voxels.

        Each region is followed within its own box, and the spline's faintest ripples are dropped.

        Parameters
        ----------
        weights : scipy.sparse.csr_array, shape (region, output voxel)
            W.
        frame : int
            The frame's number.

        Returns
        -------
        scipy.sparse.csr_array, shape (region, input voxel)
            W times the frame's resampling matrix.
        """
        from ammust.operators.spline_kernels import spread

        voxels = self._voxels(weights.indices)
        places = self._places(voxels, frame)
        values = (weights.data * voxels.gains).astype(float)
        sizes = np.array([len(each) for each in self._filters])
        indices = []
        entries = []
        for own in map(slice, weights.indptr[:-1], weights.indptr[1:]):
            here = places[:, own] if own.stop > own.start else np.zeros((3, 1))
            low = (np.floor(here.min(axis=1)).astype(int) - 2).clip(0, (sizes - 2).clip(0))
            high = (np.floor(here.max(axis=1)).astype(int) + 4).clip(
                np.minimum(low + 2, sizes), sizes
            )
            box = np.zeros(high - low)
            spread(
                box, np.ascontiguousarray(places[:, own] - low[:, None]), self.order, values[own]
            )
            reach = _REACH * (self._margins > 0)
            first, last = (
                (each - self._margins).clip(0, self._shape) for each in (low - reach, high + reach)
            )
            parts = zip(self._filters, low, high, first, last, strict=True)
            pulled = _along_axes([each[a:b, c:d].T for each, a, b, c, d in parts], box)
            kept = np.nonzero(np.abs(pulled) > _NEGLIGIBLE * np.abs(pulled).max(initial=0))
            indices.append(
                np.ravel_multi_index(tuple(np.array(kept) + first[:, None]), self._shape)
            )
            entries.append(pulled[kept])
        starts = np.cumsum([0, *map(len, indices)])
        shape = (weights.shape[0], int(np.prod(self._shape)))
        return sparse.csr_array((np.concatenate(entries), np.concatenate(indices), starts), shape)

    def _sparse(self, max_bytes: float) -> Sparse:
        frames, count = self.input_space.get("time", 1), self.points[0].size
        self._check_entries(
            2 * frames * count * (np.prod(self._shape) if self.order == 3 else 8), max_bytes
        )
        filters = reduce(sparse.kron, map(sparse.csr_array, self._filters))
        blocks = [self._evaluation(frame) @ filters for frame in range(frames)]
        return real_matrix(self.output_space, self.input_space, sparse.block_diag(blocks, "csr"))

    def _evaluation(self, frame: int) -> Sparse:
        """From the definition of the B-splines, apart from the compiled loops."""
        sizes = np.array([len(each) for each in self._filters])[:, None]
        voxels = self._voxels(slice(None))
        places = self._places(voxels, frame) * (sizes > 1)
        total = sparse.csr_array((places.shape[1], sizes.prod()))
        for step in product(range(-1, 3), repeat=3):
            knots = np.floor(places).astype(int) + np.array(step)[:, None]
            far = np.abs(places - knots)
            cubic = ((2 - far).clip(0) ** 3 - 4 * (1 - far).clip(0) ** 3) / 6
            weights = {0: knots == np.floor(places + 0.5), 1: (1 - far).clip(0), 3: cubic}[
                self.order
            ]
            weights = (np.where(sizes > 1, weights, 1) * (knots >= 0) * (knots < sizes)).prod(
                axis=0
            )
            columns = np.ravel_multi_index(tuple(knots), sizes[:, 0], mode="clip")
            total += sparse.csr_array(
                (weights * voxels.gains, (np.arange(len(columns)), columns)), total.shape
            )
        return total


def _along_axes(matrices: list[Array], volume: Array) -> Array:
    across, down, along = (each.astype(volume.dtype) for each in matrices)
    return np.tensordot(across, down @ (volume @ along.T), 1)
