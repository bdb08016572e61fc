"""The kernel of ML-SENSE's Algorithm I. `recon.methods.ml_sense.uniform` derives its formulas."""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel
from ammust.kernels import LANES
from ammust.kernels.lanes import load, repeated, store, times_conjugate

_EPSILON, _TINY = np.finfo(np.float32).eps, np.finfo(np.float32).tiny
_HALF, _ONE, _FOUR, _EIGHT = np.array([0.5, 1, 4, 8], np.float32)


@inlined
def _multiply(
    matrices: Array, first: int, source: Array, start: int, target: Array, place: int, count: int
) -> None:
    """Matrices (in, out, set) from set `first`, on vectors (in, set) from the flat `start`."""
    inputs, outputs, sets = matrices.shape
    for output in range(outputs):
        for at in range(0, count, LANES):
            total = repeated(0j)
            for each in range(inputs):
                entries = load(matrices, (each * outputs + output) * sets + first + at)
                total = total + entries * load(source, start + each * source.shape[-1] + at)
            store(target, place + output * target.shape[-1] + at, total)


@inlined
def _step(work: Array, weights: Array, gaps: Array, ridge: Array, smallest: float) -> int:
    """One step for every set of a chunk. Returns how many of them still move."""
    shift, slope, offset, moving = work[0], work[1], work[2], work[3]
    poles, falls = work[4], work[5]
    poles[:], falls[:] = 0, 0
    for fold in range(len(weights)):
        weight, gap = weights[fold], gaps[fold]
        for at in range(len(shift)):
            inverse = _ONE / (gap[at] + shift[at])
            first = weight[at] * inverse
            second = first * (ridge[at] * inverse)
            poles[at] += first + second
            falls[at] += (first + second + second) * inverse
    for at in range(len(shift)):
        old, fall = shift[at], falls[at] * shift[at]
        alpha, gamma = offset[at] - poles[at] + fall, fall * old
        half = (abs(alpha) + np.sqrt(alpha * alpha + _FOUR * slope[at] * gamma)) * _HALF
        new = max(gamma / (half + _TINY) if alpha > 0 else half / slope[at], np.float32(smallest))
        is_off = abs(slope[at] * old + offset[at] - poles[at]) > _EIGHT * _EPSILON * poles[at]
        shift[at] = new
        moving[at] = is_off & (abs(new - old) > np.sqrt(_EPSILON) * new)
    return int(np.count_nonzero(moving))


@kernel
def solve(
    data: Array,
    result: Array,
    analysis: Array,
    synthesis: Array,
    terms: Array,
    most_steps: int,
    smallest_shift: float,
) -> int:
    """Fills `result` (frame, fold, set), and counts the sets that did not converge.

    `terms` is (chunk, term, set): β², min(d), K, the start, then the gaps. Each chunk has a
    multiple of LANES sets, and the last ends with the last set.
    """
    frames, channels, sets = data.shape
    folds, count, failures = result.shape[1], terms.shape[2], 0
    coefficients, energy = np.empty((folds, count), np.complex64), np.empty(count, np.complex64)
    weights, work = np.empty((folds, count), np.float32), np.empty((6, count), np.float32)
    shift, slope, offset = work[0], work[1], work[2]
    for chunk in range(len(terms)):
        first, own = min(chunk * count, sets - count), terms[chunk]
        variance, lowest, ridge, start, gaps = own[0], own[1], own[2], own[3], own[4:]
        for frame in range(frames):
            corner = frame * channels * sets + first
            _multiply(analysis, first, data, corner, coefficients, 0, count)
            for at in range(0, count, LANES):
                total = repeated(0j)
                for channel in range(channels):
                    values = load(data, corner + channel * sets + at)
                    total = total + times_conjugate(values, values)
                store(energy, at, total)
            for at in range(count):
                scaled = variance[at] * energy[at].real
                shift[at], slope[at] = start[at], _ONE / (_ONE + scaled)
                offset[at] = (scaled - ridge[at] - lowest[at]) * slope[at]
            for fold in range(folds):
                row, weight = coefficients[fold], weights[fold]
                for at in range(count):
                    power = row[at].real * row[at].real + row[at].imag * row[at].imag
                    weight[at] = power * (variance[at] * slope[at])
            for _ in range(most_steps):
                moving = _step(work, weights, gaps, ridge, smallest_shift)
                if not moving:
                    break
            failures += moving
            for fold in range(folds):
                parts, gap = coefficients[fold].view(np.float32), gaps[fold]
                for at in range(count):
                    gain = _ONE / (gap[at] + shift[at])
                    parts[2 * at] *= gain
                    parts[2 * at + 1] *= gain
            _multiply(
                synthesis, first, coefficients, 0, result, frame * folds * sets + first, count
            )
    return failures
