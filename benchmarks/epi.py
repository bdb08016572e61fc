"""EPI on three public scans, for docs/epi.md: ghost ratios, and the noise of a real series.

Usage: python benchmarks/epi.py FOLDER, with the files of FILES in FOLDER.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import linalg, ndimage

import ammust as am
import recon
from ammust.operators.fourier import centred_fft
from recon.data.sampling import Pattern

FILES = {
    "epi_32ch_navigators.mat": {"axes": "x,coil,y,polarity"},
    "siemens_epi.dat": {},
    "epi_8ch_10frames.npz": {"axes": "time,coil,y,x"},
}
CONTROLS = 40


def row(*cells):
    print("|", " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells), "|")


def root_sum_of_squares(kspace):
    return np.linalg.norm(centred_fft(kspace, (-2, -1), inverse=True), axis=0)


def object_of(image):
    return image > 0.3 * np.percentile(image, 98)


def ghost_ratio(image, inside):
    ghost = np.roll(inside, len(inside) // 2, 0) & ~ndimage.binary_dilation(inside, iterations=4)
    return float(image[ghost].mean() / image[inside].mean())


def fitted_ghost(scan):
    record = scan.preparation.record()
    return [record.get(key, [0.0])[0] for key in ("ghost_phase_rad", "ghost_shift_samples")]


def ghosts(folder):
    row("file", "corrections", "ghost ratio", "rad", "samples")
    for name, options in FILES.items():
        raw = recon.read(folder / name, **options).raw
        cases = [{"ghost": "none"}, {"regrid": False}, {}, {"ghost": "data"}]
        for settings in cases if raw.echo_train.navigators else cases[::2]:
            scan = recon.Corrections(**settings).applied_to(raw)
            image = root_sum_of_squares(scan.frame(0)[0])
            row(name, settings, ghost_ratio(image, object_of(image)), *fitted_ghost(scan))
    raw = recon.read(folder / (name := next(iter(FILES))), **FILES[name]).raw
    for step in (3, 5):
        lines = range(0, raw.grid.rows, step)
        thinned = replace(
            raw,
            patterns=(Pattern(tuple(lines), tuple(lines[1::2])),),
            echo_train=replace(raw.echo_train, navigators=None),
        )
        row(name, f"one line in {step}", "", *fitted_ghost(recon.Corrections().applied_to(thinned)))


def about_mean(series):
    return np.tensordot(linalg.helmert(len(series)), series, 1)


def without_components(series, count):
    rest = about_mean(series)
    vectors = np.linalg.svd(rest.reshape(len(rest), -1), full_matrices=False)[0]
    return np.tensordot(vectors[:, count:].conj().T, rest, 1)


def shot_fluctuations(series, shots, *, phase_only=False):
    """The part of (time, slice, coil, ky, kx) that is the mean times a + b x + c y in each shot."""
    mean, at = series.mean(axis=0), np.linspace(-1, 1, series.shape[-1])
    image = centred_fft(mean, (-2, -1), inverse=True)
    shapes = np.stack([centred_fft(1j * image * each, (-2, -1)) for each in (1, at, at[:, None])])
    fitted = np.zeros_like(series)
    for shot in np.unique(shots):
        own = shots == shot
        basis, rest = shapes[..., own, :].reshape(3, -1), (series - mean)[..., own, :]
        gram, overlaps = basis.conj() @ basis.T, basis.conj() @ rest.reshape(len(rest), -1).T
        gains = np.linalg.solve(*((gram.real, overlaps.real) if phase_only else (gram, overlaps)))
        fitted[..., own, :] = (gains.T @ basis).reshape(rest.shape)
    return fitted


class AliasPairs:
    """The pairs of voxels in the object that SENSE unfolds together, and their predicted noise."""

    def __init__(self, scan, step, inside):
        self.model = recon.Sense().fit(thinned := scan.accelerated(step))
        self.pattern, self.inside, rows = thinned.patterns[0], inside, scan.grid.rows
        noise = am.propagate(self.model.operator, self.model.noise.covariance)
        gaps = range(rows // step, rows, rows // step)
        self.first, self.second = np.array([(y, y + d) for d in gaps for y in range(rows - d)]).T
        self.both = inside[self.first] & inside[self.second]
        self.variance = noise.variance().values[0]
        covariance = noise.entries({"y": (self.first, self.second)})[0][0]
        self.predicted = self._correlation(covariance, self.variance)

    def _correlation(self, covariance, variance):
        scale = np.sqrt(variance[self.first] * variance[self.second])
        return np.divide(covariance, scale, out=np.zeros(scale.shape, complex), where=self.both)

    def compared(self, residuals):
        """The slope and the variance ratio, and their jackknife errors over 16 bands of columns."""
        images = self.model.apply(self.pattern, residuals[..., self.pattern.indices, :])[:, 0]
        variance = (np.abs(images) ** 2).mean(axis=0)
        covariance = (images[:, self.first] * images[:, self.second].conj()).mean(axis=0)
        ratio = np.divide(variance, self.variance, out=np.zeros(variance.shape), where=self.inside)
        products = (self._correlation(covariance, variance) * self.predicted.conj()).real
        figures = []
        for top, bottom in ((products, np.abs(self.predicted) ** 2), (ratio, self.inside)):
            used = bottom.any(axis=0)
            sums = [
                [band.sum() for band in np.array_split(each.sum(axis=0)[used], 16)]
                for each in (top, bottom)
            ]
            above, below = np.array(sums, float)
            left_out = (above.sum() - above) / (below.sum() - below)
            figures += [above.sum() / below.sum(), np.sqrt(15 * left_out.var())]
        return figures


def series(folder):
    name = "epi_8ch_10frames.npz"
    scan = recon.read(folder / name, corrections=recon.Corrections(shot_gains=False), **FILES[name])
    frames, shots = scan.kspace().values.astype(complex), scan.echo_train.shots
    inside = object_of(root_sum_of_squares(frames.mean(axis=0)[0]))
    steps = [AliasPairs(scan, step, inside) for step in (2, 4)]
    fluctuations, noise = shot_fluctuations(frames, shots), steps[0].model.noise
    print(f"Noise from {noise.samples} {noise.source}")
    row("pairs", "median predicted correlation", "median predicted variance")
    for each in steps:
        medians = np.median(np.abs(each.predicted[each.both])), np.median(each.variance[inside])
        row(each.both.sum(), *medians)
    print("fluctuation over signal", np.linalg.norm(fluctuations) / np.linalg.norm(frames))
    held = recon.Corrections(drift=True, shot_gains=False).applied_to(scan.raw).kspace().values
    far = np.abs(np.arange(scan.grid.samples) - scan.grid.samples // 2) >= 20
    cases = {
        "the mean": about_mean(frames),
        "the mean, after --drift": about_mean(held),
        **{f"{count} components": without_components(frames, count) for count in (3, 4, 5, 6)},
        "each shot's linear phase": about_mean(
            frames - shot_fluctuations(frames, shots, phase_only=True)
        ),
        "one linear gain for all shots": about_mean(frames - shot_fluctuations(frames, 0 * shots)),
        "each shot's linear gain": about_mean(frames - fluctuations),
        "all but |kx| ≥ 20": about_mean(frames) * far / np.sqrt(far.mean()),
    }
    row("removed", "slope, R = 2", "variance", "slope, R = 4", "variance")
    for label, residuals in cases.items():
        row(label, *with_errors([each.compared(residuals) for each in steps]))
    rng, space = np.random.default_rng(0), scan.frame_space(scan.patterns[0])
    draws = [noise.covariance.sample(space, scan.frames, rng) for _ in range(CONTROLS)]
    controls = {
        "thermal noise": about_mean,
        "thermal noise and the gains": lambda each: about_mean(each + fluctuations),
        "the same, less 4 components": lambda each: without_components(each + fluctuations, 4),
    }
    for label, residuals in controls.items():
        runs = np.array([[each.compared(residuals(draw))[::2] for each in steps] for draw in draws])
        row(f"control: {label}", *with_errors(np.stack([runs.mean(0), runs.std(0, ddof=1)], -1)))


def with_errors(figures):
    return [f"{value:.3f} ± {error:.3f}" for value, error in np.reshape(figures, (-1, 2))]


if __name__ == "__main__":
    for part in (ghosts, series):
        part(Path(sys.argv[1]))
