"""Time and peak memory of `ammust recon` and `ammust audit` as the run grows.

    python benchmarks/scale.py                        frames, slices, coils and regions
    python benchmarks/scale.py modern [--frames N]    a multiband run that fills the disk

The runs are simulated in the temporary folder (TMPDIR), and removed afterwards.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

PROGRAM = Path(sysconfig.get_path("scripts")) / "ammust"
USUAL = {"slices": 9, "coils": 8, "accelerate": 3, "frames": 100}
MODERN = {"slices": 60, "coils": 32, "accelerate": 2, "multiband": 4}
MATRIX, USUAL_REGIONS, MODERN_REGIONS = 96, 100, 400
MOST_TIME, MOST_MEMORY, MOST_MODERN_GB = 11, 1.3, 4
SHARE_OF_DISK = 0.85


def measure(*arguments: object) -> np.ndarray:
    """Seconds and peak resident GB of one command."""
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([PROGRAM, *map(str, arguments)], stdout=log, stderr=log)
        try:
            _, process.returncode, usage = os.wait4(process.pid, 0)
        except BaseException:
            process.terminate()
            process.wait()
            raise
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"ammust {arguments[0]} failed: {log.read()}")
    unit = 1 if sys.platform == "darwin" else 1024
    return np.array([time.perf_counter() - start, usage.ru_maxrss * unit / 1e9])


def simulate(folder: Path, settings: dict[str, int]) -> Path:
    path = folder / "run.h5"
    path.unlink(missing_ok=True)
    flags = [f"--{name}={value}" for name, value in settings.items()]
    measure("simulate", "-o", path, "--overwrite", "--matrix", MATRIX, *flags)
    return path


def make_atlas(run: Path, regions: int) -> Path:
    """Each voxel of the object goes to the nearest of some random voxels."""
    with np.load(run.with_name("run_truth.npz")) as truth:
        inside, affine = np.abs(truth["object"]).T > 0, truth["affine"]
    points = nib.affines.apply_affine(affine, np.argwhere(inside))
    centres = np.random.default_rng(0).choice(points, regions, replace=False)
    labels = np.zeros(inside.shape, np.int16)
    labels[inside] = 1 + KDTree(centres).query(points)[1]
    nib.Nifti1Image(labels, affine).to_filename(path := run.with_name("atlas.nii.gz"))
    return path


def cost(command: str, run: Path, regions: int = USUAL_REGIONS) -> np.ndarray:
    atlas = ["--atlas", make_atlas(run, regions)] if command == "audit" else []
    result = measure(command, run, "-o", run.parent / "out", *atlas)
    shutil.rmtree(run.parent / "out")
    return result


def row(case: str, command: str, figures: np.ndarray, usual: np.ndarray) -> np.ndarray:
    (seconds, peak), ratios = figures, figures / usual
    cells = f"{seconds:.1f} s | {ratios[0]:.2f} × | {peak:.2f} GB | {ratios[1]:.2f} ×"
    print(f"| {case} | `{command}` | {cells} |", flush=True)
    return ratios


def growth(folder: Path, frames: int) -> bool:
    settings = USUAL | {"frames": frames}
    run = simulate(folder, settings)
    # The first command compiles what later ones find in the cache.
    cost("audit", run)
    print("| Run | Command | Time | Growth | Peak memory | Growth |\n|---|---|---|---|---|---|")
    usual = {command: cost(command, run) for command in ("recon", "audit")}
    sizes = ", ".join(f"{settings[name]} {name}" for name in ("frames", "slices", "coils"))
    for command, figures in usual.items():
        row(f"{sizes}, {USUAL_REGIONS} regions", command, figures, figures)
    row("4 × the regions", "audit", cost("audit", run, 4 * USUAL_REGIONS), usual["audit"])
    holds = True
    for name, factor in (("frames", 10), ("slices", 4), ("coils", 4)):
        run = simulate(folder, settings | {name: factor * settings[name]})
        for command, figures in usual.items():
            ratios = row(f"{factor} × the {name}", command, cost(command, run), figures)
            holds &= name != "frames" or bool((ratios <= (MOST_TIME, MOST_MEMORY)).all())
    print(f"Target for 10 × the frames: {MOST_TIME} × the time, {MOST_MEMORY} × the memory")
    return holds


def modern(folder: Path, frames: int | None) -> bool:
    image = 8 * MATRIX**2 * MODERN["slices"]
    raw = image * MODERN["coils"] / (MODERN["accelerate"] * MODERN["multiband"])
    # Beside the raw data, the disk holds the series spooled, as NIfTI files, and as magnitudes.
    frames = frames or int(SHARE_OF_DISK * shutil.disk_usage(folder).free / (raw + 2.5 * image))
    print(f"Simulating {frames} frames, about {frames * raw / 1e9:.1f} GB", flush=True)
    run = simulate(folder, MODERN | {"frames": frames})
    seconds, peak = cost("audit", run, MODERN_REGIONS)
    print(f"audit: {seconds:.0f} s, {peak:.2f} GB at the peak (target: below {MOST_MODERN_GB})")
    return peak < MOST_MODERN_GB


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["growth", "modern"], default="growth")
    parser.add_argument("--frames", type=int, help="of the modern run, or of the smallest run")
    given = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with tempfile.TemporaryDirectory() as folder:
        if given.part == "modern":
            return not modern(Path(folder), given.frames)
        return not growth(Path(folder), given.frames or USUAL["frames"])


if __name__ == "__main__":
    sys.exit(main())
