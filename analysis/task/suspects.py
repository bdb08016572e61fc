"""Which active voxels may be copies of activation elsewhere."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from analysis.noise.leakage import SignalPath
from analysis.task.clusters import Clusters

# In each sweep, a source costs about as much as the reconstruction of two frames.
_MOST_SOURCES = 48
# Later sweeps correct each source for what the weaker ones leak into it.
_MOST_SWEEPS = 4
# The leakage rests on estimated sensitivities, and on a linearisation. It may be this much larger.
_LEAK_MARGIN = 1.2
# A leak of this many standard errors doubles a voxel's chance of passing z = 2.5.
_LEAST_LEAK = 0.25
NO_SOURCE = -1


@dataclass(frozen=True, eq=False)
class Suspects:
    """One entry for each active voxel. `source` is a place among them, or NO_SOURCE.

    From the chain's leakage, `leaked` is the effect that arrives from elsewhere, and `followed`
    the share of the squared effects whose leakage was computed. From alias positions, `chance` is
    the share of the head that lies on an alias of some active voxel.
    """

    is_suspect: Array
    source: Array
    leaked: Array | None = None
    followed: float | None = None
    chance: float | None = None


def explained_by_leakage(
    clusters: Clusters,
    effect: Array,
    error: Array,
    critical: Array,
    path: SignalPath,
    mean: Array,
    slice_groups: Sequence[Sequence[int]],
) -> Suspects:
    """A voxel is a suspect if it would not be active without what leaks into it.

    For each active voxel: its `effect` in the image's units, the standard `error` of that, and the
    `critical` size from which it is active. Sources go through the reconstruction from the
    strongest down, each less what the others leak into it. So a copy is the source of nothing, and
    a true activation on an alias keeps what is its own.
    """
    pieces = _pieces(clusters, effect, path.distance, slice_groups)
    sign = np.sign(effect)

    def response(change: Array) -> Array:
        return clusters.of(path.magnitude_changes(mean, clusters.image(change.astype(np.float32))))

    def is_explained(leaked: Array) -> Array:
        rest = sign * (effect - _LEAK_MARGIN * leaked)
        return (rest < critical) & (sign * leaked >= _LEAST_LEAK * error)

    sources: dict[int, _Source] = {}
    leaked = np.zeros(len(effect))
    for _ in range(_MOST_SWEEPS):
        before = leaked.copy()
        for number, members in enumerate(pieces):
            if earlier := sources.pop(number, None):
                leaked -= earlier.leak
            elif len(sources) == _MOST_SOURCES:
                continue
            own = members[~is_explained(leaked)[members]]
            if len(own):
                is_far = earlier.is_far if earlier else _far_from(members, clusters, path)
                sources[number] = _source(own, effect - leaked, is_far, response, earlier)
                leaked += sources[number].leak
        if (np.abs(leaked - before) < _LEAST_LEAK * error).all():
            break

    is_suspect = is_explained(leaked)
    if not sources:
        return Suspects(is_suspect, np.full(len(effect), NO_SOURCE), leaked, 1.0)
    strongest = np.argmax([sign * each.leak for each in sources.values()], axis=0)
    peaks = np.array([each.voxels[0] for each in sources.values()])
    is_followed = is_suspect.copy()
    for each in sources.values():
        is_followed[each.voxels] = True
    followed = float((effect[is_followed] ** 2).sum() / (effect**2).sum())
    return Suspects(is_suspect, np.where(is_suspect, peaks[strongest], NO_SOURCE), leaked, followed)


@dataclass(frozen=True, eq=False)
class _Source:
    """The true `change` at some `voxels`, and what it `shows` in all active ones. A reconstruction
    that damps the source needs a `gain` above 1 from the second to the first."""

    voxels: Array
    change: Array
    shows: Array
    gain: float
    is_far: Array

    @property
    def leak(self) -> Array:
        return self.shows * self.is_far


def _source(
    voxels: Array,
    own_effect: Array,
    is_far: Array,
    response: Callable[[Array], Array],
    earlier: _Source | None,
) -> _Source:
    """The change that shows as `own_effect` in these voxels; a step closer to it, if `earlier`."""
    guess = earlier.change + earlier.gain * (own_effect - earlier.shows) if earlier else own_effect
    change = np.zeros(len(guess))
    change[voxels] = guess[voxels]
    shows = response(change)
    wanted = own_effect[voxels]
    matched = wanted @ shows[voxels]
    scale = float(wanted @ wanted / matched) if matched > 0 else 0.0
    return _Source(voxels, scale * change, scale * shows, scale, is_far)


def _pieces(
    clusters: Clusters, effect: Array, rows: int, slice_groups: Sequence[Sequence[int]]
) -> list[Array]:
    """Clusters, cut so that none holds its own alias. The strongest comes first."""
    if not len(effect):
        return []
    bands = np.zeros(clusters.shape[0], int)
    for group in slice_groups:
        bands[list(group)] = np.arange(len(group))
    slices, row, _ = clusters.voxels.T
    first_rows = np.full(clusters.numbers.max() + 1, clusters.shape[1])
    np.minimum.at(first_rows, clusters.numbers, row)
    keys = [clusters.numbers, bands[slices], (row - first_rows[clusters.numbers]) // rows]
    _, piece, sizes = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    piece = piece.ravel()
    members = np.split(np.argsort(piece, kind="stable"), np.cumsum(sizes)[:-1])
    return [members[each] for each in np.argsort(-np.bincount(piece, effect**2))]


def _far_from(members: Array, clusters: Clusters, path: SignalPath) -> Array:
    inside = np.zeros(clusters.shape, bool)
    inside[*clusters.voxels[members].T] = True
    return ~clusters.of(path.near(inside))


def on_aliases(
    clusters: Clusters, effect: Array, mask: Array, alias_positions: Callable[[Array], Array]
) -> Suspects:
    """A cluster is marked if at least half of it lies on aliases of larger effects in clusters with
    higher peaks. `alias_positions` takes (n, 3) voxels to (alias, n, 3), with −1 where none is."""
    aliases = alias_positions(clusters.voxels)
    exists = (aliases >= 0).all(axis=2)
    places = clusters.image(np.arange(1, len(effect) + 1)) - 1
    partners = np.where(exists, places[*np.moveaxis(aliases, 2, 0)], NO_SOURCE)
    sizes = np.abs(effect)
    is_stronger = (clusters.numbers[partners] < clusters.numbers) & (sizes[partners] > sizes)
    strengths = np.where((partners != NO_SOURCE) & is_stronger, sizes[partners], 0)
    source = np.take_along_axis(partners, strengths.argmax(axis=0)[None], axis=0)[0]

    is_on_alias = strengths.max(axis=0) > 0
    is_marked = clusters.sums(is_on_alias) >= clusters.sizes / 2
    is_suspect = is_on_alias & is_marked[clusters.numbers - 1]
    covered = np.zeros(mask.shape, bool)
    covered[*aliases[exists].T] = True
    chance = float(covered[mask].mean())
    return Suspects(is_suspect, np.where(is_suspect, source, NO_SOURCE), chance=chance)
