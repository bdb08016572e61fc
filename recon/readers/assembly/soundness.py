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
    parts = values if values.strides[-1] == values.itemsize else np.ascontiguousarray(values)
    parts = parts.view(np.float32).reshape(-1, *values.shape[-3:-1], 2 * values.shape[-1])
    # A single coil is compared line with line.
    parts = parts.swapaxes(1, 2) if values.shape[-3] == 1 else parts
    if parts.flags.c_contiguous:
        parts = parts.reshape(*parts.shape[:2], 1, -1)
    if _is_clearly_sound(parts):
        return
    axes = (0, 2) if parts.shape[2] > 1 else (2, 3)
    with np.errstate(invalid="ignore"):
        sizes = np.maximum(parts.max(axis=axes), -parts.min(axis=axes))
        peaks = np.sort(sizes.max(axis=int(parts.shape[2] > 1))).tolist()
    largest, second = peaks[-1], peaks[max(len(peaks) - 2, 0)]
    if largest <= _LARGEST and not 0 < _MOST_CONTRAST * second < largest:
        return
    with np.errstate(all="ignore"):
        index = np.unravel_index(
            np.argmax(np.maximum(abs(values.real), abs(values.imag))), values.shape
        )
    place = where(tuple(map(int, index)))
    if not np.isfinite(largest):
        raise not_finite(name, place)
    raise InputError(
        f"{name} has a sample of {largest:.2g} in {place}, far beyond any signal, so it is "
        "damaged. Copy or export it again."
    )


def _is_clearly_sound(parts: Array) -> bool:
    """From each coil's energy, which takes one quick pass and bounds its peak on both sides."""
    with np.errstate(all="ignore"):
        energies = np.sort(np.vecdot(parts, parts).sum(axis=(0, 2), dtype=float)).tolist()
    largest, second = energies[-1], energies[max(len(energies) - 2, 0)]
    least_peak_squared = second / parts[:, 0].size
    return bool(largest < min(_LARGEST**2, _MOST_CONTRAST**2 * least_peak_squared) / 2)
