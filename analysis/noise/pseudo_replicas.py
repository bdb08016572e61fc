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
_MOST_REPLICA_BYTES = 8e9
_PAIRED_DRAWS = 48
_BATCH_SAMPLES = 2_000_000


@dataclass(frozen=True)
class ReplicaPlan:
    """How many replicas to draw, and whether the maps come from them in any case."""

    count: int = 200
    always: bool = False

    def __post_init__(self) -> None:
        if self.count < 20:
            raise InputError(f"`replicas` is {self.count}. Give at least 20.")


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


class PseudoReplicas:
    def __init__(self, reconstruction: Reconstruction, count: int) -> None:
        self._reconstruction, scan, model = (
            reconstruction,
            reconstruction.scan,
            reconstruction.model,
        )
        if 8.0 * count * scan.image_space.size > _MOST_REPLICA_BYTES:
            raise InputError(f"{count} replicas of {scan.name} exceed 8 GB. Lower `replicas`.")
        frames = Counter(scan.patterns[at] for at in scan.signal_frames).most_common()
        ends = np.round(np.cumsum([n for _, n in frames]) * count / len(scan.signal_frames)).astype(
            int
        )
        self._counts = dict(
            zip((p for p, _ in frames), np.diff(ends, prepend=0).tolist(), strict=True)
        )
        means = {
            pattern: np.zeros(scan.frame_space(pattern).shape, complex) for pattern, _ in frames
        }
        for pattern, block in scan.blocks(scan.signal_frames):
            means[pattern] += block.sum(axis=0, dtype=complex)
        draws = np.empty((count, *scan.image_space.shape), np.complex64)
        done = 0
        for pattern, total in frames:
            mean = (means[pattern] / total).astype(np.complex64)
            prepare, finish = model.prepared(pattern), model.finished(pattern)
            for noise in self._noise(pattern, self._counts[pattern]):
                images = model.apply(pattern, mean + (prepare.apply(noise) if prepare else noise))
                images = finish.apply(images) if finish else images
                draws[done : done + len(noise)] = reconstruction.smooth(images)
                done += len(noise)
        self.moments = Replicas(scan.image_space, draws)

    def _noise(self, pattern: Pattern, count: int) -> Iterator[Array]:
        """Raw noise: the same draws at every call, however many are asked for."""
        scan, model = self._reconstruction.scan, self._reconstruction.model
        prepare, covariance = model.prepared(pattern), model.noise.covariance
        space = prepare.input_space if prepare else scan.frame_space(pattern)
        held = 1 if pattern.mask is None else pattern.mask
        to_kspace = from_domain_of(covariance, Diagonal(space, held))
        rng = np.random.default_rng([1, list(self._counts).index(pattern)])
        step = max(2, _BATCH_SAMPLES // space.size)
        for start in range(0, count, step):
            drawn = covariance.sample(to_kspace.input_space, min(step, count - start), rng)
            yield to_kspace.apply(drawn.astype(np.complex64))

    def check(
        self, chains: dict[Pattern, Operator], mean: Array, mask: Array
    ) -> LinearisationCheck:
        """Compare on the commonest pattern, whose replicas come first."""
        pattern, count = next(iter(self._counts.items()))
        count = min(count, _PAIRED_DRAWS)
        if count < 4:
            raise InputError(
                "Too few replicas for each of the sampling patterns. Raise `replicas`."
            )
        changes = np.concatenate(
            [chains[pattern].apply(each) for each in self._noise(pattern, count)]
        )
        sampled = np.abs(self.moments.draws[:count]).std(axis=0, dtype=float)
        ratio = divide_or_zero(np.abs(mean + changes).std(axis=0), sampled)
        inside = ratio[mask & (sampled > 0)]
        if not inside.size:
            inside = np.ones(1)
        return LinearisationCheck(
            ratio, float(np.median(inside)), float(np.median(np.abs(inside - 1))), count
        )
