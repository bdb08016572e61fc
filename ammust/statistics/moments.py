"""What can be asked of a propagated covariance, and mixtures of several."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, divide_or_zero
from ammust.errors import InputError
from ammust.lazy import xr
from ammust.space import Space
from ammust.statistics.magnitude import linear_covariance
from ammust.statistics.pairs import Pairs, diagonal_pairs, one_by_one
from ammust.structure.patches import Patch

# The quantity taken of the seed, and the one taken of every voxel.
KINDS = {
    "rr": ("real", "real"),
    "ii": ("imag", "imag"),
    "ri": ("real", "imag"),
    "ir": ("imag", "real"),
    "mag": ("mag", "mag"),
    "mag2": ("mag2", "mag2"),
}
# The phase is given only when asked for, since it has no value where the signal is weak.
ALL_KINDS = KINDS | {"phase": ("phase", "phase")}
PARTS = ("complex", "real", "imag", "mag", "mag2", "phase")
_LINEARISED = ("mag", "phase")
Seed = tuple[int, ...] | Mapping[str, int] | ArrayLike


class Magnitudes(NamedTuple):
    """|y| as a linear function of y: it changes by about Re(conj(slope) δy).

    `slope` is the expected gradient of |y|, and `explained` the part of `variance` that this
    linear function has. At high SNR that is all of it, and with no signal none.
    """

    slope: Array
    variance: Array
    explained: Array


class SeedRows(NamedTuple):
    """For each kind, a seed's covariance with the voxels at `positions` of the flattened image,
    and its own variance. With the other voxels it has none."""

    positions: Array | slice
    rows: list[tuple[Array, float]]

    def spread(self, values: Array, space: Space) -> Array:
        result = np.zeros(space.size)
        result[self.positions] = values
        return result.reshape(space.shape)


class Estimate(NamedTuple):
    """A map before it is labelled."""

    values: Array
    obtained: str
    standard_error: Array | None


class Moments(ABC):
    """Variance maps and seed maps. Every result says in `attrs["obtained"]` how it was obtained.

    A seed is a tuple of indices, a mapping from dimensions to indices, or an array of weights,
    in which case the seed is the weighted sum of the complex voxels.
    """

    space: Space
    # Whether the chain is the Jacobian of a nonlinear method.
    is_linearised = False

    def _gram(self, patches: Sequence[Patch]) -> Array | None:
        """Re⟨a, multiply(b)⟩ for all pairs of patches, if the structure gives a faster way."""
        return None

    @abstractmethod
    def _variance(self, part: str) -> Array: ...

    @abstractmethod
    def _slope(self) -> Array:
        """The expected gradient of |y|, as a complex map."""

    @abstractmethod
    def multiply(self, arrays: ArrayLike) -> Array:
        """Σ times arrays that stand for real vectors.

        The covariance of Re Σ conj(a) y and Re Σ conj(b) y is Re Σ conj(a) multiply(b).

        Parameters
        ----------
        arrays : array_like
            Complex, ending in the output's shape.

        Returns
        -------
        ndarray
            Of the same shape and precision.
        """

    @cached_property
    def magnitudes(self) -> Magnitudes:
        """Each voxel's magnitude: its slope about the mean, its variance, and the linear part of
        that.
        """
        slope = self._slope()
        explained = linear_covariance(slope, slope, *self.entries({}))
        return Magnitudes(slope, self._variance("mag"), explained)

    @cached_property
    def _inverse_stds(self) -> dict[str, Array]:
        return {}

    def _inverse_std(self, part: str) -> Array:
        if part not in self._inverse_stds:
            stds = np.sqrt(self._variance(part).clip(0))
            self._inverse_stds[part] = divide_or_zero(1.0, stds).ravel()
        return self._inverse_stds[part]

    def has_noise(self, index: tuple[int, ...]) -> bool:
        """Whether a voxel has any variance.

        Parameters
        ----------
        index : tuple of int
            The voxel.

        Returns
        -------
        bool
            False where the reconstruction gives zero.
        """
        return bool(self._inverse_std("complex").reshape(self.space.shape)[index])

    @abstractmethod
    def _seed_rows(self, seed: Patch, kinds: Sequence[str]) -> SeedRows: ...

    @abstractmethod
    def _relative_error(self, part: str) -> Array | None:
        """The relative standard error of a variance, if that is sampled."""

    def _correlation_error(self, values: Array, part: str) -> Array | None:
        """By default the covariance is exact, and only the variances that scale it are sampled."""
        relative = self._relative_error(part)
        return None if relative is None else np.abs(values) * relative / np.sqrt(2)

    @abstractmethod
    def coupled_indices(self, dim: str) -> Array:
        """Which indices along one dimension may be correlated.

        Parameters
        ----------
        dim : str
            The name of the dimension.

        Returns
        -------
        ndarray of bool
            Square, with that dimension's length.
        """

    @abstractmethod
    def entries(self, pairs: Mapping[str, Pairs]) -> tuple[Array, Array]:
        """Σ for many pairs of voxels j and k at once.

        Parameters
        ----------
        pairs : mapping
            For some dimensions, the indices of j and those of k. Along the others j and k are
            equal.

        Returns
        -------
        tuple of ndarray
            E[y_j conj(y_k)] and E[y_j y_k] about the mean. Each has one axis per dimension, over
            its pairs.
        """

    def _entries_in_turn(self, pairs: Mapping[str, Pairs]) -> Iterator[Sequence[Array]]:
        """`entries` for one pair along the first dimension after another."""

        def compute(chosen: Sequence[Pairs]) -> tuple[Array, Array]:
            return self.entries(dict(zip(self.space.dims, chosen, strict=True)))

        return one_by_one(compute, self._all_pairs(pairs))

    def _held_in_turn(self, first: Pairs) -> int:
        """How many answers of `_entries_in_turn` it takes the memory of."""
        return 1

    def variance(self, part: str = "complex") -> xr.DataArray:
        """The variance of each voxel.

        Parameters
        ----------
        part : {"complex", "real", "imag", "mag", "mag2", "phase"}
            E|y − μ|², or the variance of one part, of the magnitude, of its square, or of the phase
            in rad². The phase's is linearised, and NaN below an SNR of 5, where that is 5% low.

        Returns
        -------
        xarray.DataArray
            Over the output's dimensions. Its attribute `obtained` says whether it is exact.
        """
        if part not in PARTS:
            raise InputError(f"There is no part {part!r}. Choose from {', '.join(PARTS)}.")
        values = self._variance(part)
        relative = self._relative_error(part)
        error = None if relative is None else np.abs(values) * relative
        return self._labelled(values, f"{part}_variance", error, approximate=part == "phase")

    def covariance(self, seed: Seed, kind: str = "rr") -> xr.DataArray:
        """A seed's row of the covariance.

        Parameters
        ----------
        seed : tuple of int, mapping or array_like
            A voxel's indices, in order or by dimension; or a region, as a weight for each voxel.
        kind : {"rr", "ii", "ri", "ir", "mag", "mag2", "phase"}
            The parts of the seed and of each voxel: real or imaginary, or both magnitudes, their
            squares or their phases.

        Returns
        -------
        xarray.DataArray
            Over the output's dimensions.
        """
        found = self._seed_rows(self._patch(seed), _checked([kind]))
        [(row, own)] = found.rows
        values = found.spread(row, self.space)
        error = self._covariance_error(values, own, ALL_KINDS[kind][1])
        return self._labelled(values, f"{kind}_covariance", error, approximate=kind in _LINEARISED)

    def correlation(self, seed: Seed, kind: str = "rr") -> xr.DataArray:
        """The correlation of a seed with every voxel.

        Parameters
        ----------
        seed : tuple of int, mapping or array_like
            A voxel's indices, in order or by dimension; or a region, as a weight for each voxel.
        kind : {"rr", "ii", "ri", "ir", "mag", "mag2", "phase"}
            The parts of the seed and of each voxel: real or imaginary, or both magnitudes, their
            squares or their phases.

        Returns
        -------
        xarray.DataArray
            Over the output's dimensions; zero where either has no variance.
        """
        return self.correlations(seed, [kind])[kind]

    def correlations(
        self, seed: Seed, kinds: Sequence[str] = tuple(KINDS)
    ) -> dict[str, xr.DataArray]:
        """Several kinds of seed map for the cost of one.

        Parameters
        ----------
        seed : tuple of int, mapping or array_like
            A voxel's indices, in order or by dimension; or a region, as a weight for each voxel.
        kinds : sequence of str
            Any of "rr", "ii", "ri", "ir", "mag", "mag2" and "phase".

        Returns
        -------
        dict of xarray.DataArray
            What `correlation` gives, by kind.
        """
        return {
            kind: self._labelled(values, f"{kind}_correlation", error, kind in _LINEARISED)
            for kind, (values, _, error) in self.bare_correlations(seed, kinds).items()
        }

    def bare_correlations(
        self, seed: Seed, kinds: Sequence[str] = tuple(KINDS)
    ) -> dict[str, Estimate]:
        """`correlations` as plain arrays, which take less time than labelled ones.

        Parameters
        ----------
        seed : tuple of int, mapping or array_like
            A voxel's indices, in order or by dimension; or a region, as a weight for each voxel.
        kinds : sequence of str
            Any of "rr", "ii", "ri", "ir", "mag", "mag2" and "phase".

        Returns
        -------
        dict
            For each kind, its `values`, how they were `obtained`, and any `standard_error`.
        """
        maps, patch = {}, self._patch(seed)
        found = self._seed_rows(patch, _checked(kinds))
        for kind, (covariance, own) in zip(kinds, found.rows, strict=True):
            of_seed, part = ALL_KINDS[kind]
            row = covariance * self._inverse_std(part)[found.positions]
            row *= own**-0.5 if own > 0 else 0
            values = found.spread(np.maximum(np.minimum(row, 1), -1), self.space)
            if patch.voxel and of_seed == part:
                # A sampled variance would leave the seed's own correlation short of 1.
                values[patch.voxel] = own > 0
            error = self._correlation_error(values, part)
            maps[kind] = Estimate(values, self._obtained(error, kind in _LINEARISED), error)
        return maps

    def _covariance_error(self, values: Array, seed_variance: float, part: str) -> Array | None:
        return None

    def _all_pairs(self, pairs: Mapping[str, Pairs]) -> list[Pairs]:
        chosen = diagonal_pairs(self.space)
        for dim, (first, second) in pairs.items():
            # The compiled loops neither count from the end nor check an index.
            axis, indices = self.space.axis(dim), np.arange(self.space[dim])
            chosen[axis] = indices[np.asarray(first, int)], indices[np.asarray(second, int)]
        return chosen

    def _obtained(self, error: Array | None, approximate: bool) -> str:
        if error is not None:
            return "sampled"
        return "linearised" if approximate or self.is_linearised else "exact"

    def _labelled(
        self, values: Array, name: str, error: Array | None, approximate: bool = False
    ) -> xr.DataArray:
        obtained = self._obtained(error, approximate)
        coords = {} if error is None else {"standard_error": (self.space.dims, error)}
        return xr.DataArray(np.array(values), coords, self.space.dims, name, {"obtained": obtained})

    def _patch(self, seed: Seed) -> Patch:
        space = self.space
        if isinstance(seed, Mapping):
            if set(seed) != set(space):
                raise InputError(f"Give the seed one index for each dimension of {space}.")
            seed = tuple(seed[dim] for dim in space)
        given = np.asarray(seed)
        if not isinstance(seed, tuple) and given.shape == space.shape:
            return Patch.of(given.astype(complex))
        is_index = given.shape == (len(space),) and given.dtype.kind in "iu"
        if not is_index or (given < 0).any() or (given >= space.shape).any():
            raise InputError(f"The seed does not fit {space}. Give indices inside it, or weights.")
        return Patch.unit(given.tolist())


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

    def _gram(self, patches: Sequence[Patch]) -> Array | None:
        found = [gram for each in self.parts if (gram := each._gram(patches)) is not None]
        return self._average(found) if len(found) == len(self.parts) else None

    def _seed_rows(self, seed: Patch, kinds: Sequence[str]) -> SeedRows:
        found = [part._seed_rows(seed, kinds) for part in self.parts]
        if len(found) == 1:
            return found[0]
        rows = [
            (
                self._average(
                    [each.spread(each.rows[at][0], self.space).ravel() for each in found]
                ),
                float(self._average([each.rows[at][1] for each in found])),
            )
            for at in range(len(kinds))
        ]
        return SeedRows(slice(None), rows)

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

    def _entries_in_turn(self, pairs: Mapping[str, Pairs]) -> Iterator[Sequence[Array]]:
        for found in zip(*(part._entries_in_turn(pairs) for part in self.parts), strict=True):
            yield [self._average(each) for each in zip(*found, strict=True)]

    def _held_in_turn(self, first: Pairs) -> int:
        return sum(part._held_in_turn(first) for part in self.parts)


def _checked(kinds: Sequence[str]) -> Sequence[str]:
    for kind in kinds:
        if kind not in ALL_KINDS:
            raise InputError(f"There is no kind {kind!r}. Choose from {', '.join(ALL_KINDS)}.")
    return kinds
