"""The noise-free connectome on real runs, beside Pearson's matrix.

    python -m benchmarks.connectome valid|depth|voxels|added|halves RUN.nii ...
    python -m benchmarks.connectome runs RUN.nii OTHER_RUN_OF_THAT_PERSON.nii ...

Parcels are k-means clusters of the voxels' positions inside the brain. Each run loses its first
two frames. It is detrended, and with --band also filtered to 0.01 to 0.1 Hz. With --realign it is
realigned, and its six motion parameters are regressed out.
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.connectome import ConnectivityMeasure
from scipy import ndimage
from scipy.cluster.vq import kmeans2
from sklearn.covariance import EmpiricalCovariance, ledoit_wolf

import analysis
from ammust import InputError

COUNTS = (100, 400)
FEW_VOXELS = 8
PEARSON_SLOPE = 0.4
# Stands in for a repetition time that the header lacks.
USUAL_TR = 2.0


@dataclass(frozen=True)
class Run:
    name: str
    series: np.ndarray
    affine: np.ndarray
    sidecar: Path
    options: dict

    def audit(self, folder, atlases):
        """`atlases` maps names to label arrays."""
        path = folder / "bold.nii"
        nib.save(nib.Nifti1Image(self.series, self.affine), path)
        sidecar = self.sidecar.read_text() if self.sidecar.exists() else "{}"
        path.with_suffix(".json").write_text(sidecar)
        images = {name: nib.Nifti1Image(each, self.affine) for name, each in atlases.items()}
        audit = analysis.audit_run(path, atlas=images, **self.options)
        if audit.connectivity is None:
            raise InputError(" ".join(audit.summary["warnings"]))
        return audit


def load(path, options):
    image = nib.load(path)
    name = path.name.split(".")[0]
    sidecar = path.with_name(f"{name}.json")
    options = dict(options)
    if not sidecar.exists():
        options["tr"] = USUAL_TR
    series = image.get_fdata(dtype=np.float32)[..., 2:]
    return Run(name.removesuffix("_bold"), series, image.affine, sidecar, options)


def parcels(run, count):
    """Two voxels are taken off the bright part of the head, which leaves about the brain."""
    mean = run.series.mean(axis=-1)
    bright = mean > 0.4 * np.percentile(mean, 99)
    brain = ndimage.binary_erosion(bright, iterations=2, border_value=mean.shape[2] == 1)
    labels = np.zeros(mean.shape, np.int16)
    labels[brain] = 1 + kmeans2(np.argwhere(brain) * 1.0, count, 5, minit="points", seed=0)[1]
    return labels


def both_atlases(run):
    return {str(count): parcels(run, count) for count in COUNTS}


def split(labels, rng):
    """A few random voxels of each parcel that has twice as many, and its other voxels."""
    few = np.zeros_like(labels)
    for label in np.unique(labels[labels > 0]):
        voxels = np.flatnonzero(labels == label)
        if len(voxels) >= 2 * FEW_VOXELS:
            few.flat[rng.choice(voxels, FEW_VOXELS, replace=False)] = label
    return few, np.where(np.isin(labels, few) & (few == 0), labels, 0).astype(np.int16)


def pairs(matrix):
    return np.asarray(matrix)[np.triu_indices(len(matrix), 1)]


def rms(values):
    return np.sqrt(np.mean(values**2))


def slope(found, reference):
    return pairs(found) @ pairs(reference) / (pairs(reference) @ pairs(reference))


def valid(run, folder):
    """Regions | least eigenvalue | nilearn's results are finite | flagged | factor | advice"""
    audit = run.audit(folder, both_atlases(run))
    for name, tests in audit.atlases.items():
        covariance = tests.noise_free_covariance.values
        roots = [np.linalg.cholesky(each).T for each in (covariance, np.diag(np.diag(covariance)))]
        measures = [
            ConnectivityMeasure(EmpiricalCovariance(assume_centered=True), kind=kind)
            for kind in ("partial correlation", "tangent")
        ]
        is_taken = all(np.isfinite(each.fit_transform(roots)).all() for each in measures)
        figures = audit.summary["atlases"][name]["attenuation"]
        least = np.linalg.eigvalsh(tests.disattenuated)[0]
        about = (figures[key] for key in ("mostly_noise", "typical_factor", "advice"))
        yield figures["regions"], f"{least:.4f}", is_taken, *about


def depth(run, folder):
    """Parcels | thermal share: outer third of the parcels | deepest third"""
    labels = parcels(run, COUNTS[-1])
    tests = run.audit(folder, {"parcels": labels}).connectivity
    sizes = nib.affines.voxel_sizes(run.affine)
    distances = ndimage.distance_transform_edt(ndimage.binary_fill_holes(labels), sizes)
    depths = ndimage.mean(distances, labels, tests.region_a.values.astype(int))
    outer, _, deepest = np.array_split(tests.thermal_share.values[np.argsort(depths)], 3)
    yield len(depths), float(np.median(outer)), float(np.median(deepest))


