"""What a noise-free connectome is estimated from, for one run or for several pooled."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array

PAIR = ("region_a", "region_b")
# Work on pairs of regions goes in blocks of this many, which stay in the processor's cache.
_BLOCK_PAIRS = 30_000


@dataclass(frozen=True, eq=False)
class RegionalCovariances:
    """Matrices over `names`, the regions with data, in units of their observed `variance`.

    So `observed` is Pearson's matrix, and the diagonal of `thermal` is the thermal share.
    `thermal_error` is the variance of `thermal`, and `overlap` that of the correlation of
    independent time series with these regions' spectra. `degrees` holds each region's degrees of
    freedom for white noise, and `largest_mode` the share of white noise's variance in the strongest
    pattern over time: 1 / degrees, or more where a filter rings. `all_names` has every region of
    the atlas, in its order.

    A pair that no run holds together is NaN in `observed`.
    """

    names: tuple[str, ...]
    all_names: tuple[str, ...]
    variance: Array
    observed: Array
    thermal: Array
    thermal_error: Array
    overlap: Array
    degrees: Array
    largest_mode: Array

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        observed: Array,
        thermal: Array,
        degrees: float,
        *,
        thermal_error: Array | None = None,
        overlap: Array | None = None,
        all_names: Sequence[str] = (),
    ) -> "RegionalCovariances":
        """From covariances in any unit. By default `thermal` is exact and the spectra are white."""
        variance = np.diag(observed).astype(float)
        scale = 1 / np.sqrt(np.outer(variance, variance))
        return cls(
            names=tuple(names),
            all_names=tuple(all_names or names),
            variance=variance,
            observed=(observed * scale).clip(-1, 1),
            thermal=thermal * scale,
            thermal_error=(
                np.broadcast_to(0.0, scale.shape)
                if thermal_error is None
                else thermal_error * scale**2
            ),
            overlap=np.broadcast_to(1 / degrees, scale.shape) if overlap is None else overlap,
            degrees=np.full(len(variance), float(degrees)),
            largest_mode=np.full(len(variance), 1 / degrees),
        )

    @property
    def thermal_share(self) -> Array:
        return np.diag(self.thermal).clip(0)

    @property
    def share_error(self) -> Array:
        """The standard error of the thermal share of these frames' variance."""
        of_frames = 2 * self.thermal_share**2 / self.degrees
        return np.sqrt(of_frames + np.diag(self.thermal_error).clip(0))


def over_pairs(
    count: int, compute: Callable[[Array, Array], Mapping[str, Array]]
) -> dict[str, Array]:
    """Symmetric matrices, from a function of the two indices of some pairs with first ≤ second."""
    firsts, seconds = np.triu_indices(count)
    matrices: dict[str, Array] = {}
    for start in range(0, len(firsts), _BLOCK_PAIRS):
        first = firsts[start : start + _BLOCK_PAIRS]
        second = seconds[start : start + _BLOCK_PAIRS]
        for name, values in compute(first, second).items():
            if name not in matrices:
                matrices[name] = np.empty((count, count), values.dtype)
            matrices[name][first, second] = values
            matrices[name][second, first] = values
    return matrices


def places_in(all_names: Sequence[str], names: Sequence[str]) -> Array:
    index = {name: place for place, name in enumerate(all_names)}
    return np.array([index[name] for name in names], int)
