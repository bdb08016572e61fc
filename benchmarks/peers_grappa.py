"""GRAPPA beside pygrappa at its best setting, on the same lines and calibration data.

Usage: python benchmarks/peers_grappa.py FOLDER, with brain_16ch.mat and brain_8ch.cfl in FOLDER.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from pygrappa import grappa

import recon
from ammust.operators.fourier import centred_fft
from recon.methods.grappa import Grappa
from recon.methods.iterative_sense import IterativeSense

FILES = {"brain_16ch.mat": "y,x,coil", "brain_8ch.cfl": None}
ACCELERATION = 4
# pygrappa's window counts missing lines too: 5 and 7 reach two acquired lines, 13 three or four.
WINDOWS = [(5, 5), (7, 5), (7, 7), (13, 5)]
WEIGHTS = [1e-4, 1e-3, 1e-2, 1e-1, 1.0]


def root_sum_of_squares(kspace):
    return np.linalg.norm(centred_fft(kspace, (-2, -1), inverse=True), axis=0)


def error(image, reference):
    mask = reference > 0.1 * np.percentile(reference, 99)
    return np.linalg.norm((np.abs(image) - reference)[mask]) / np.linalg.norm(reference[mask])


def main(folder):
    for name, axes in FILES.items():
        full = recon.read(folder / name, axes=axes)
        kspace, scan = full.frame(0)[0].astype(complex), full.accelerated(ACCELERATION)
        reference = root_sum_of_squares(kspace)
        for method in (Grappa(), IterativeSense()):
            image = method.fit(scan).reconstruct(scan).values[0, 0]
            print(f"{name} {method.name}: {error(image, reference):.4f}", flush=True)
        held = np.isin(np.arange(scan.grid.rows), scan.patterns[0].lines)[:, None]
        calibration = scan.calibration.kspace[0].astype(complex)
        for window, weight in product(WINDOWS, WEIGHTS):
            filled = grappa(kspace * held, calibration, window, coil_axis=0, lamda=weight)
            found = error(root_sum_of_squares(filled), reference)
            print(f"{name} pygrappa {window} {weight:g}: {found:.4f}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
