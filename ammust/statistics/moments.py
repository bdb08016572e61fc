"""What can be asked of a propagated covariance, and mixtures of several."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ammust.arrays import Array, divide_or_zero
from ammust.errors import InputError
from ammust.space import Space
from ammust.statistics.pairs import Pairs

# The quantity taken of the seed, and the one taken of every voxel.
KINDS = {
    "rr": ("real", "real"),
    "ii": ("imag", "imag"),
    "ri": ("real", "imag"),
    "ir": ("imag", "real"),
    "mag": ("mag", "mag"),
    "mag2": ("mag2", "mag2"),
}
PARTS = ("complex", "real", "imag", "mag", "mag2")
Seed = tuple[int, ...] | Mapping[str, int] | ArrayLike


class Magnitudes(NamedTuple):
    """|y| as a linear function of y: it changes by about Re(conj(slope) δy).

    `slope` is the expected gradient of |y|, and `explained` the part of `variance` that this
    linear function has. At high SNR that is all of it, and with no signal none.
    """

    slope: Array
    variance: Array
    explained: Array


class Moments(ABC):
    """Variance maps and seed maps. Every result says in `attrs["obtained"]` how it was obtained.

    A seed is a tuple of indices, a mapping from dimensions to indices, or an array of weights,
    in which case the seed is the weighted sum of the complex voxels.
    """

    space: Space
    # Whether the chain is the Jacobian of a nonlinear method.
    is_linearised = False

    @abstractmethod
    def _variance(self, part: str) -> Array: ...

    @abstractmethod
    def _slope(self) -> Array:
        """The expected gradient of |y|, as a complex map."""

    @abstractmethod
    def multiply(self, arrays: ArrayLike) -> Array:
        """Σ times a batch of arrays that stand for real vectors, in their own precision.

        The covariance of Re Σ conj(a) y and Re Σ conj(b) y is Re Σ conj(a) multiply(b).
        """

    @cached_property
    def magnitudes(self) -> Magnitudes:
        slope, (variance, pseudo) = self._slope(), self.entries({})
        explained = (np.abs(slope) ** 2 * variance + slope.conj() ** 2 * pseudo).real / 2
        return Magnitudes(slope, self._variance("mag"), explained)

    @abstractmethod
    def _seed_moments(self, weights: Array, kinds: Sequence[str]) -> list[tuple[Array, float]]:
        """For each kind, the covariance with every voxel and the seed's own variance."""

    @abstractmethod
    def _relative_error(self, part: str) -> Array | None:
        """The relative standard error of a variance, if that is sampled."""

    def _correlation_error(self, values: Array, part: str) -> Array | None:
        """By default the covariance is exact, and only the variances that scale it are sampled."""
        relative = self._relative_error(part)
        return None if relative is None else np.abs(values) * relative / np.sqrt(2)

    @abstractmethod
    def coupled_indices(self, dim: str) -> Array:
        """A square table of which indices along `dim` may be correlated."""

    @abstractmethod
    def entries(self, pairs: Mapping[str, Pairs]) -> tuple[Array, Array]:
        """E[y_j conj(y_k)] and E[y_j y_k] about the mean, for many pairs of voxels at once.

        `pairs` gives the indices of j and of k along some dimensions; along the others j and k
        are equal. The results have one axis per dimension, over its pairs.
        """

    def variance(self, part: str = "complex") -> xr.DataArray:
        """The variance of each voxel: E|y − μ|², or that of its real, imag, mag or mag2 part."""
        if part not in PARTS:
            raise InputError(f"There is no part {part!r}. Choose from {', '.join(PARTS)}.")
        values = self._variance(part)
        relative = self._relative_error(part)
        error = None if relative is None else np.abs(values) * relative
        return self._labelled(values, f"{part}_variance", error)

    def covariance(self, seed: Seed, kind: str = "rr") -> xr.DataArray:
        """A seed's row of the covariance. Kind `ri` pairs the seed's real part with each voxel's
        imaginary part."""
        [(values, own)] = self._seed_moments(self._weights(seed), _checked([kind]))
        error = self._covariance_error(values, own, KINDS[kind][1])
        return self._labelled(values, f"{kind}_covariance", error, approximate=kind == "mag")

    def correlation(self, seed: Seed, kind: str = "rr") -> xr.DataArray:
        """The correlation of a seed with every voxel; zero where either has no variance."""
        return self.correlations(seed, [kind])[kind]

    def correlations(
        self, seed: Seed, kinds: Sequence[str] = tuple(KINDS)
    ) -> dict[str, xr.DataArray]:
        """Several kinds of seed map for the cost of one."""
        maps, weights = {}, self._weights(seed)
        moments = self._seed_moments(weights, _checked(kinds))
        is_voxel = np.count_nonzero(weights) == 1 and weights.sum() == 1
        for kind, (covariance, seed_variance) in zip(kinds, moments, strict=True):
            part = KINDS[kind][1]
            scale = np.sqrt((seed_variance * self._variance(part)).clip(0))
            values = divide_or_zero(covariance, scale).clip(-1, 1)
            if is_voxel and KINDS[kind][0] == part:
                # A sampled variance would leave the seed's own correlation short of 1.
                values[weights != 0] = seed_variance > 0
            error = self._correlation_error(values, part)
            maps[kind] = self._labelled(values, f"{kind}_correlation", error, kind == "mag")
        return maps

    def _covariance_error(self, values: Array, seed_variance: float, part: str) -> Array | None:
        return None

    def _all_pairs(self, pairs: Mapping[str, Pairs]) -> list[Pairs]:
        chosen: list[Pairs] = [(np.arange(size), np.arange(size)) for size in self.space.shape]
        for dim, (first, second) in pairs.items():
            chosen[self.space.axis(dim)] = np.asarray(first), np.asarray(second)
        return chosen

    def _labelled(
        self, values: Array, name: str, error: Array | None, approximate: bool = False
    ) -> xr.DataArray:
        approximate |= self.is_linearised
        obtained = "sampled" if error is not None else "linearised" if approximate else "exact"
        coords = {} if error is None else {"standard_error": (self.space.dims, error)}
        return xr.DataArray(np.array(values), coords, self.space.dims, name, {"obtained": obtained})

    def _weights(self, seed: Seed) -> Array:
        space = self.space
        if isinstance(seed, Mapping):
            if set(seed) != set(space):
                raise InputError(f"Give the seed one index for each dimension of {space}.")
            seed = tuple(seed[dim] for dim in space)
        given = np.asarray(seed)
        if not isinstance(seed, tuple) and given.shape == space.shape:
            return given.astype(complex)
        is_index = given.shape == (len(space),) and given.dtype.kind in "iu"
        if not is_index or (given < 0).any() or (given >= space.shape).any():
            raise InputError(f"The seed does not fit {space}. Give indices inside it, or weights.")
        weights = np.zeros(space.shape, complex)
        weights[tuple(given)] = 1
        return weights


