"""The phase of each frame, which drifts as the gradients warm and the field shifts.

A change of frequency turns each echo of an EPI train a little more than the one before, and so
slides the image along the phase encoding.
"""

from collections.abc import Callable

import numpy as np

from ammust import Diagonal, Operator, Space
from ammust.arrays import Array, divide_or_zero
from recon.corrections.lines import is_epi, shots_of
from recon.data.sampling import Pattern
from recon.data.scan import Scan, not_finite

_MEASURED_FRAMES, _MEASURED_LINES = 6, 12
# In voxels. At a tissue border this changes the signal by as much as BOLD does.
_NOTABLE_SLIDE = 0.1


def _echoes_of(scan: Scan, lines: Array) -> Array:
    """Each line's place in its train; all 0 unless the scan is EPI."""
    if not is_epi(scan):
        return np.zeros(len(lines), int)
    train = scan.echo_train
    if train is None or train.echoes is None:
        return np.searchsorted(scan.patterns[0].indices, lines)
    return np.asarray(train.echoes)[lines]


def _turn_per_echo(overlaps: Array, echoes: Array, shots: Array) -> float:
    """The slope that all (excitation, line) share, while each shot has a phase of its own."""
    same, slope = shots[:, None] == shots, 0.0
    if (neighbours := same & (echoes[:, None] - echoes == 1)).any():
        # Roots even out the weights, which the central line would otherwise have alone.
        even = overlaps * divide_or_zero(1.0, np.sqrt(np.abs(overlaps)))
        slope = float(np.angle((even.T @ even.conj())[neighbours].sum()))
    weights = np.abs(overlaps)
    arms = echoes - divide_or_zero((weights * echoes) @ same, weights @ same)
    for _ in range(2):
        rest = overlaps * np.exp(-1j * slope * echoes)
        errors = np.angle(rest * (rest @ same).conj())
        slope += float(divide_or_zero((weights * arms * errors).sum(), (weights * arms**2).sum()))
    return slope


class Drift:
    """Gives each excitation and shot the phase and frequency of the first frame of its lines.

    `first(frame)` gives all the lines of a frame, after the corrections that come before this.
    """

    def __init__(self, raw: Scan, first: Callable[[int], Array]) -> None:
        self._raw, self._first, self._shots = raw, first, shots_of(raw)
        self._references: dict[Pattern, Array] = {}

    def operator(self, frame: int, data: Array) -> Operator:
        raw, pattern = self._raw, self._raw.patterns[frame]
        if pattern not in self._references:
            first = next((at for at in raw.signal_frames if raw.patterns[at] == pattern), frame)
            self._references[pattern] = self._checked(first, self._first(first))
        overlaps = np.vecdot(self._references[pattern], self._checked(frame, data)).sum(axis=1)
        shots, echoes = self._shots[pattern.indices], _echoes_of(raw, pattern.indices)
        ramp = _turn_per_echo(overlaps, echoes, shots) * echoes
        phases = ramp + np.angle((overlaps * np.exp(-1j * ramp)) @ (shots[:, np.newaxis] == shots))
        space = Space(dict(zip(("slice", "coil", "ky", "kx"), data.shape, strict=True)))
        return Diagonal(space, np.exp(-1j * phases)[:, np.newaxis, :, np.newaxis])

    def _checked(self, frame: int, data: Array) -> Array:
        if not np.isfinite(data).all():
            raise not_finite(self._raw.name, f"frame {frame}")
        return data


def measure_drift(raw: Scan) -> dict[str, float]:
    """The range of the slide over a few frames of an EPI run, from its central lines."""
    pattern = raw.patterns[raw.typical_frame]
    frames = [at for at in raw.signal_frames if raw.patterns[at] == pattern]
    if not is_epi(raw) or len(frames) < 2:
        return {}
    chosen = np.unique(
        np.take(frames, np.linspace(0, len(frames) - 1, _MEASURED_FRAMES).astype(int))
    )
    lines = pattern.indices[
        np.abs(pattern.indices - raw.grid.rows // 2).argsort()[:_MEASURED_LINES]
    ]
    lines, first = np.sort(lines), raw.checked_load(chosen[:1].tolist(), np.sort(lines))[0]
    echoes, shots = _echoes_of(raw, lines), shots_of(raw)[lines]
    overlaps = (
        np.vecdot(first, raw.checked_load([at], lines)[0]).sum(axis=1) for at in chosen[1:].tolist()
    )
    turns = np.ptp(
        [0, *(_turn_per_echo(each.astype(complex), echoes, shots) for each in overlaps)]
    ) / (2 * np.pi)
    found = {
        "slide_voxels": round(float(turns * raw.grid.rows / (pattern.step * len(set(shots)))), 3)
    }
    spacing = raw.echo_train and raw.echo_train.echo_spacing
    return found | ({"frequency_drift_hz": round(float(turns / spacing), 2)} if spacing else {})


def drift_warnings(measured: dict[str, float]) -> list[str]:
    if measured.get("slide_voxels", 0) <= _NOTABLE_SLIDE:
        return []
    hertz = (
        f" of {measured['frequency_drift_hz']:.0f} Hz" if "frequency_drift_hz" in measured else ""
    )
    return [
        f"The image slides by {measured['slide_voxels']:.2f} voxels along the phase encoding "
        f"during the run, as from a frequency drift{hertz}, or from head motion. Add `drift=True` "
        "to hold it still."
    ]
