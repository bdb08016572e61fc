"""The level, power and bias of the test of connections, on simulated k-space.

Usage: python benchmarks/connectivity.py [level|power]
"""

import sys
from collections import defaultdict
from itertools import product

import nibabel as nib
import numpy as np
from scipy import signal

import analysis
import recon
from ammust import GaussianSmoothing, Space
from analysis.audits.significance import Covariances, judge
from analysis.regions.placement import from_atlas
from analysis.timeseries.spectra import Spectra
from recon.data.geometry import Geometry
from recon.data.sampling import Pattern
from recon.data.scan import Calibration
from recon.simulation.run import SimulatedRun

ROWS, FOLD, PITCH, FWHM = 48, 16, 4, 1.5
PHYSIOLOGY = {"white": 0.0, "autocorrelated": np.exp(-1 / 3)}
BAND = {"detrend": True, "high_pass": 0.01, "low_pass": 0.1}
# About as large as the thermal noise of a voxel.
AMPLITUDE = 0.02


def autoregressive(rng, memory, frames, *shape):
    shocks = rng.standard_normal((frames + 30, *shape), np.float32)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[30:]


class Head:
    """One slice at R = 3, with regions of 2 × 2 voxels that smoothing does not join."""

    def __init__(self, seed, columns=192):
        self.rng = np.random.default_rng(seed)
        self.run = SimulatedRun(recon.Simulation(matrix=(columns, ROWS), networks=0, seed=seed))
        inside = np.abs(self.run.object[0]) > 400
        corners = product(range(1, ROWS, PITCH), range(1, columns, PITCH))
        self.corners = np.array([(y, x) for y, x in corners if inside[y : y + 2, x : x + 2].all()])
        self.labels = np.zeros(inside.shape, np.int16)
        for label, (y, x) in enumerate(self.corners, 1):
            self.labels[y : y + 2, x : x + 2] = label
        self.atlas = nib.Nifti1Image(self.labels.T[..., None], None)
        apart = self.corners[None] - self.corners[:, None]
        self.pairs = np.triu(np.ones(apart.shape[:2], bool), 1)
        self.aliased = self.pairs & (apart[..., 1] == 0) & (apart[..., 0] % FOLD == 0)
        self.scan = self.acquire(np.zeros((1, *inside.shape)))
        self.model = recon.Sense().fit(self.scan)

    def physiology(self, memory, frames):
        return AMPLITUDE * autoregressive(self.rng, memory, frames, *self.labels.shape)

    def acquire(self, changes, noise_samples=32768):
        """A scan of the object, changed by these shares in each frame."""
        run = self.run
        data = np.array([run.acquire(run.object * (1 + each), run.lines) for each in changes], "F")
        reference = run.acquire(run.object, run.calibration_lines).astype("F")
        return recon.Scan(
            *("head", "simulated", run.grid, run.settings.coils, 1),
            patterns=(Pattern(tuple(run.lines.tolist())),) * len(data),
            load=lambda frames, _: data[list(frames)],
            calibration_lines=tuple(run.calibration_lines.tolist()),
            load_calibration=lambda: Calibration(reference, run.calibration_lines),
            noise_samples=run.noise_samples(Space(coil=run.settings.coils, kx=noise_samples)),
            geometry=Geometry((1.0, 1.0, 1.0)),
            repetition_time=1.0,
        )

    def covariances(self, fwhm):
        """The audit's induced covariance, which holds for every run of this head."""
        scan = self.acquire(np.zeros((200, *self.labels.shape)))
        tests = analysis.audit(scan, self.model, atlas=self.atlas, fwhm=fwhm).connectivity
        return tests.induced.values * np.outer(tests.observed_std, tests.observed_std)

    def time_series(self, series, fwhm):
        space = self.scan.image_space
        images = GaussianSmoothing(space, fwhm).apply(series) if fwhm else series
        weights = from_atlas(self.atlas, None, space, self.scan.geometry).weights
        return weights @ np.abs(images).reshape(len(images), -1).T

    def series(self, changes):
        return self.model.reconstruct(self.acquire(changes)).values


def judged(spectra, time_series, induced, family):
    """The audit's test of one run, without propagating the same noise again."""
    cleaned, described = spectra.describe(time_series)
    covariances = Covariances(cleaned @ cleaned.T, induced, 0 * induced, None)
    return judge(spectra, described, described, covariances, family)


def pipelines(rng, frames):
    confounds = {"confounds": autoregressive(rng, 0.8, frames, 8)}
    steps = {"none": {}, "band-pass": BAND, "confounds": confounds, "both": BAND | confounds}
    return {
        name: Spectra(analysis.Pipeline(**each).for_run(frames, 1.0))
        for name, each in steps.items()
    }


