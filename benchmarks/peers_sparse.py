"""The sparse methods on two public brain scans at R = 4, beside `bart pics -l1` at its best weight.

Usage: python benchmarks/peers_sparse.py FOLDER [FILE ...], with brain_16ch.mat and brain_8ch.cfl
in FOLDER.
"""

import sys
from pathlib import Path

import numpy as np
from peers import Bart, error, zero_filled

import recon
from ammust.operators.fourier import centred_fft

FILES = {"brain_16ch.mat": "y,x,coil", "brain_8ch.cfl": None}
SAMPLINGS = {
    "regular": {},
    "variable density": {"sampling": "variable-density"},
    "variable density, 2 × 2": {"sampling": "variable-density", "regular_factor": 2},
}
PEER_WEIGHTS = (0.0001, 0.0003, 0.0005, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 1, 2, 3, 10)
PEER_ITERATIONS = 100


def peer_errors(kspace: np.ndarray, lines: np.ndarray, reference: np.ndarray) -> dict:
    bart = Bart(full=kspace, k=zero_filled(kspace, lines))
    bart.run("ecalib -m1 -r24 full maps")
    return {
        each: error(
            bart.result(f"pics -S -l1 -r{each} -i{PEER_ITERATIONS} k maps image"), reference
        )
        for each in PEER_WEIGHTS
    }


def main(data: Path, names: list[str]) -> None:
    for name in names:
        full = recon.read(data / name, axes=FILES[name])
        kspace = full.kspace(0).values[0]
        reference = np.linalg.norm(centred_fft(kspace, (-2, -1), inverse=True), axis=0)
        for sampling, options in SAMPLINGS.items():
            scan = full.accelerated(4, **options)
            print(f"{name}, {sampling}")
            methods = [recon.CsSense(), recon.SparseSense(), recon.Sense(tikhonov=0.01)]
            for method in methods + [recon.SparseMri()] * (sampling == "variable density"):
                model = method.fit(scan)
                ours = error(model.reconstruct(scan).values[0, 0], reference)
                print(f"  {method.name}: {ours:.4f} {model.fitted}", flush=True)
            peer = peer_errors(kspace, scan.patterns[0].indices, reference)
            print("  bart pics -l1:", ", ".join(f"{peer[w]:.4f} at {w}" for w in peer), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(FILES))
