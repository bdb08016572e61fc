"""Which chain of transforms gives fMRIPrep's preprocessed series, if any does.

The run is resampled at a few thousand voxels, and averaged over three short windows of time. The
windows are tapered, so slice timing hardly changes their means and need not be known. Nor
does it change the power at a period of four frames, which shows whether the noise is still there.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from ammust import Resampling, Space
from ammust.arrays import Array, divide_or_zero
from analysis.preprocessing.chains import Chain
from analysis.preprocessing.rigid import root_mean_square, some_of
from analysis.preprocessing.transform_files import PointMap, through

# The most by which images may differ, as the shift in voxels that would change them as much.
MOST_MISFIT = 0.1
# On real images a Lanczos kernel alone differs from a cubic spline by up to 0.09.
MOST_MISFIT_OF_LANCZOS = 0.2
# The most by which their changes over time may differ, as a share of those changes.
MOST_CHANGE_MISFIT = 0.5
# The least share of the fast variance that the series must keep. Linear slice timing keeps half.
LEAST_NOISE_KEPT = 0.4
# No other chain is tried after one that fits as well as this.
_EXACT_MISFIT = 0.01
_EXACT_CHANGE_MISFIT = 0.25
# A later candidate must beat an earlier one by this factor: the records decide ties.
_CLEARLY_BETTER = 0.8
_WINDOWS = 3
_WINDOW_FRAMES = 12
_VOXELS = 3000
# fMRIPrep's versions continue the image beyond its edge differently. That fades within two voxels.
_EDGE_VOXELS = 2
_LEAST_SHARE_INSIDE = 0.05
_TRIMMED_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Windows:
    """`frames` is (window, frame in it), and `weights` is the taper, which sums to 1."""

    frames: Array
    weights: Array

    @property
    def filters(self) -> Array:
        """(3, frame in the window): the taper, and two tapered waves that sum to zero."""
        turns = np.pi / 2 * np.arange(len(self.weights))
        waves = self.weights * [np.cos(turns), np.sin(turns)]
        return np.vstack([self.weights, waves - np.outer(waves.sum(axis=1), self.weights)])


@dataclass(frozen=True, eq=False)
class Evidence:
    """The two series. `theirs` is (window, voxel), at the `voxels` (voxel, 3) of the preprocessed
    series' (i, j, k). `frames` are the run's, as (window, frame, slice, y, x). `slope` is the
    typical change of the head's image from one of its voxels to the next. A chain may misfit by
    `most_misfit`. `their_fast_power` is each voxel's at a period of four frames."""

    windows: Windows
    frames: Array
    run_affine: Array
    slope: float
    voxels: Array
    target_affine: Array
    theirs: Array
    their_fast_power: Array
    most_misfit: float


@dataclass(frozen=True, eq=False)
class Trial:
    """One chain's result. `ours` is (window, voxel), and counts where `inside` the field of view.
    `sampling` takes the windows' frames to those voxels. `noise_kept` is the series' fast variance
    over ours."""

    chain: Chain
    sampling: Resampling
    inside: Array
    ours: Array
    misfit: float
    change_misfit: float
    noise_kept: float
    reproduces: bool

    @property
    def cost(self) -> float:
        return self.misfit / MOST_MISFIT + self.change_misfit / MOST_CHANGE_MISFIT