def level(heads=6, length=3430, columns=192):
    """For each condition, the share of p < 0.05: aliased pairs, all pairs, aliased uncorrected."""
    hits = defaultdict(list)
    for head in (Head(seed, columns) for seed in range(heads)):
        induced = {fwhm: head.covariances(fwhm) for fwhm in (0, FWHM)}
        cleanings = {frames: pipelines(head.rng, frames) for frames in (150, 490)}
        # A tenth of the other pairs are enough, and count ten times.
        others = head.pairs & ~head.aliased & (head.rng.random(head.pairs.shape) < 0.1)
        share = head.aliased.sum() / head.pairs.sum()
        for physiology, memory in PHYSIOLOGY.items():
            runs = [head.series(head.physiology(memory, 490)) for _ in range(length // 490)]
            for fwhm, frames in product(induced, cleanings):
                whole = [head.time_series(series, fwhm) for series in runs]
                parts = [
                    each[:, at : at + frames]
                    for each in whole
                    for at in range(0, 491 - frames, frames)
                ]
                for (name, spectra), time_series in product(cleanings[frames].items(), parts):
                    tests = judged(spectra, time_series, induced[fwhm], head.aliased | others)
                    aliased, rest = (
                        np.mean(tests["p"][at] < 0.05) for at in (head.aliased, others)
                    )
                    plain = np.mean(tests["p_uncorrected"][head.aliased] < 0.05)
                    overall = share * aliased + (1 - share) * rest
                    row = (aliased, overall, plain, head.aliased.sum())
                    hits[physiology, bool(fwhm), name, frames].append(row)
    return {
        key: (*np.mean(rows, axis=0)[:3], np.sum(rows, axis=0)[3]) for key, rows in hits.items()
    }


def power(heads=3, runs=4, columns=192, strengths=(0.2, 0.4, 0.6)):
    """Shared signal planted in the object, in aliased pairs and in pairs 8 columns apart."""
    results = defaultdict(list)
    memory = PHYSIOLOGY["autocorrelated"]
    for head in (Head(seed, columns) for seed in range(heads)):
        induced, cleanings = head.covariances(0), {n: pipelines(head.rng, n) for n in (150, 490)}
        first, second = _planted_pairs(head)
        level = head.time_series(head.series(np.zeros((50, *head.labels.shape))), 0).mean(axis=1)
        own = np.diag(induced) + (AMPLITUDE * level) ** 2 / 4
        for strength in strengths:
            # Each region of a pair gets this share of its variance from the shared signal.
            gains = np.sqrt(own * strength / (1 - strength)) / level
            for _ in range(runs):
                activity = np.zeros((490, len(level) + 1))
                activity[:, first + 1] = activity[:, second + 1] = autoregressive(
                    head.rng, memory, 490, len(first)
                )
                changes = (activity * np.append(0, gains))[:, head.labels]
                time_series = head.time_series(
                    head.series(changes + head.physiology(memory, 490)), 0
                )
                family = np.zeros(head.pairs.shape, bool)
                family[first, second] = True
                for frames, aliased in product(cleanings, (True, False)):
                    tests = judged(
                        cleanings[frames]["none"], time_series[:, :frames], induced, family
                    )
                    chosen = family & (head.aliased == aliased)
                    row = [tests[name][chosen] for name in ("p", "observed", "corrected")]
                    results[strength, aliased, frames].append(row)
    figures = {}
    for key, rows in results.items():
        p, observed, corrected = np.concatenate(rows, axis=1)
        error = corrected.std() / np.sqrt(len(p))
        figures[key] = (
            np.mean(p < 0.05),
            observed.mean() - key[0],
            corrected.mean() - key[0],
            error,
        )
    return figures


def _planted_pairs(head):
    """No region is in two pairs: aliased ones in the left half, neighbours in the right."""
    left = head.corners[:, 1] < head.labels.shape[1] / 2
    apart = head.corners[None] - head.corners[:, None]
    beside = (apart == (0, 2 * PITCH)).all(axis=-1)
    used, pairs = set(), []
    for pair in np.argwhere(np.where(left[:, None], head.aliased, beside)).tolist():
        if used.isdisjoint(pair):
            used.update(pair)
            pairs.append(pair)
    return np.transpose(pairs)


if __name__ == "__main__":
    if "power" not in sys.argv:
        rates = level()
        print(
            "| Physiology | Smoothed | Cleaning | 150 frames | 490 frames |\n|---|---|---|---|---|"
        )
        for key in dict.fromkeys(key[:3] for key in rates):
            cells = [
                "{:.1f}, {:.1f}, {:.0f}".format(*100 * np.array(rates[*key, n][:3]))
                for n in (150, 490)
            ]
            print(f"| {key[0]} | {'yes' if key[1] else 'no'} | {key[2]} | {' | '.join(cells)} |")
        print("Aliased pairs in each cell:", sorted({int(each[3]) for each in rates.values()}))
    if "level" not in sys.argv:
        print(
            "| True r | Aliased | Frames | Power | Bias, observed | Bias, corrected "
            "|\n|---|---|---|---|---|---|"
        )
        for (strength, aliased, frames), (found, plain, bias, error) in power().items():
            print(
                f"| {strength} | {'yes' if aliased else 'no'} | {frames} | {found:.0%} | "
                f"{plain:+.3f} | {bias:+.3f} ± {error:.3f} |"
            )
