"""Where the voxels lie that a user's step on the image gives."""

from dataclasses import dataclass

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.timeseries.own_steps.given import Step

# A grid is accepted if this share of its lines lies within this many of its voxels of an even one.
_LEAST_AGREEING, _MOST_DISPLACEMENT = 0.7, 0.25
# Lines this near the old image's edge, as a share of it, feel how the step treats that edge.
_MARGIN = 0.1
_WAVE_DEPTH = 0.5
# Two spacings are the same if the grids' extents differ by less, in old voxels.
_SAME_EXTENT = 0.1


@dataclass(frozen=True)
class AxisPlacement:
    """The new voxel i lies at the old index `start + spacing · i`."""

    start: float = 0.0
    spacing: float = 1.0

    def then(self, later: "AxisPlacement") -> "AxisPlacement":
        return AxisPlacement(self.start + self.spacing * later.start, self.spacing * later.spacing)

    def overlaps(self, old: int, new: int) -> Array:
        """(old, new): the share of each old voxel that each new one covers."""
        centres = self.start + self.spacing * np.arange(new)
        half, own = abs(self.spacing) / 2, np.arange(old)[:, np.newaxis]
        return (np.minimum(own + 0.5, centres + half) - np.maximum(own - 0.5, centres - half)).clip(
            0
        )


def placement_of(step: Step) -> tuple[AxisPlacement, AxisPlacement]:
    """Along y and x. A step that keeps the shape keeps the grid, whatever it moves on it."""
    old, new = step.input_space, step.output_space
    if new == old:
        return AxisPlacement(), AxisPlacement()
    if new["slice"] != old["slice"]:
        raise InputError(
            f"`after` turns {old} into {new}. It must keep the slices, whose timing and shared "
            "excitations the audit uses. Resample across them with `transform`."
        )
    return _along(step, "y"), _along(step, "x")


def _along(step: Step, dim: str) -> AxisPlacement:
    """Send one period of a wave through the step, and read each voxel's place from its phase.

    The waves are real and positive, so a step that takes magnitudes passes them too.
    """
    old, new = step.input_space, step.output_space
    size, axis = old[dim], old.axis(dim)
    angles = 2 * np.pi * np.indices(old.shape)[axis] / size
    waves = 1 + _WAVE_DEPTH * np.stack([0 * angles, np.cos(angles), np.sin(angles)])
    flat, cosine, sine = step.apply(waves.astype(np.complex64)).astype(complex)
    turned = ((cosine - flat) * flat.conj()).real + 1j * ((sine - flat) * flat.conj()).real
    by_line = np.moveaxis(turned, axis, 0).reshape(new[dim], -1).sum(axis=1)
    places = np.angle(by_line) % (2 * np.pi) * size / (2 * np.pi)
    usable = np.abs(by_line) > np.abs(by_line).max() / 2
    usable &= np.abs(places - (size - 1) / 2) < (0.5 - _MARGIN) * size
    lines = np.flatnonzero(usable)
    if len(lines) >= 2:
        spacing, start = np.polyfit(lines, places[lines], 1)
        displacement = np.abs(start + spacing * lines - places[lines])
        # Nearest-neighbour steps are off by up to half an old voxel.
        allowed = max(_MOST_DISPLACEMENT * abs(spacing), 0.5)
        is_spread = abs(spacing) * len(lines) >= 1
        if is_spread and np.mean(displacement <= allowed) >= _LEAST_AGREEING:
            spacing = _rounded(spacing, size, new[dim])
            return AxisPlacement(round(float(np.mean(places[lines] - spacing * lines)), 3), spacing)
    raise InputError(
        f"`after` turns {old} into {new}, and a test image does not show where its voxels lie "
        f"along {dim}. It may crop, pad or resample y and x evenly, but not turn or swap them."
    )


def _rounded(spacing: float, old: int, new: int) -> float:
    """The usual spacings: a crop, the same field of view, or the same outermost centres."""
    usual = np.sign(spacing) * np.array([1, old / new, (old - 1) / max(new - 1, 1)])
    nearest = usual[np.argmin(np.abs(usual - spacing))]
    return float(nearest if abs(nearest - spacing) * new < _SAME_EXTENT else spacing)
