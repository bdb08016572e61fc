"""The size and cost of the report of a 96 × 96 × 40 study with 8 coils.

Give names of cases to run only those, and --slices for another size.
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np

import analysis
import recon
from analysis.report import page
from analysis.report.viewer import make_viewer

TARGET_MB = 25
REGIONS = 400
EPI = {"acceleration": 2, "multiband": 4, "epi": True, "partial_fourier": 0.75}
# The simulation's settings, the smoothing in mm, and whether there is an atlas.
CASES = {
    "plain": ({}, 0, False),
    "atlas": ({}, 0, True),
    "smoothed": ({}, 6, False),
    "multiband": ({"acceleration": 2, "multiband": 4}, 6, False),
    "epi": (EPI, 6, False),
}


def atlas_of(truth: Path) -> nib.Nifti1Image:
    """The object in regions of equal size."""
    with np.load(truth) as stored:
        inside, affine = np.abs(stored["object"]).T > 0, stored["affine"]
    labels = np.zeros(inside.shape, np.int16)
    labels[inside] = 1 + np.arange(inside.sum()) * REGIONS // inside.sum()
    return nib.Nifti1Image(labels, affine)


def measure(name: str, slices: int, folder: Path) -> float:
    settings, fwhm, has_atlas = CASES[name]
    path = folder / f"{name}.h5"
    truth = recon.simulate(path, recon.Simulation(slices=slices, frames=20, **settings))
    start, cost = time.process_time(), {}

    def measured(*arguments):
        before = time.process_time()
        tracemalloc.start()
        report = render(*arguments)
        cost.update(seconds=time.process_time() - before, peak=tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return report

    def kept(*arguments):
        return cost.setdefault("viewer", make_viewer(*arguments))

    scan, render = recon.read(path), page.noise_sections
    atlas = atlas_of(truth) if has_atlas else None
    audit = analysis.audit(scan, recon.Sense().fit(scan), fwhm=fwhm, atlas=atlas)
    with mock.patch.multiple(page, noise_sections=measured, make_viewer=kept):
        size = audit.save(folder).stat().st_size / 1e6
    viewer = cost["viewer"]
    print(
        f"{name:<10}{size:5.1f} MB; {cost['seconds']:.1f} of {time.process_time() - start:.0f} s "
        f"of CPU; {cost['peak'] / 1e6:.0f} MB of memory; checked to {viewer.difference:.3f}, left "
        f"out up to {viewer.left_out:.3f}",
        flush=True,
    )
    return size


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--slices", type=int, default=40)
    parser.add_argument("--keep", type=Path, help="a new folder to leave the results in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        sizes = [measure(name, options.slices, folder) for name in options.cases or CASES]
    print(f"target: below {TARGET_MB} MB")
    return max(sizes) >= TARGET_MB


if __name__ == "__main__":
    sys.exit(main())
