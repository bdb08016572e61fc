"""The global phase of each frame, which drifts as the gradients warm and the field shifts."""

from collections.abc import Callable

import numpy as np

from ammust import Diagonal, Operator, Space
from ammust.arrays import Array
from recon.corrections.lines import shots_of
from recon.data.sampling import Pattern
from recon.data.scan import Scan, not_finite


class Drift:
    """Turns each excitation and shot to the phase that it has in the first frame of its lines.

    `first(frame)` gives all the lines of a frame, after the corrections that come before this.
    """

    def __init__(self, raw: Scan, first: Callable[[int], Array]) -> None:
        self._raw, self._first, self._shots = raw, first, shots_of(raw)
        self._references: dict[Pattern, Array] = {}

    def operator(self, frame: int, data: Array) -> Operator:
        pattern = self._raw.patterns[frame]
        if pattern not in self._references:
            first = self._raw.patterns.index(pattern)
            self._references[pattern] = self._checked(first, self._first(first))
        overlaps = np.vecdot(self._references[pattern], self._checked(frame, data)).sum(axis=1)
        shots = self._shots[pattern.indices]
        phases = np.angle(overlaps @ (shots[:, np.newaxis] == shots))
        space = Space(dict(zip(("slice", "coil", "ky", "kx"), data.shape, strict=True)))
        return Diagonal(space, np.exp(-1j * phases)[:, np.newaxis, :, np.newaxis])

    def _checked(self, frame: int, data: Array) -> Array:
        if not np.isfinite(data).all():
            raise not_finite(self._raw.name, f"frame {frame}")
        return data
