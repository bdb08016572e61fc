"""Samples that no receiver gives, and that would overflow in single precision."""

from collections.abc import Callable

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.scan import not_finite

_LARGEST = 1e15
# No coil is this much stronger than all the others.
_MOST_CONTRAST = 1e5


def check_samples(name: str, values: Array, where: Callable[[tuple[int, ...]], str]) -> None:
    """`values` is complex64 (..., coil, line, sample). `where` names the place of such an index."""
    if not values.size:
        return
    parts = np.ascontiguousarray(values).view(np.float32)
    coils, lines = values.shape[-3:-1]
    # A single coil is compared line with line.
    parts = (
        parts.reshape(-1, coils, lines * parts.shape[-1])
        if coils > 1
        else parts.reshape(-1, lines, parts.shape[-1])
    )
    with np.errstate(invalid="ignore"):
        peaks = np.sort(np.maximum(parts.max(axis=2), -parts.min(axis=2)).max(axis=0)).tolist()
    largest, second = peaks[-1], peaks[max(len(peaks) - 2, 0)]
    if largest <= _LARGEST and not 0 < _MOST_CONTRAST * second < largest:
        return
    with np.errstate(all="ignore"):
        index = np.unravel_index(np.argmax(np.abs(parts)) // 2, values.shape)
    place = where(tuple(map(int, index)))
    if not np.isfinite(largest):
        raise not_finite(name, place)
    raise InputError(
        f"{name} has a sample of {largest:.2g} in {place}, far beyond any signal, so it is "
        "damaged. Copy or export it again."
    )
