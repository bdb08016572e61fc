"""How a change of the true signal in some voxels arrives in others."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from ammust.operators.localised import Localised
from ammust.structure.patches import Patch
from analysis.noise.noisy_series import NoisySeries
from analysis.noise.weights import in_batches, scaled_columns


def responses(
    noisy: NoisySeries,
    changes: sparse.csr_array,
    reduce: Callable[[Array], Array],
    backwards: bool = False,
) -> Array | None:
    """The change of every voxel's magnitude, for each row of changes to the true magnitudes.

    Backwards, it is how much each true voxel adds to each row's weighted sum.
    """
    path = noisy.signal_path
    if path is None:
        return None
    phase = np.exp(1j * np.angle(noisy.mean)).astype(np.complex64)
    operators = [each.T if backwards else each for each in path.responses]
    parts = []
    for batch in in_batches(changes, phase.shape):
        images = [each.apply(batch * phase) for each in operators]
        change = (np.average(images, axis=0, weights=path.shares) * phase.conj()).real
        parts.append(reduce(change.reshape(len(batch), -1)))
    return np.concatenate(parts)


def arrivals(
    noisy: NoisySeries, changes: sparse.csr_array, weights: sparse.csr_array
) -> Array | None:
    """How much of each change to the true magnitudes shows in each weighted sum."""
    path = noisy.signal_path
    if path is None:
        return None
    phase = np.exp(1j * np.angle(noisy.mean))
    sides = [Patch.of_rows(scaled_columns(each, phase), phase.shape) for each in (weights, changes)]
    pairings = [
        each.pairings(*sides) if isinstance(each, Localised) else None for each in path.responses
    ]
    if any(each is None for each in pairings):
        return responses(noisy, changes, lambda rows: rows @ weights.T)
    return np.average(np.array(pairings), axis=0, weights=path.shares).T
