"""Induced correlation and attenuation against the size of a region, on real scans.

Usage: python -m benchmarks.region_size FOLDER_OF_REAL_SERIES > docs/region_size.tsv

Blocks of voxels lie at 150 random places, each paired with the block at its centre's strongest
alias. The figures are medians over those pairs, after detrending.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from analysis.audits.effect_size import _block
from benchmarks.estimated_noise import of_array, real

SHAPES = (1, 1, 1), (1, 2, 2), (2, 2, 2), (2, 3, 3), (3, 4, 4), (4, 5, 5), (6, 6, 6)
PLACES = 150


def rows(series: np.ndarray, folder: Path):
    run = of_array(series, folder, detrend=True)._results.voxels
    mask, partners = run.noisy.mask, run.noisy.partners
    centres = np.argwhere(mask & (partners.magnitude != 0))
    centres = np.random.default_rng(0).permutation(centres)[:PLACES]
    aliases = np.column_stack([each[*centres.T] for each in partners.place()])
    for shape in SHAPES:
        weights = sparse.vstack([_block(mask, at, shape) for at in (*centres, *aliases)], "csr")
        sizes = np.sqrt(run.spectra.describe(run.sums(weights))[1].variance)
        thermal = run.thermal.covariance(weights) / np.outer(sizes, sizes)
        kept = np.sqrt(1 - np.diag(thermal).clip(0, 1)).reshape(2, -1).prod(axis=0)
        yield np.prod(shape), np.median(np.abs(np.diag(thermal, PLACES))), 1 - np.median(kept)


if __name__ == "__main__":
    print("scan\tvoxels\tinduced\tattenuation")
    with tempfile.TemporaryDirectory() as scratch:
        for name in "siemens_grappa3", "philips_multiband4":
            for voxels, induced, lost in rows(real(Path(sys.argv[1]), name)[2:], Path(scratch)):
                print(f"{name}\t{voxels}\t{induced:.3f}\t{lost:.2f}")
