"""How well a protocol would detect a block task, and how much of it would show at the aliases."""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import special
from analysis.noise.noisy_series import NoisySeries

# The usual threshold of a voxel before any correction, here on both sides.
DETECTION_LEVEL = 0.001
_PATCHES = 24
_PATCH_SIDE = 4


@dataclass(frozen=True)
class Patch:
    """A square of voxels in one slice, from its first row and column."""

    index: int
    row: int
    column: int

    def image(self, mask: Array) -> Array:
        inside = np.zeros(mask.shape, bool)
        rows = slice(self.row, self.row + _PATCH_SIDE)
        inside[self.index, rows, self.column : self.column + _PATCH_SIDE] = True
        return inside & mask


def patches_in(mask: Array, is_swapped: bool) -> list[Patch]:
    """The same places of the object for every protocol. `mask` is as acquired."""
    voxels = np.argwhere(mask)
    chosen = np.random.default_rng(0).permutation(voxels)[:_PATCHES]
    corners = (chosen - [0, _PATCH_SIDE // 2, _PATCH_SIDE // 2]).clip(0)
    if is_swapped:
        corners = corners[:, [0, 2, 1]]
    return [Patch(*each) for each in corners.tolist()]


def detection_figures(
    noisy: NoisySeries,
    intensity: Array,
    mask: Array,
    patches: list[Patch],
    frames: int,
    physiological_share: float,
    task_amplitude: float,
) -> dict[str, float]:
    """Each patch in turn responds, in half of the frames. `intensity` is the object's own, which a
    regularised image is not. The result is empty if the leakage is not known."""
    if (path := noisy.signal_path) is None:
        return {}
    # The difference of two means of frames / 2 each.
    error = 2 * noisy.thermal_std.values / np.sqrt(frames * (1 - physiological_share))
    by_chance = _rejection_rate(np.zeros(1), frames)
    detected = []
    leaked = []
    shares = []
    for patch in patches:
        inside = patch.image(mask)
        true_change = (task_amplitude * intensity * inside).astype(np.float32)
        change = np.abs(path.magnitude_changes(noisy.mean, true_change))
        z = divide_or_zero(change, error)
        is_distant = mask & ~path.near(inside)
        detected.append(_rejection_rate(z[inside], frames))
        leaked.append((_rejection_rate(z[is_distant], frames) - by_chance).sum())
        shares.append(divide_or_zero(change[is_distant].max(initial=0), change[inside].max()))
    active = np.concatenate(detected)
    return {
        "detection_power": float(active.mean()),
        "leaked_share": float(np.median(shares)),
        "leaked_activation": max(0.0, float(np.sum(leaked) / len(active))),
    }


def _rejection_rate(z: Array, frames: int) -> Array:
    """That of the t-test, by the normal approximation of the noncentral t distribution."""
    degrees = frames - 2
    critical = -special.stdtrit(degrees, DETECTION_LEVEL / 2)
    centre = critical * (1 - 1 / (4 * degrees))
    spread = np.sqrt(1 + critical**2 / (2 * degrees))
    z = z.astype(float)
    return special.ndtr((z - centre) / spread) + special.ndtr((-z - centre) / spread)
