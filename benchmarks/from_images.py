"""The audit of a NIfTI series beside nilearn's extraction, and as the run grows.

python -m benchmarks.from_images SERIES     a real run, with 400 regions
python -m benchmarks.from_images            104 × 104 × 72 of noise, with 120 and 1,200 frames
"""

import statistics
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from analysis.output.nifti import NiftiStream
from benchmarks.headline import timed
from benchmarks.scale import PROGRAM, measure
from recon.data.geometry import Geometry

CLEANING = ("--detrend", "--high-pass", 0.01, "--tr", 2)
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
    rounds = [(timed(*ours), timed(sys.executable, "-c", NILEARN, series, atlas)) for _ in range(3)]
    own, theirs = map(statistics.median, zip(*rounds, strict=True))
    print(f"{series.name}: {own:.1f} s, nilearn {theirs:.1f} s: {own / theirs:.2f} × the time")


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
        beside_nilearn(Path(sys.argv[1]).resolve(), Path(scratch)) if sys.argv[1:] else growth(
            Path(scratch)
        )
