"""The audit of a NIfTI series, against the exact audit, and helpers for real scans.

Usage: python benchmarks/estimated_noise.py exact|coverage
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, signal
from scipy.cluster.vq import kmeans2

import analysis
import recon

FRAMES = 200
# Pairs of regions with a larger exact induced correlation count as aliased.
ALIASED = 0.05
HEAD = recon.Simulation(matrix=(48, 48), frames=FRAMES, networks=0, physiology=0.015, coils=12)
STACK = {"slices": 6, "slice_thickness": 10.0, "coils": 24}
# The simulation's changes, the method, and the smoothing in mm (voxels are 5 mm).
CONDITIONS = {
    "SENSE, R = 2": ({"acceleration": 2}, recon.Sense(), 0),
    "SENSE, R = 3": ({}, recon.Sense(), 0),
    "SENSE, R = 4": ({"acceleration": 4}, recon.Sense(), 0),
    "SENSE, R = 3, 50 rows": ({"matrix": (48, 50)}, recon.Sense(), 0),
    "SENSE, R = 3, smoothed": ({}, recon.Sense(), 10),
    "SENSE, R = 3, partial Fourier": ({"partial_fourier": 0.75}, recon.Sense(), 0),
    "GRAPPA, R = 2": ({"acceleration": 2}, recon.Grappa(), 0),
    "GRAPPA, R = 3": ({}, recon.Grappa(), 0),
    "GRAPPA, R = 4, smoothed": ({"acceleration": 4}, recon.Grappa(), 10),
    "Multiband 2, R = 2": ({**STACK, "multiband": 2, "acceleration": 2}, recon.Sense(), 0),
    "Multiband 3, slice-GRAPPA": (
        {**STACK, "multiband": 3, "acceleration": 1},
        recon.SliceGrappa(),
        0,
    ),
}


def slow(rng, frames, *shape):
    shocks = rng.standard_normal((frames + 30, *shape))
    return signal.lfilter([0.7], [1, -0.714], shocks, axis=0)[30:]


def squares(mask, side):
    """Labels (slice, y, x) of the squares that lie wholly in the object."""
    z, y, x = np.indices(mask.shape)
    keys = (z * 1000 + y // side) * 1000 + x // side
    names, counts = np.unique(keys[mask], return_counts=True)
    whole = names[counts == side**2]
    return np.where(np.isin(keys, whole), np.searchsorted(whole, keys) + 1, 0).astype(np.int16)


def of_array(series, folder, affine=None, **options):
    """`series` is (time, slice, y, x)."""
    affine = np.eye(4) if affine is None else affine
    nib.save(nib.Nifti1Image(np.abs(series).T.astype(np.float32), affine), folder / "bold.nii")
    if "atlas" in options:
        options["atlas"] = nib.Nifti1Image(options["atlas"].T, affine)
    return analysis.audit_run(folder / "bold.nii", **{"phase_encoding": "j", "tr": 1.0} | options)


def beside_exact(name, seed, folder, frames=FRAMES):
    """The exact and estimated audits of one run, and the pairs of regions that share no signal.

    Three true networks join regions that alias onto each other.
    """
    changes, method, fwhm = CONDITIONS[name]
    settings = replace(HEAD, seed=seed, frames=frames, **changes)
    recon.simulate(folder / "run.h5", settings, overwrite=True)
    scan, rng = recon.read(folder / "run.h5"), np.random.default_rng(seed)
    model = method.fit(scan)
    labels = squares(analysis.audit(scan, model).mask.values, 2 + (scan.slices > 1 or fwhm > 0))
    exact = analysis.audit(
        scan, model, atlas=nib.Nifti1Image(labels.T, scan.geometry.affine), fwhm=fwhm
    )
    series = np.abs(np.concatenate(list(exact._results.run.series.blocks())))
    centres = np.array(ndimage.center_of_mass(labels > 0, labels, range(1, labels.max() + 1)))
    distances = np.linalg.norm((centres[:, None] - centres) * [100, 1, 1], axis=-1)
    # Blur shares each voxel's own physiology with its neighbours.
    free = np.triu(distances > (5 if fwhm or "Fourier" in name else 0), 1)
    aliased = np.argwhere(
        (np.abs(exact.connectivity.induced.values) > 0.1) & (distances > 5) & free
    )
    for pair in aliased[rng.permutation(len(aliased))[:3]]:
        series = series * (1 + 0.02 * slow(rng, frames, 1, 1, 1) * np.isin(labels, pair + 1))
        free[np.ix_(pair, pair)] = False
    estimated = of_array(series, folder, atlas=labels)
    return exact, estimated, free, distances > 5


def exact(folder, runs=3):
    print("| Run | Slope | Aliased pairs | False among them, % | Uncorrected | Thermal std |")
    for name in CONDITIONS:
        true, found, p, plain, ratios = [], [], [], [], []
        for seed in range(runs):
            known, estimated, free, far = beside_exact(name, seed, folder)
            # The networks add variance, so covariances are compared.
            scales = [each.connectivity.observed_std.values for each in (known, estimated)]
            rescaled = estimated.connectivity.induced.values * np.outer(
                *[scales[1] / scales[0]] * 2
            )
            true += [known.connectivity.induced.values[free & far]]
            found += [rescaled[free & far]]
            p += [estimated.connectivity.p.values[free & far]]
            plain += [estimated.connectivity.p_uncorrected.values[free & far]]
            ratios += [np.median((estimated.thermal_std / known.thermal_std).values[known.mask])]
        true, found, p, plain = map(np.concatenate, (true, found, p, plain))
        is_aliased = np.abs(true) > ALIASED
        rates = (100 * np.mean(each[is_aliased] < 0.05) for each in (p, plain))
        print(
            f"| {name} | {true @ found / (true @ true):.2f} | {is_aliased.sum()} | "
            f"{' | '.join(f'{r:.1f}' for r in rates)} | {np.mean(ratios):.3f} |",
            flush=True,
        )


def covered(seed, folder, frames=FRAMES, **options):
    """Whether each interval holds the true correlation, from the exact and the estimated noise."""
    rng = np.random.default_rng(seed)
    settings = replace(HEAD, seed=seed, frames=frames, physiology=0.0)
    truth = np.load(recon.simulate(folder / "run.h5", settings, overwrite=True))
    scan, magnitude = recon.read(folder / "run.h5"), np.abs(truth["object"])
    labels = squares(magnitude > 0.3 * magnitude.max(), 3)
    loadings = rng.standard_normal((labels.max(), 3)) * rng.uniform(0.2, 1, (labels.max(), 1))
    loadings = np.hstack([loadings, np.eye(len(loadings))])
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    signals = (
        slow(rng, frames, loadings.shape[1]) @ loadings.T * rng.uniform(0.006, 0.02, len(loadings))
    )
    changes = np.pad(signals, [(0, 0), (1, 0)])[:, labels] * truth["object"]
    coils = np.fft.ifftshift(changes[:, :, None] * truth["sensitivities"], (-2, -1))
    added = np.fft.fftshift(np.fft.fft2(coils, norm="ortho"), (-2, -1)).astype(np.complex64)
    run = scan.changed(load=lambda at, lines: scan.load(at, lines) + added[list(at)][..., lines, :])
    atlas = nib.Nifti1Image(labels.T, scan.geometry.affine)
    known = analysis.audit(run, recon.Sense().fit(run), atlas=atlas, **options)
    estimated = of_array(
        np.concatenate(list(known._results.run.series.blocks())), folder, atlas=labels, **options
    )
    hits = []
    for tests in known.connectivity, estimated.connectivity:
        holds = (tests.disattenuated_low <= loadings @ loadings.T) & (
            tests.disattenuated_high >= loadings @ loadings.T
        )
        hits.append(holds.values[np.triu(tests.disattenuated.notnull().values, 1)])
    return hits


def coverage(folder):
    for name, options in (
        ("No filter", {}),
        ("0.01 to 0.1 Hz", {"high_pass": 0.01, "low_pass": 0.1}),
    ):
        hits = zip(*(covered(seed, folder, **options) for seed in range(10)), strict=True)
        print(
            f"| {name} | " + " | ".join(f"{100 * np.concatenate(each).mean():.1f}" for each in hits)
        )


def real(data, name):
    return nib.load(data / f"{name}_bold.nii.gz").get_fdata(dtype=np.float32).T


def parcels(series, count=400):
    mean = series.mean(axis=0)
    inside = mean > 0.25 * np.percentile(mean, 99)
    labels = np.zeros(mean.shape, np.int16)
    labels[inside] = 1 + kmeans2(np.argwhere(inside) * 1.0, count, 5, minit="points", seed=0)[1]
    return labels


def excess_removed(audit, second):
    """The maps of an audit, set against the voxel correlations in `second`, other frames.

    Those lose their trend and 8 principal components. Excess is over five rows further. Offsets
    wrap around the image, and the phase encoding runs along j.
    """
    noise, mask = audit._noisy.noise, audit.mask
    values = signal.detrend(second[:, mask], axis=0)
    scaled = values / np.linalg.norm(values, axis=0).clip(1e-9)
    shared = np.linalg.eigh(scaled @ scaled.T)[1][:, -8:]
    values -= shared @ (shared.T @ values)
    unit, share = np.zeros(second.shape, np.float32), np.zeros(mask.shape)
    share[mask] = np.sqrt(noise.variance[mask] * (len(second) - 10)) / np.linalg.norm(
        values, axis=0
    ).clip(1e-9)
    unit[:, mask] = values / np.linalg.norm(values, axis=0).clip(1e-9)
    maps = {
        key: each.transpose(1, 2, 0) for key, each in zip(noise.offsets, noise.maps, strict=True)
    }

    def correlations(lag, rows):
        end = len(mask) - lag
        both = mask[:end] & np.roll(mask[lag:], -rows, 1)
        return (unit[:, :end] * np.roll(unit[:, lag:], -rows, 2)).sum(axis=0)[both], both

    size = mask.shape[1]
    listed = {(each["slices"], each["rows"] % size) for each in audit.summary["alias_offsets"]}
    before = after = 0
    for lag, rows in {(lag, rows if lag else min(rows, size - rows)) for lag, rows in listed}:
        found, both = correlations(lag, rows)
        floor = np.mean(correlations(lag, rows + 5)[0] ** 2)
        scale = share[: len(both)] * np.roll(share[lag:], -rows, 1)
        left = found - (scale * maps[lag, rows])[both]
        before += np.sum(found**2 - floor)
        after += np.sum(left**2 - floor)
    return 1 - np.sqrt(max(after, 0) / before)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"exact": exact, "coverage": coverage}
        parts[sys.argv[1]](Path(scratch))
