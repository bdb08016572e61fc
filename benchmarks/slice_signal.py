"""A real single-band run, given a signal in its simultaneous slices as if it were multiband.

Usage: python -m benchmarks.slice_signal FOLDER_OF_REAL_SERIES
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from benchmarks.estimated_noise import of_array, real, slow, squares


def marss(series, mask, factor):
    """As its paper describes it, without motion terms: each voxel is regressed on the mean of the
    other simultaneous slices, less what that shares with the remaining slices."""
    means = np.stack([series[:, z][:, mask[z]].mean(axis=1) for z in range(len(mask))], axis=1)
    gap, result = len(mask) // factor, series.copy()
    for z in range(len(mask)):
        together = np.arange(len(mask)) % gap == z % gap
        others = np.column_stack([np.ones(len(series)), means[:, ~together].mean(axis=1)])
        partners = means[:, together & (np.arange(len(mask)) != z)].mean(axis=1)
        artefact = partners - others @ np.linalg.lstsq(others, partners)[0]
        weights = np.tensordot(artefact, series[:, z], 1) / (artefact @ artefact)
        result[:, z] -= artefact[:, None, None] * weights
    return result


def excess(matrix, slices, gap):
    lags = np.abs(np.subtract.outer(slices, slices))
    fisher = np.arctanh(matrix.clip(-0.999, 0.999))
    beside = (lags > 1) & np.isin(lags % gap, (1, gap - 1))
    return np.tanh(fisher[(lags > 0) & (lags % gap == 0)].mean() - fisher[beside].mean())


def with_signal(series, factor, size, rng):
    """In proportion to the intensity, times a smooth pattern that the remedy cannot know."""
    gap, mean = series.shape[1] // factor, series.mean(axis=0)
    pattern = ndimage.gaussian_filter(rng.standard_normal(mean.shape), (0, 8, 8))
    shared = np.tile(rng.standard_normal((len(series), gap)), factor)[..., None, None]
    return series + size * shared * mean * (1 + 0.3 * pattern / pattern.std())


def trial(series, factor, seed, folder, size=0.0015):
    """For no remedy, MARSS and ours: the excess over the original's, the RMS error of all pairs,
    and the change of a planted connection between simultaneous slices."""
    rng, gap, mean = np.random.default_rng(seed), series.shape[1] // factor, series.mean(axis=0)
    mask = mean > 0.25 * np.percentile(mean, 99)
    labels = squares(mask, 8)
    slices = np.array([each[0].start for each in ndimage.find_objects(labels)])
    first = rng.choice(np.flatnonzero(np.isin(slices + gap, slices)))
    pair = first, rng.choice(np.flatnonzero(slices == slices[first] + gap))
    series = series + 0.004 * slow(rng, len(series), 1, 1, 1) * mean * np.isin(
        labels, np.add(pair, 1)
    )
    spoiled = with_signal(series, factor, size, rng)

    def observed(values):
        means = np.stack([values[:, labels == n].mean(axis=1) for n in range(1, len(slices) + 1)])
        return np.corrcoef(signal.detrend(means))

    truth, upper = observed(series), np.triu_indices(len(slices), 1)
    ours = of_array(
        spoiled, folder, atlas=labels, detrend=True, multiband=factor, remove_slice_signal=True
    )
    matrices = (
        observed(spoiled),
        observed(marss(spoiled, mask, factor)),
        ours.connectivity.corrected.values,
    )
    return [
        (
            excess(each, slices, gap) - excess(truth, slices, gap),
            np.sqrt(np.mean((each - truth)[upper] ** 2)),
            each[pair] - truth[pair],
        )
        for each in matrices
    ]


def false_alarms(folder, factor, runs):
    """Simulated slices with smooth, slow physiology and a global signal."""
    hits = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        brain = ndimage.gaussian_filter(slow(rng, 100, 32, 12, 12), (0, 1.5, 2, 2))
        series = 100 + 8 * brain + 0.3 * slow(rng, 100, 1, 1, 1) + rng.standard_normal(brain.shape)
        hits.append(of_array(series, folder, multiband=factor).summary["slice_signal"]["p"] < 0.05)
    return np.mean(hits)


if __name__ == "__main__":
    run = real(Path(sys.argv[1]), "siemens_unaccelerated")[2:, 1:33]
    with tempfile.TemporaryDirectory() as scratch:
        print("| Multiband | Remedy | Excess | RMS error | Planted connection, RMS change |")
        for factor in 2, 4, 8:
            found = np.array([trial(run, factor, seed, Path(scratch)) for seed in range(4)])
            for name, each in zip(("None", "MARSS", "AMMUST"), found.swapaxes(0, 1), strict=True):
                planted = np.sqrt(np.mean(each[:, 2] ** 2))
                print(
                    f"| {factor} | {name} | {each[:, 0].mean():+.3f} | {each[:, 1].mean():.3f} | "
                    f"{planted:.3f} |",
                    flush=True,
                )
            own = of_array(run, Path(scratch), multiband=factor).summary["slice_signal"]
            print(
                f"Without the signal: {own}; false alarms "
                f"{false_alarms(Path(scratch), factor, 100):.0%}"
            )
