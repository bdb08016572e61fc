"""How well a black box is audited, and what leaks on real coil images.

python benchmarks/black_box.py [FOLDER OF SCANNER FILES]
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

import analysis
import recon
from ammust.operators.fourier import centred_fft

SIMULATION = recon.Simulation(matrix=(48, 48), frames=200, networks=0, physiology=0)
SEEDS = 40


def sense(kspace: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """For regular lines through the centre of k-space."""
    coils, rows, columns = kspace.shape
    step = np.diff(np.flatnonzero(kspace.any(axis=(0, 2)))).min()
    sets = maps.reshape(coils, step, -1).transpose(2, 0, 1)
    folded = step * centred_fft(kspace, (1, 2), inverse=True).reshape(coils, step, -1)[:, 0]
    normal = sets.conj().mT @ sets + 1e-7 * np.eye(step)
    unfolded = np.linalg.solve(normal, sets.conj().mT @ folded.T[..., None])
    return unfolded[..., 0].T.reshape(rows, columns)


def copying(kspace: np.ndarray, maps: np.ndarray) -> np.ndarray:
    image = sense(kspace, maps)
    return image + 0.3 * np.roll(image, len(image) // SIMULATION.acceleration, axis=0)


def distant_leakage(audit: analysis.Audit, rows: int) -> np.ndarray:
    """For some voxels of the object, the largest share that shows `rows` or more away."""
    inside = audit.mask.values
    shares = []
    for place in np.random.default_rng(0).permutation(np.argwhere(inside))[:SEEDS]:
        leakage = audit.seed(place[::-1]).leakage
        assert leakage is not None
        is_distant = np.abs(np.arange(inside.shape[1]) - place[1]) >= rows
        shares.append(np.abs(leakage.values * inside)[:, is_distant].max())
    return np.array(shares)


def false_positives(scan: recon.Scan, exact: analysis.Audit, replicas: int) -> None:
    """Among pairs of voxels, where nothing is connected."""
    audit = analysis.audit(
        scan, recon.BlackBox(sense).fit(scan), replicas=replicas, **voxels(exact)
    )
    assert audit.connectivity is not None
    places = np.argwhere(exact.mask.values[0])
    apart = places[:, None] - places
    upper = np.triu(np.ones(apart.shape[:2], bool), 1)
    fold = SIMULATION.matrix[1] // SIMULATION.acceleration
    aliased = upper & (apart[..., 1] == 0) & (apart[..., 0] % fold == 0)
    plain, corrected = (audit.connectivity[each].values < 0.05 for each in ("p_uncorrected", "p"))
    print(
        f"{replicas} replicas, false positives at 5%: {corrected[aliased].mean():.1%} of "
        f"{aliased.sum()} aliased pairs ({plain[aliased].mean():.0%} uncorrected), "
        f"{corrected[upper].mean():.1%} of all"
    )


def voxels(audit: analysis.Audit) -> dict[str, Any]:
    """Each voxel of the object as a region."""
    inside = audit.mask.values
    labels = (np.cumsum(inside).reshape(inside.shape) * inside).astype(np.int16)
    return {"atlas": nibabel.Nifti1Image(labels.T, audit.mask.attrs["affine"])}


def simulated(path: Path) -> None:
    recon.simulate(path, SIMULATION)
    scan = recon.read(path)
    exact = analysis.audit(scan, recon.Sense(assumed_noise="white").fit(scan))
    boxed = analysis.audit(scan, recon.BlackBox(sense).fit(scan))
    for name in ("thermal_std", "gfactor"):
        sampled, truth = getattr(boxed, name), getattr(exact, name)
        scores = ((sampled - truth) / sampled.standard_error).values[exact.mask.values]
        print(f"SENSE as a black box, {name}: errors {scores.mean():.2f} ± {scores.std():.2f} SE")
    for replicas in (40, 200):
        false_positives(scan, exact, replicas)
    copied = analysis.audit(scan, recon.BlackBox(copying).fit(scan), replicas=20)
    print(f"A method that copies 30%: median leakage {np.median(distant_leakage(copied, 8)):.3f}")


def bart(path: Path, snr: float, weight: float) -> None:
    recon.simulate(path, replace(SIMULATION, snr=snr, frames=100))
    scan = recon.read(path)
    command = f"bart pics -S -l1 -r {weight} {{kspace}} {{maps}} {{image}}"
    exact, audit = (
        analysis.audit(scan, each.fit(scan), replicas=100)
        for each in (recon.Sense(), recon.BlackBox(command))
    )
    ratio = 1 / audit.summary["figures"]["observed_over_predicted_std"]
    share = np.median((audit.thermal_std / exact.thermal_std).values[exact.mask.values])
    print(
        f"SNR {snr}, {command}: predicted over observed {ratio:.3f}; {share:.2f} of SENSE's noise"
    )


def real(path: Path) -> None:
    scan = recon.read(path, axes="y,x,coil", accelerate=4)
    for method in (recon.Sense(), recon.Grappa()):
        for leakage in ("auto", "measured"):
            audit = analysis.audit(scan, method.fit(scan), leakage=leakage)
            shares = distant_leakage(audit, 12)
            print(
                f"{path.name}, R = 4, {method.name}, leakage {leakage}: median "
                f"{np.median(shares):.1%}, largest {shares.max():.1%}; {audit.summary['leakage']}"
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        simulated(Path(folder, "run.h5"))
        bart(Path(folder, "usual.h5"), snr=40, weight=0.01)
        # Regular lines give BART no scale, so its weight is in the units of the data.
        bart(Path(folder, "noisy.h5"), snr=8, weight=30)
    for data in sys.argv[1:]:
        real(Path(data, "brain_16ch.mat"))
