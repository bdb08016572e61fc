"""GRAPPA beside pygrappa at its best setting, on the same lines and calibration data.

It also measures iterative SENSE and the coil combiners.

Usage: python benchmarks/peers_grappa.py FOLDER, with brain_16ch.mat and brain_8ch.cfl in FOLDER.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from peers import error, zero_filled
from pygrappa import grappa

import recon
from ammust.operators.fourier import centred_fft
from recon.methods.combination import LocalSvd, LsCombination, MlCombination, OptimalCombination
from recon.methods.grappa import Grappa
from recon.methods.iterative_sense import IterativeSense

FILES = {"brain_16ch.mat": "y,x,coil", "brain_8ch.cfl": None}
ACCELERATION = 4
# pygrappa's window counts missing lines too: 7 reaches two acquired lines, 13 three or four.
WINDOWS = [(7, 7), (9, 7), (13, 5), (13, 7), (13, 9)]
WEIGHTS = [0.003, 0.01, 0.03, 0.1, 0.3]


def root_sum_of_squares(kspace):
    return np.linalg.norm(centred_fft(kspace, (-2, -1), inverse=True), axis=0)


def main(folder):
    for name, axes in FILES.items():
        full = recon.read(folder / name, axes=axes)
        kspace, scan = full.frame(0)[0].astype(complex), full.accelerated(ACCELERATION)
        reference = root_sum_of_squares(kspace)
        for method in (Grappa(), IterativeSense()):
            image = method.fit(scan).reconstruct(scan).values[0, 0]
            print(f"{name} {method.name}: {error(image, reference):.4f}", flush=True)
        for label, other in {
            "variable density": full.accelerated(ACCELERATION, sampling="variable-density"),
            "2 × 2 with the centre": full.accelerated(
                2, readout_acceleration=2, keep_calibration=True
            ),
        }.items():
            image = IterativeSense().fit(other).reconstruct(other).values[0, 0]
            print(f"{name} iterative-sense, {label}: {error(image, reference):.4f}", flush=True)
        for method in (OptimalCombination(), LocalSvd(), MlCombination(), LsCombination()):
            image = method.fit(full).reconstruct(full).values[0, 0]
            print(f"{name} {method.name}, fully sampled: {error(image, reference):.4f}", flush=True)
        frame = zero_filled(kspace, scan.patterns[0].lines)
        calibration = scan.calibration.kspace[0].astype(complex)
        for window, weight in product(WINDOWS, WEIGHTS):
            filled = grappa(frame, calibration, window, coil_axis=0, lamda=weight)
            found = error(root_sum_of_squares(filled), reference)
            print(f"{name} pygrappa {window} {weight:g}: {found:.4f}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
