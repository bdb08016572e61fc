"""The audit of a NIfTI series beside nilearn's extraction, and as the run grows.

python -m benchmarks.from_images SERIES     a real run, with 400 regions
python -m benchmarks.from_images            104 × 104 × 72 of noise, with 120 and 1,200 frames
"""

import json
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from analysis.output.nifti import NiftiStream
from benchmarks.headline import timed
from benchmarks.scale import PROGRAM, measure
from recon.data.geometry import Geometry

CLEANING = ("--detrend", "--high-pass", 0.01, "--tr", 2)
ROUNDS = 11
NILEARN = """
import sys
from nilearn.maskers import NiftiLabelsMasker
masker = NiftiLabelsMasker(sys.argv[2], detrend=True, high_pass=0.01, t_r=2.0)
masker.fit_transform(sys.argv[1])
"""


def parcels(mean: np.ndarray, affine: np.ndarray, path: Path, regions: int = 400) -> Path:
    inside = mean > 0.25 * np.percentile(mean, 99)
    points = nib.affines.apply_affine(affine, np.argwhere(inside))
    labels = np.zeros(inside.shape, np.int16)
    centres = np.random.default_rng(0).choice(points, regions, replace=False)
    labels[inside] = 1 + KDTree(centres).query(points)[1]
    nib.Nifti1Image(labels, affine).to_filename(path)
    return path


def beside_nilearn(series: Path, folder: Path) -> None:
    image = nib.load(series)
    atlas = parcels(np.asarray(image.dataobj[..., 5]), image.affine, folder / "labels.nii.gz")
    ours = (
        PROGRAM,
        "audit",
        series,
        "-o",
        folder / "out",
        "--overwrite",
        "--atlas",
        atlas,
        *CLEANING,
    )
    peer = sys.executable, "-c", NILEARN, series, atlas
    rounds = [(timed(*ours), timed(*peer)) for _ in range(ROUNDS)]
    own, theirs = map(statistics.median, zip(*rounds, strict=True))
    print(f"{series.name}: {own:.1f} s, nilearn {theirs:.1f} s: {own / theirs:.2f} × the time")


def beside_fmriprep(series: Path, folder: Path) -> None:
    """With motion, a warp and a field map, onto a template's grid of 2 mm."""
    from tests.analysis.derivatives import SPACE, STEM, Results

    image = nib.load(series)
    centre = nib.affines.apply_affine(image.affine, np.array(image.shape[:3]) / 2)
    affine = nib.affines.from_matvec(2 * np.eye(3), centre - [96, 114, 96])
    grid = nib.Nifti1Image(np.zeros((97, 115, 97), np.float32), affine)
    results = Results(folder / "fmriprep", grid, image.shape[3], size=0.4)
    shutil.copy(series, run := folder / f"{STEM}_bold.nii.gz")
    (folder / f"{STEM}_bold.json").write_text(json.dumps(results.sidecar))
    start = time.perf_counter()
    resampled = results.resampled(run)
    theirs, first = time.perf_counter() - start, np.asarray(resampled.dataobj[..., 5])
    atlas = parcels(first, affine, folder / f"tpl-{SPACE}_dseg.nii.gz")
    own = parcels(np.asarray(image.dataobj[..., 5]), image.affine, folder / "labels.nii.gz")
    audit = "audit", run, "-o", folder / "out", "--overwrite", *CLEANING
    plain = measure(*audit, "--atlas", own)
    ours = measure(*audit, "--atlas", atlas, "--fmriprep", results.folder)
    print(
        f"With --fmriprep: {ours[0]:.1f} s and {ours[1]:.2f} GB, {ours[0] / plain[0]:.2f} × the "
        f"time without, and {ours[0] / theirs:.2f} × that of fMRIPrep's resampler"
    )


def large_run(folder: Path, frames: int) -> tuple[Path, Path]:
    """Multiband 8, whose noise correlates with the next band's, a third of the rows further."""
    shape, rng = (72, 104, 104), np.random.default_rng(0)
    places = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) / 2
    head = 1000 * (np.linalg.norm(places / [36, 47, 38], axis=-1) < 1).astype(np.float32)
    geometry = Geometry((2, 2, 2), np.diag([2.0, 2, 2, 1]))
    with (path := folder / "run_bold.nii.gz").open("wb") as file:
        stream = NiftiStream(file, (frames, *shape), np.dtype(np.int16), geometry, 0.8)
        for _ in range(frames):
            noise = 20 * rng.standard_normal(shape, np.float32)
            stream.write(np.abs(head + noise + 0.4 * np.roll(noise, (9, 35), (0, 1))))
        stream.finish()
    return path, parcels(head.T, geometry.affine, folder / "labels.nii.gz")


def growth(folder: Path) -> None:
    for frames in (120, 1200):
        series, atlas = large_run(folder, frames)
        options = "-o", folder / "out", "--overwrite", "--atlas", atlas, *CLEANING
        seconds, peak = measure("audit", series, *options)
        print(f"{frames} frames: {seconds:.0f} s, {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:]:
            beside_nilearn(Path(sys.argv[1]).resolve(), Path(scratch))
            beside_fmriprep(Path(sys.argv[1]).resolve(), Path(scratch))
        else:
            growth(Path(scratch))
