"""Where the voxels lie that a user's step on the image gives."""

from dataclasses import dataclass

import numpy as np

from ammust import InputError
from ammust.arrays import Array, divide_or_zero
from analysis.timeseries.own_steps.given import Step

# A grid is accepted if this share of its lines lies within this many of its voxels of an even one.
_LEAST_AGREEING, _MOST_DISPLACEMENT = 0.7, 0.25
# Lines this near the old image's edge, as a share of it, feel how the step treats that edge.
_MARGIN = 0.1
_WAVE_DEPTH = 0.5
# A wave counts as having passed if its phases line up to this share. Unrelated ones reach 0.
_COHERENT = 0.9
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
    """Along y and x. A step that keeps the shape keeps the grid, unless it flips an axis."""
    old, new = step.input_space, step.output_space
    if new["slice"] != old["slice"] or _reorders_slices(step):
        raise InputError(
            f"`after` turns {old} into {new}. It must keep the slices and their order, since the "
            "audit uses their timing and shared excitations. Resample across them with `transform`."
        )
    if new != old:
        return _along(step, "y"), _along(step, "x")
    along, across = (_wave_by_line(step, "y", dim) for dim in "yx")
    if np.abs(across).sum() > np.abs(along).sum() and np.abs(_turning(across)).max() > _COHERENT:
        raise InputError("`after` swaps y and x. It may flip them, but not turn or swap them.")
    return _flip_along(step, "y"), _flip_along(step, "x")


def shifts_of(step: Step) -> list[float]:
    """By how many voxels a step that keeps the shape moves the image along y and x."""
    found = []
    for dim in "yx":
        forwards = _turning(_wave_by_line(step, dim, dim))[0]
        turn = -np.angle(forwards) if abs(forwards) > _COHERENT else 0.0
        found.append(float(turn / (2 * np.pi) * step.input_space[dim]))
    return found


def _flip_along(step: Step, dim: str) -> AxisPlacement:
    size = step.input_space[dim]
    backwards = _turning(_wave_by_line(step, dim, dim))[1]
    if abs(backwards) <= _COHERENT:
        return AxisPlacement()
    # A flip through the Fourier transform's centre starts at `size`, and a plain one before it.
    start = np.angle(backwards) / (2 * np.pi) * size
    return AxisPlacement(size + round(float(start), 3), -1.0)


def _turning(by_line: Array) -> Array:
    """How fully, and with what phase, one period runs forwards and backwards over the lines."""
    wave = np.exp(2j * np.pi * np.arange(len(by_line)) / len(by_line))
    return divide_or_zero([by_line @ wave.conj(), by_line @ wave], np.abs(by_line).sum())


def _reorders_slices(step: Step) -> bool:
    """Whether a change in the first slice shows most in another."""
    frames = np.ones((2, *step.input_space.shape), np.complex64)
    frames[1, 0] += _WAVE_DEPTH
    flat, changed = step.apply(frames)
    by_slice = np.abs(changed - flat).sum(axis=(1, 2))
    return bool(by_slice[0] < by_slice.max() / 2)


def _wave_by_line(step: Step, sent_along: str, read_along: str) -> Array:
    """Send one period of a wave through the step. Each line's phase tells where it came from.

    The waves are real and positive, so a step that takes magnitudes passes them too.
    """
    old, new = step.input_space, step.output_space
    angles = 2 * np.pi * np.indices(old.shape)[old.axis(sent_along)] / old[sent_along]
    waves = 1 + _WAVE_DEPTH * np.stack([0 * angles, np.cos(angles), np.sin(angles)])
    flat, cosine, sine = step.apply(waves.astype(np.complex64)).astype(complex)
    turned = ((cosine - flat) * flat.conj()).real + 1j * ((sine - flat) * flat.conj()).real
    return np.moveaxis(turned, new.axis(read_along), 0).reshape(new[read_along], -1).sum(axis=1)


def _along(step: Step, dim: str) -> AxisPlacement:
    old, new = step.input_space, step.output_space
    size = old[dim]
    by_line = _wave_by_line(step, dim, dim)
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
