"""The response of a digital Butterworth filter.

It equals that of `scipy.signal.butter`, whose import would take a tenth of a NIfTI audit.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ammust.arrays import Array


def impulse_response(order: int, lowest: float | None, highest: float | None, length: int) -> Array:
    """The edges of the pass band are in cycles per frame. One of them may be None."""
    response = np.eye(1, length, dtype=complex)[0]
    for pole, zero, gain in _sections(order, lowest, highest):
        response[1:] = response[1:] - zero * response[:-1]
        recursion = np.outer([1, -pole], np.ones(length))
        response = gain * linalg.solve_banded((1, 0), recursion, response)
    return response.real


def _sections(
    order: int, lowest: float | None, highest: float | None
) -> Sequence[tuple[complex, int, complex]]:
    """Each is gain · (z − zero) / (z − pole), from the analogue filter by s = (z − 1) / (z + 1)."""
    prototype = -np.exp(0.5j * np.pi * np.arange(1 - order, order, 2) / max(order, 1))
    low, high = (None if each is None else np.tan(np.pi * each) for each in (lowest, highest))
    if high is None:
        return [_rising(low / each) for each in prototype]
    if low is None:
        return [_falling(high * each, high) for each in prototype]
    sections = []
    for half in prototype * (high - low) / 2:
        # The two poles have the sum 2 · half and the product low · high.
        root = np.sqrt(half**2 - low * high)
        faster = max(half + root, half - root, key=abs)
        sections += [_rising(low * high / faster), _falling(faster, high - low)]
    return sections


def _rising(pole: complex) -> tuple[complex, int, complex]:
    """s / (s − pole)."""
    return (1 + pole) / (1 - pole), 1, 1 / (1 - pole)


def _falling(pole: complex, scale: float) -> tuple[complex, int, complex]:
    """scale / (s − pole)."""
    return (1 + pole) / (1 - pole), -1, scale / (1 - pole)