def voxels(run, folder):
    """Parcels | thermal share: few | others | RMS error: Pearson | Ledoit-Wolf | ours | gain"""
    rng = np.random.default_rng(0)
    atlases = {}
    for name, labels in both_atlases(run).items():
        atlases[f"few{name}"], atlases[f"rest{name}"] = split(labels, rng)
    audit = run.audit(folder, atlases)
    series = {each.series.regions.label: each.series for each in audit._results.regional}
    for count in COUNTS:
        few, rest = audit.atlases[f"few{count}"], audit.atlases[f"rest{count}"]
        reference = pairs(rest.observed)
        values = series[f"few{count}"].time_series
        shrunk = ledoit_wolf(values / values.std(axis=0))[0]
        errors = [
            rms(pairs(each) - reference) for each in (few.observed, shrunk, few.disattenuated)
        ]
        shares = (float(each.thermal_share.median()) for each in (few, rest))
        yield count, *shares, *errors, f"{1 - errors[2] / errors[0]:+.1%}"


def added(run, folder):
    """Parcels | slope: Pearson | disattenuated | among thermal shares under a half (regions)"""
    atlases = both_atlases(run)
    for name, before in run.audit(folder, atlases).atlases.items():
        noisy = with_noise(run, _level_for_pearsons_slope(before))
        after = noisy.audit(folder, {name: atlases[name]}).connectivity
        slopes = [slope(after[each], before[each]) for each in ("observed", "disattenuated")]
        clear = np.flatnonzero(after.thermal_share < 0.5)
        matrices = (each.disattenuated[clear, clear] for each in (after, before))
        among_clear = f"{slope(*matrices):.2f}" if len(clear) > 1 else "n/a"
        yield name, *slopes, f"{among_clear} ({len(clear)})"


def with_noise(run, level):
    """As at R = 2, each voxel shares some noise with the one half a field of view away."""
    noise = level * np.random.default_rng(0).standard_normal((2, *run.series.shape), np.float32)
    real, imaginary = 0.97 * noise + 0.25 * np.roll(noise, run.series.shape[1] // 2, axis=2)
    return replace(run, series=np.hypot(run.series + real, imaginary))


def _level_for_pearsons_slope(tests):
    """The standard deviation of white noise in each voxel, were the time series not filtered."""
    variances = (tests.observed_std**2 * tests.voxels).values
    levels = np.sqrt(np.median(variances)) * np.geomspace(0.5, 4, 60)
    kept = [np.sqrt(variances / (variances + each**2)) for each in levels]
    slopes = np.array([slope(tests.observed * np.outer(k, k), tests.observed) for k in kept])
    return np.float32(levels[np.abs(slopes - PEARSON_SLOPE).argmin()])


def agreement(one, other):
    for name in one:
        values = [
            np.corrcoef(pairs(one[name][column]), pairs(other[name][column]))[0, 1]
            for column in ("observed", "disattenuated")
        ]
        yield name, *values, f"{values[1] - values[0]:+.3f}"


def halves(run, folder):
    """Parcels | agreement: Pearson | disattenuated | difference"""
    atlases = both_atlases(run)
    parts = (replace(run, series=each) for each in np.array_split(run.series, 2, axis=-1))
    yield from agreement(*(each.audit(folder, atlases).atlases for each in parts))


def runs(given, folder):
    """The head must lie alike in all runs."""
    atlases = both_atlases(given[0])
    found = {run.name: run.audit(folder, atlases).atlases for run in given}
    for one, other in combinations(found, 2):
        for row in agreement(found[one], found[other]):
            show(f"{one}, {other}", *row)


def show(*cells):
    texts = (f"{each:.3f}" if isinstance(each, float) else str(each) for each in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def main():
    checks = {each.__name__: each for each in (valid, depth, voxels, added, halves)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=[*checks, "runs"])
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--band", action="store_true")
    parser.add_argument("--realign", action="store_true")
    given = parser.parse_args()
    options = {"detrend": True}
    if given.realign:
        options |= {"realign": True, "confound_columns": ["trans_*", "rot_*"]}
    if given.band:
        options |= {"high_pass": 0.01, "low_pass": 0.1}
    warnings.filterwarnings("ignore", "One of the clusters is empty")
    with tempfile.TemporaryDirectory() as scratch:
        if given.check == "runs":
            runs([load(each, options) for each in given.paths], Path(scratch))
            return
        show("Run", checks[given.check].__doc__)
        for path in given.paths:
            run = load(path, options)
            try:
                for row in checks[given.check](run, Path(scratch)):
                    show(run.name, *row)
            except InputError as error:
                show(run.name, error)


if __name__ == "__main__":
    main()
