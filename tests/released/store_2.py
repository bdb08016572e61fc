"""Run under a22854a, this wrote the archive of models and pipelines of version 2.

python store_2.py version-2.tar.xz
"""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import analysis

SEED = (9, 7, 0)
IMAGE = "run_part-mag_bold.nii.gz"
AUDITS = {
    "raw": "run.h5 --fwhm 12 --detrend --global-signal --high-pass 0.02 --drop 1",
    "moved": "run.h5 --realign --censor 0.6 --confound-columns trans_x --interpolation linear",
    "estimated": f"{IMAGE} --detrend --low-pass 0.3 --cleaning xcp-d",
    "estimated-moved": f"{IMAGE} --realign --smooth 20",
}
BIDS_OPTIONS = [
    "--fmriprep",
    "dataset/derivatives/fmriprep",
    "--atlas",
    "dataset/derivatives/tpl-SimulatedTemplate_atlas-Squares_dseg.nii.gz",
]
_KEPT = ("model.nc", "pipeline.json", "bold.nii.gz", "bold.json", "seed-1.json", "summary.json")


def stored_numbers(folder):
    saved = analysis.load(folder)
    seed = saved.seed(SEED)
    maps = {"induced": seed.induced, "observed": seed.observed, "tests": seed.connectivity}
    found = {f"{part} {name}": each.values for part in maps for name, each in maps[part].items()}
    null = saved.save_null(folder / "null.nii.gz", frames=2, overwrite=True)
    values = nib.load(null).get_fdata()
    return found | {"null": values / values.max()}


def store(root):
    def ammust(text):
        subprocess.run([Path(sys.executable).with_name("ammust"), *text.split()], check=True)

    os.chdir(root)
    small = "--matrix 16 --coils 4 --accelerate 2 --calibration-lines 16 --frames 44"
    ammust(f"simulate -o run.h5 {small} --motion 2")
    ammust("recon run.h5 -o images")
    for name in (IMAGE, "run_part-mag_bold.json"):
        shutil.move(f"images/{name}", name)
    for name, options in AUDITS.items():
        ammust(f"audit {options} -o {name}")
        numbers = stored_numbers(root / name)
        np.savez_compressed(name, **{key: each.astype("f4") for key, each in numbers.items()})
        for path in (root / name).iterdir():
            if not path.name.endswith(_KEPT):
                path.unlink()
    ammust(f"simulate -o dataset --subjects 3 {small.replace('16', '20')}")
    ammust(f"bids dataset results participant {' '.join(BIDS_OPTIONS)}")
    ammust("bids dataset results group")
    for path in [*root.glob("results/**/*")]:
        is_large = path.suffix in (".html", ".png") or "space-" in path.name
        if is_large and path.is_file():
            path.write_bytes(b"")
    shutil.rmtree("images")
    for path in root.glob("run[._]*"):
        if not path.name.startswith("run_part-mag"):
            path.unlink()


if __name__ == "__main__":
    with tarfile.open(sys.argv[1], "w:xz") as archive, tempfile.TemporaryDirectory() as folder:
        store(Path(folder))
        for each in sorted(Path(folder).iterdir()):
            archive.add(each, each.name)
