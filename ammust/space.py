"""Named dimensions, and the order in which an array becomes a real vector."""

import math
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, as_complex
from ammust.errors import InputError

Domain = Literal["kspace", "image"]
TO_IMAGE = {"kz": "z", "ky": "y", "kx": "x"}
TO_KSPACE = {image: kspace for kspace, image in TO_IMAGE.items()}
VOXEL_INDICES = {"x": "voxel_i", "y": "voxel_j", "slice": "voxel_k"}


def voxel_indices(sizes: Mapping[str, int]) -> dict[str, tuple[str, Array]]:
    """Coordinates by which a result still knows its place after a crop or a flip.

    They are not named after their dimensions, so xarray does not align arithmetic by them.
    """
    return {name: (dim, np.arange(sizes[dim])) for dim, name in VOXEL_INDICES.items()}


class Space(Mapping[str, int]):
    """Ordered, named dimensions of a complex array: `Space(coil=8, ky=32, kx=96)`.

    As a real vector, an array is its row-major real parts stacked on its imaginary parts, coil
    by coil. Where `coil` or `fold` is the last dimension, the stacking is voxel by voxel.

    Parameters
    ----------
    sizes : mapping, optional
        Each dimension's name and length, in order.
    **named : int
        Further dimensions.
    """

    def __init__(self, sizes: Mapping[str, int] | None = None, /, **named: int) -> None:
        given = {**(sizes or {}), **named}
        for dim, size in given.items():
            if size < 1 or size != int(size):
                raise InputError(f"Dimension {dim} needs a whole size of 1 or more, not {size}.")
        self._sizes = {dim: int(size) for dim, size in given.items()}
        self.dims = tuple(self._sizes)
        self.shape = tuple(self._sizes.values())
        self.size = math.prod(self.shape)

    def __getitem__(self, dim: str) -> int:
        return self._sizes[dim]

    def __iter__(self) -> Iterator[str]:
        return iter(self.dims)

    def __len__(self) -> int:
        return len(self.dims)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and (self.dims, self.shape) == (other.dims, other.shape)

    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __repr__(self) -> str:
        return "(" + ", ".join(f"{dim}={size}" for dim, size in self.items()) + ")"

    def axis(self, dim: str) -> int:
        """Find a dimension.

        Parameters
        ----------
        dim : str
            The name of the dimension.

        Returns
        -------
        int
            Its position, from 0.
        """
        if dim not in self._sizes:
            raise InputError(f"There is no dimension {dim!r} in {self}. Name one of those.")
        return self.dims.index(dim)

    def resized(self, dim: str, size: int) -> "Space":
        """Change one dimension's length.

        Parameters
        ----------
        dim : str
            The name of the dimension.
        size : int
            Its new length.

        Returns
        -------
        Space
            A new space.
        """
        self.axis(dim)
        return Space({**self, dim: size})

    def renamed(self, names: Mapping[str, str]) -> "Space":
        """Rename dimensions.

        Parameters
        ----------
        names : mapping
            From old names to new ones.

        Returns
        -------
        Space
            A new space.
        """
        result = Space({names.get(dim, dim): size for dim, size in self.items()})
        if len(result) != len(self):
            raise InputError(f"Renaming {dict(names)} would repeat a dimension of {self}.")
        return result

    def without(self, dim: str) -> "Space":
        """Leave out one dimension.

        Parameters
        ----------
        dim : str
            The name of the dimension.

        Returns
        -------
        Space
            A new space.
        """
        self.axis(dim)
        return Space({name: size for name, size in self.items() if name != dim})

    def to_vector(self, values: ArrayLike) -> Array:
        """The real isomorphism of an array.

        Parameters
        ----------
        values : array_like
            Complex, ending in this space's shape.

        Returns
        -------
        ndarray, shape (..., 2 × size)
            Real. Leading batch dimensions are kept.
        """
        array = as_complex(values)
        batch = self.batch_shape(array)
        groups = array.reshape(*batch, self._groups, -1)
        return np.stack([groups.real, groups.imag], axis=-2).reshape(*batch, 2 * self.size)

    def from_vector(self, values: ArrayLike) -> Array:
        """The inverse of `to_vector`.

        Parameters
        ----------
        values : array_like, shape (..., 2 × size)
            Real vectors.

        Returns
        -------
        ndarray
            Complex, ending in this space's shape.
        """
        vector = np.asarray(values)
        if vector.shape[-1:] != (2 * self.size,):
            raise InputError(f"A vector of {self} has {2 * self.size} entries, not {vector.shape}.")
        parts = vector.reshape(*vector.shape[:-1], self._groups, 2, -1)
        return (parts[..., 0, :] + 1j * parts[..., 1, :]).reshape(*vector.shape[:-1], *self.shape)

    def batch_shape(self, array: Array) -> tuple[int, ...]:
        """The leading dimensions of an array.

        Parameters
        ----------
        array : ndarray
            It must end in this space's shape.

        Returns
        -------
        tuple of int
            The lengths of the dimensions before those.
        """
        split = array.ndim - len(self)
        if split < 0 or array.shape[split:] != self.shape:
            raise InputError(
                f"Expected an array that ends in the dimensions {self}, but got shape "
                f"{array.shape}. Put batch dimensions first."
            )
        return array.shape[:split]

    def vector_positions(self) -> Array:
        """Where each element lies in the real vector.

        Returns
        -------
        ndarray of int, shape (2, size)
            Row 0 is for the real parts, and row 1 for the imaginary ones.
        """
        positions = np.arange(2 * self.size).reshape(self._groups, 2, -1)
        return positions.swapaxes(0, 1).reshape(2, self.size)

    @property
    def _groups(self) -> int:
        if self.dims[-1:] in (("coil",), ("fold",)):
            return math.prod(self.shape[:-1])
        return math.prod(self.shape[: self.axis("coil") + 1]) if "coil" in self else 1
