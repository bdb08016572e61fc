"""Pseudo-replicas: the method itself, run on the mean k-space plus fresh noise."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ammust import Diagonal, InputError, Operator
from ammust.arrays import Array, divide_or_zero
from ammust.statistics.propagation import from_domain_of
from ammust.statistics.replicas import Replicas
from analysis.timeseries.reconstruction import Reconstruction
from recon.data.sampling import Pattern

# Above this disagreement, the written maps come from replicas.
TOLERATED_DISAGREEMENT = 0.1
FEWEST_REPLICAS = 20
_MOST_REPLICA_BYTES = 8e9
_PAIRED_DRAWS = 48
_BATCH_SAMPLES = 2_000_000


@dataclass(frozen=True)
class ReplicaPlan:
    """How many replicas to draw, and whether the maps come from them in any case.

    `leakage` is "measured" to have it from real coil images even where there is a Jacobian.
    """

    count: int = 200
    always: bool = False
    leakage: str = "auto"

    def __post_init__(self) -> None:
        if self.count < FEWEST_REPLICAS:
            raise InputError(f"`replicas` is {self.count}. Give at least {FEWEST_REPLICAS}.")
        if self.leakage not in ("auto", "measured"):
            raise InputError(f"`leakage` is auto or measured, not {self.leakage!r}.")


@dataclass(frozen=True)
class LinearisationCheck:
    """The magnitude's standard deviation by the Jacobian, over that by the method itself.

    Both get the same noise, so sampling error cancels as far as they agree.
    """

    ratio: Array
    median_ratio: float
    disagreement: float
    draws: int

    @property
    def holds(self) -> bool:
        return self.disagreement <= TOLERATED_DISAGREEMENT


@dataclass(frozen=True, eq=False)
class PseudoReplicas:
    """`counts` has the draws of each pattern, in their order: the commonest comes first."""

    moments: Replicas
    counts: dict[Pattern, int]


def draw_replicas(reconstruction: Reconstruction, count: int) -> PseudoReplicas:
    scan = reconstruction.scan
    frames = Counter(scan.patterns[at] for at in scan.signal_frames)
    patterns, frame_counts = zip(*frames.most_common(), strict=True)
    ends = np.round(np.cumsum(frame_counts) * count / len(scan.signal_frames)).astype(int)
    counts = dict(zip(patterns, np.diff(ends, prepend=0).tolist(), strict=True))
    draws = room_for_replicas(reconstruction, count)
    totals = {each: np.zeros(scan.frame_space(each).shape, complex) for each in patterns}
    for pattern, block in scan.blocks(scan.signal_frames):
        totals[pattern] += block.sum(axis=0, dtype=complex)
    for stream, (pattern, end) in enumerate(zip(patterns, ends, strict=True)):
        mean = (totals[pattern] / frames[pattern]).astype(np.complex64)
        fill_with_replicas(
            draws[end - counts[pattern] : end], reconstruction, pattern, mean, stream
        )
    return PseudoReplicas(Replicas(reconstruction.written.image_space, draws), counts)


def room_for_replicas(reconstruction: Reconstruction, count: int) -> Array:
    space = reconstruction.written.image_space
    if 8.0 * count * space.size > _MOST_REPLICA_BYTES:
        name = reconstruction.scan.name
        raise InputError(f"{count} replicas of {name} exceed 8 GB. Lower `replicas`.")
    return np.empty((count, *space.shape), np.complex64)


def fill_with_replicas(
    draws: Array,
    reconstruction: Reconstruction,
    pattern: Pattern,
    mean: Array,
    stream: int,
    method: Operator | None = None,
) -> None:
    """Reconstruct `mean` plus noise, by the model or else by `method`."""
    prepare, done = reconstruction.prepared(pattern), 0
    for noise in raw_noise(reconstruction, pattern, len(draws), stream):
        frames = mean + (prepare.apply(noise) if prepare else noise)
        draws[done : done + len(noise)] = reconstruction.images(pattern, frames, method)
        done += len(noise)


def raw_noise(
    reconstruction: Reconstruction, pattern: Pattern, count: int, stream: int
) -> Iterator[Array]:
    """One `stream` gives the same draws at every call, however many are asked for."""
    prepare, covariance = reconstruction.prepared(pattern), reconstruction.model.noise.covariance
    space = prepare.input_space if prepare else reconstruction.scan.frame_space(pattern)
    held = 1 if pattern.mask is None else pattern.mask
    to_kspace = from_domain_of(covariance, Diagonal(space, held))
    rng = np.random.default_rng([1, stream])
    step = max(2, _BATCH_SAMPLES // space.size)
    for start in range(0, count, step):
        drawn = covariance.sample(to_kspace.input_space, min(step, count - start), rng)
        yield to_kspace.apply(drawn.astype(np.complex64))


def check_linearisation(
    reconstruction: Reconstruction,
    replicas: PseudoReplicas,
    chains: dict[Pattern, Operator],
    mean: Array,
    mask: Array,
) -> LinearisationCheck:
    """Compare on the commonest pattern, whose replicas come first."""
    pattern, count = next(iter(replicas.counts.items()))
    count = min(count, _PAIRED_DRAWS)
    if count < 4:
        raise InputError("Too few replicas for each of the sampling patterns. Raise `replicas`.")
    noise = raw_noise(reconstruction, pattern, count, stream=0)
    changes = np.concatenate([chains[pattern].apply(each) for each in noise])
    sampled = np.abs(replicas.moments.draws[:count]).std(axis=0, dtype=float)
    ratio = divide_or_zero(np.abs(mean + changes).std(axis=0), sampled)
    inside = ratio[mask & (sampled > 0)]
    if not inside.size:
        inside = np.ones(1)
    return LinearisationCheck(
        ratio, float(np.median(inside)), float(np.median(np.abs(inside - 1))), count
    )
