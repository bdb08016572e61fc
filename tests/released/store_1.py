"""Run under bc28726, this wrote the archive of the formats of version 1.

python store_1.py version-1.tar.xz
"""

import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import analysis

SEED = (9, 7, 0)
STUDY_OPTIONS = ("--spheres", "spheres.tsv", "--detrend", "--set", "tikhonov=0.01", "--no-regrid")
AUDITS = {
    "exact": "run.h5 --fwhm 12 --detrend --global-signal --high-pass 0.02 --drop 1",
    "grappa": "run.h5 --method grappa",
    "linearised": "run.h5 --method ml-sense --replicas 20",
    "sampled": "run.h5 --sampled --replicas 20",
    "multiband": "epi.h5 --slice-timing --partial-fourier homodyne",
}
_KEPT = ("model.nc", "pipeline.json", "bold.nii.gz", "seed-1.json")


def seed_numbers(folder):
    seed = analysis.load(folder).seed(SEED)
    maps = {"induced": seed.induced, "observed": seed.observed, "tests": seed.connectivity}
    found = {f"{part} {name}": each.values for part in maps for name, each in maps[part].items()}
    return found | {"leakage": seed.leakage.values}


def store(root):
    def ammust(text):
        subprocess.run(
            [Path(sys.executable).with_name("ammust"), *text.split()], cwd=root, check=True
        )

    small = "--matrix 16 --coils 4 --accelerate 2 --calibration-lines 16 --frames 26"
    ammust(f"simulate -o run.h5 {small}")
    multiband = "--coils 8 --epi --slices 2 --multiband 2 --partial-fourier 0.75"
    ammust(f"simulate -o epi.h5 {small} {multiband}")
    for name, options in AUDITS.items():
        ammust(f"audit {options} -o {name}")
        for path in (root / name).iterdir():
            if not path.name.endswith(_KEPT):
                path.unlink()
        numbers = {key: each.astype(np.float32) for key, each in seed_numbers(root / name).items()}
        np.savez_compressed(root / f"{name}.npz", **numbers)
    (root / "spheres.tsv").write_text(
        "x\ty\tz\tradius\n0\t60\t0\t20\n0\t-60\t0\t20\n50\t0\t0\t20\n"
    )
    (root / "runs.tsv").write_text("input\tname\nrun.h5\tfinished\nrun.h5\tunfinished\n")
    ammust(f"study runs.tsv -o study {' '.join(STUDY_OPTIONS)}")
    shutil.rmtree(root / "study" / "unfinished")
    for path in [*root.glob("study/study-*"), *root.glob("epi*")]:
        path.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, tarfile.open(sys.argv[1], "w:xz") as archive:
        store(Path(folder))
        for each in sorted(Path(folder).iterdir()):
            archive.add(each, each.name)