def quiet_windows(displacements: Array, unusable: Sequence[int]) -> Windows:
    """One in each third of the run, where the head moves least: slice timing blurs a jerk.

    `displacements` are from each frame's predecessor, in mm.
    """
    count = len(displacements)
    width = max(1, min(_WINDOW_FRAMES, count // (_WINDOWS + 1)))
    weights = np.hanning(width + 2)[1:-1]
    costs = np.array(displacements, float)
    # The first frames may not have reached the steady state.
    costs[: width // 2] += 1
    costs[list(unusable)] += 1e3
    starts = [
        part[0] + np.correlate(costs[part], weights).argmin()
        for part in np.array_split(np.arange(count), min(_WINDOWS, count))
    ]
    return Windows(np.add.outer(starts, np.arange(width)), weights / weights.sum())


def window_sums(blocks: Iterable[Array], windows: Windows) -> Array:
    """(filter, window, ...), from all of a series' frames, which come a few at a time."""
    sums: list[Array] = [np.zeros((), np.float32)] * len(windows.frames)
    filters = windows.filters.astype(np.float32)
    frames = (frame for block in blocks for frame in block)
    for number, frame in enumerate(frames):
        for window, place in np.argwhere(windows.frames == number):
            sums[window] = sums[window] + np.multiply.outer(filters[:, place], frame)
    return np.nan_to_num(np.stack(sums, axis=1), copy=False)


def gather_evidence(
    windows: Windows,
    read_frames: Callable[[int, int], Array],
    run_affine: Array,
    sums: Array,
    target_affine: Array,
    most_misfit: float,
) -> Evidence:
    """`read_frames(start, count)` gives the run's, and `sums` are the preprocessed series'
    `window_sums`."""
    means = sums[0]
    frames = np.array([read_frames(each[0], len(each)) for each in windows.frames], np.float32)
    image = frames.mean(axis=(0, 1))
    slopes = [np.gradient(image, axis=axis) for axis in range(3) if image.shape[axis] > 1]
    slope = root_mean_square(np.array(slopes)[:, _bright(image)])
    # Not the grid's outer voxels, where the Jacobian's differences are one-sided.
    inner = tuple(slice(1, -1) if size > 2 else slice(None) for size in means.shape[1:])
    usable = np.zeros(means.shape[1:], bool)
    usable[inner] = _bright(means.mean(axis=0)[inner])
    chosen = some_of(np.flatnonzero(usable), _VOXELS)
    voxels = np.array(np.unravel_index(chosen, usable.shape)[::-1]).T
    theirs = sums.reshape(*sums.shape[:2], -1)[..., chosen]
    power = _fast_power(theirs)
    return Evidence(
        windows, frames, run_affine, slope, voxels, target_affine, theirs[0], power, most_misfit
    )


def _fast_power(sums: Array) -> Array:
    return np.square(sums[1:], dtype=float).sum(axis=(0, 1))


def _bright(image: Array) -> Array:
    return image >= min(0.2 * np.percentile(image, 99.5), image.max())


def best_trial(
    chains: Sequence[Chain],
    evidence: Evidence,
    transform: Callable[[Path], PointMap],
    motion: Callable[[Path], Array],
) -> tuple[Trial, int]:
    """The chain that fits best, or the first if none fits; and how many were tried.

    The two functions read the chains' files.
    """
    trials: list[Trial] = []
    for chain in chains:
        trial = try_chain(chain, evidence, list(map(transform, chain.route)), motion(chain.motion))
        trials.append(trial)
        if trial.misfit < _EXACT_MISFIT and trial.change_misfit < _EXACT_CHANGE_MISFIT:
            return trial, len(trials)
    eligible = [each for each in trials if each.reproduces] or trials[:1]
    least = min(each.cost for each in eligible)
    return next(each for each in eligible if _CLEARLY_BETTER * each.cost <= least), len(trials)


def try_chain(chain: Chain, evidence: Evidence, maps: Sequence[PointMap], motion: Array) -> Trial:
    """`motion` is (frame, 4, 4), from the reference's RAS points to each frame's."""
    points, shift, gain = _followed(chain, evidence, maps)
    to_voxels = np.linalg.inv(evidence.run_affine[:, [2, 1, 0, 3]])
    moves = to_voxels @ motion[evidence.windows.frames.ravel()] @ np.linalg.inv(to_voxels)
    shape = evidence.frames.shape[2:]
    space = Space(time=len(moves), slice=shape[0], y=shape[1], x=shape[2])
    places = np.nan_to_num(apply_affine(to_voxels, points), nan=-1e3).T
    sampling = Resampling(space, places, moves, shift, gain)
    volumes = evidence.frames.reshape(-1, *shape)
    values = np.array([sampling.of_frame(volume, at) for at, volume in enumerate(volumes)])
    by_window = values.reshape(*evidence.windows.frames.shape, -1)
    sums = (evidence.windows.filters @ by_window).swapaxes(0, 1)
    ours = sums[0]
    inside = _inside(sampling, shape)
    if inside.mean() < _LEAST_SHARE_INSIDE:
        inside = np.ones(len(points), bool)
    differences = (ours - evidence.theirs)[:, inside]
    changes = evidence.theirs[:, inside] - evidence.theirs[:, inside].mean(axis=0)
    change_misfit = divide_or_zero(
        np.array(trimmed_size(differences - differences.mean(axis=0))),
        np.array(trimmed_size(changes)),
    )
    misfit = trimmed_size(differences.mean(axis=0)) / evidence.slope
    our_power, their_power = (
        float(np.median(each[inside])) for each in (_fast_power(sums), evidence.their_fast_power)
    )
    kept = their_power / our_power if our_power else 1.0
    is_close = bool(misfit <= evidence.most_misfit and change_misfit <= MOST_CHANGE_MISFIT)
    reproduces = is_close and kept >= LEAST_NOISE_KEPT
    return Trial(chain, sampling, inside, ours, misfit, float(change_misfit), kept, reproduces)


def _followed(
    chain: Chain, evidence: Evidence, maps: Sequence[PointMap]
) -> tuple[Array, Array | None, Array | None]:
    """The voxels' points in the reference, and the field map's shift and gain there."""
    voxels, affine = evidence.voxels, evidence.target_affine
    if chain.unwarping is None:
        return through(maps, apply_affine(affine, voxels)), None, None
    # The Jacobian needs each voxel's two neighbours. They make a grid that is three voxels wide.
    axis = chain.unwarping.axis
    rows = voxels + np.multiply.outer([-1, 0, 1], np.eye(3)[axis])[:, None]
    points = through(maps, apply_affine(affine, rows.reshape(-1, 3))).reshape(3, 1, -1, 3)
    shift, gain = chain.unwarping.at(np.moveaxis(points, 0, 2 - axis), evidence.run_affine)
    middle_shift = shift.take(1, axis=3 - axis).reshape(3, -1)
    middle_gain = None if gain is None else gain.take(1, axis=2 - axis).ravel()
    return points[1, 0], middle_shift, middle_gain


def places_in(sampling: Resampling, frame: int) -> Array:
    """(3, voxel): the (slice, y, x) at which one frame is sampled."""
    assert sampling.motion is not None
    places = apply_affine(sampling.motion[frame], sampling.points.T).T
    return places if sampling.shift is None else places + sampling.shift


def _inside(sampling: Resampling, shape: tuple[int, ...]) -> Array:
    sizes = np.array(shape)[:, None]
    margins = np.minimum(_EDGE_VOXELS, sizes / 2 - 1)
    inside = np.ones(sampling.points.shape[1], bool)
    for frame in 0, -1:
        places = places_in(sampling, frame)
        inside &= ((places >= margins) & (places <= sizes - 1 - margins)).all(axis=0)
    return inside


def trimmed_size(values: Array) -> float:
    """The root mean square without the very largest, which clipping and masks' edges make."""
    sizes = np.sort(np.abs(values), axis=None)
    return root_mean_square(sizes[: len(sizes) - int(_TRIMMED_SHARE * len(sizes))])
