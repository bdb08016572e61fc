"""The size and cost of the report of a 96 × 96 × 40 study with 8 coils.

Give names of cases to run only those, and --slices or --regions for another size.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import analysis
import recon
from analysis.report.viewer import make_viewer

TARGET_MB = 25
EPI = {"acceleration": 2, "multiband": 4, "epi": True, "partial_fourier": 0.75}
# The simulation's settings, the smoothing in mm, and whether there is an atlas.
CASES = {
    "plain": ({}, 0, False),
    "atlas": ({}, 0, True),
    "smoothed": ({}, 6, False),
    "multiband": ({"acceleration": 2, "multiband": 4}, 6, False),
    "epi": (EPI, 6, False),
}


def atlas_of(truth: Path, regions: int) -> nib.Nifti1Image:
    """The object in regions of equal size."""
    with np.load(truth) as stored:
        inside, affine = np.abs(stored["object"]).T > 0, stored["affine"]
    labels = np.zeros(inside.shape, np.int16)
    labels[inside] = 1 + np.arange(inside.sum()) * regions // inside.sum()
    return nib.Nifti1Image(labels, affine)


def measure(name: str, slices: int, regions: int, folder: Path) -> float:
    settings, fwhm, has_atlas = CASES[name]
    path = folder / f"{name}.h5"
    truth = recon.simulate(path, recon.Simulation(slices=slices, frames=20, **settings))
    scan = recon.read(path)
    atlas = atlas_of(truth, regions) if has_atlas else None
    audit = analysis.audit(scan, recon.Sense().fit(scan), fwhm=fwhm, atlas=atlas)
    size, viewer = audit.save(folder).stat().st_size / 1e6, make_viewer(audit._noisy, [])
    print(
        f"{name:<10}{size:5.1f} MB; checked to {viewer.difference:.3f}, left out up to "
        f"{viewer.left_out:.3f}",
        flush=True,
    )
    return size


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--slices", type=int, default=40)
    parser.add_argument("--regions", type=int, default=400)
    parser.add_argument("--keep", type=Path, help="a new folder to leave the results in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        sizes = [
            measure(name, options.slices, options.regions, folder)
            for name in options.cases or CASES
        ]
    print(f"target: below {TARGET_MB} MB")
    return max(sizes) >= TARGET_MB


if __name__ == "__main__":
    sys.exit(main())