class Mixture(Moments):
    """The moments over frames that share a mean but pass through different chains, as when the
    sampled lines change from frame to frame. `shares` are the frames that each chain takes."""

    def __init__(
        self, parts: Sequence[Moments], shares: Sequence[float], is_linearised: bool = False
    ) -> None:
        self.is_linearised = is_linearised
        if not parts or len(shares) != len(parts) or len({part.space for part in parts}) > 1:
            raise InputError("A mixture needs one share for each part, and parts of one space.")
        self.parts, self.space = tuple(parts), parts[0].space
        self.shares = tuple(float(share / sum(shares)) for share in shares)

    def _average(self, values: Sequence[Array | float]) -> Array:
        if len(values) == 1:
            return np.asarray(values[0])
        return np.asarray(sum(w * value for w, value in zip(self.shares, values, strict=True)))

    def _variance(self, part: str) -> Array:
        return self._average([each._variance(part) for each in self.parts])

    def _slope(self) -> Array:
        return self._average([each._slope() for each in self.parts])

    def multiply(self, arrays: ArrayLike) -> Array:
        return self._average([each.multiply(arrays) for each in self.parts])

    def _seed_moments(self, weights: Array, kinds: Sequence[str]) -> list[tuple[Array, float]]:
        by_kind = zip(*(part._seed_moments(weights, kinds) for part in self.parts), strict=True)
        return [
            (self._average([row for row, _ in each]), float(self._average([v for _, v in each])))
            for each in by_kind
        ]

    def _relative_error(self, part: str) -> Array | None:
        # The parts use the same probes, so their errors do not average out.
        errors = [each._relative_error(part) for each in self.parts]
        if all(error is None for error in errors):
            return None
        return self._average([0.0 if error is None else error for error in errors])

    def coupled_indices(self, dim: str) -> Array:
        return np.any([part.coupled_indices(dim) for part in self.parts], axis=0)

    def entries(self, pairs: Mapping[str, Pairs]) -> tuple[Array, Array]:
        covariances, pseudos = zip(*(part.entries(pairs) for part in self.parts), strict=True)
        return self._average(covariances), self._average(pseudos)


def _checked(kinds: Sequence[str]) -> Sequence[str]:
    for kind in kinds:
        if kind not in KINDS:
            raise InputError(f"There is no kind {kind!r}. Choose from {', '.join(KINDS)}.")
    return kinds
