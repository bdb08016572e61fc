"""NLINV with its defaults beside `bart nlinv` at its best number of steps, on two brain scans.

Usage: python benchmarks/peers_nlinv.py FOLDER, with brain_16ch.mat and brain_8ch.cfl in FOLDER.
"""

import sys
from pathlib import Path

import numpy as np
from peers import Bart, error, zero_filled

import ammust
import recon

FILES = {"brain_16ch.mat": "y,x,coil", "brain_8ch.cfl": None}
# BART's error levels off on the first file, and has one minimum on the second.
BART_STEPS = {"brain_16ch.mat": (14, 18, 21, 24, 27), "brain_8ch.cfl": (7, 8, 9, 10)}


def main(data: Path) -> None:
    print("R = 4, 24 central lines. BART's image gets the scale that fits best; ours gets none.")
    for name, axes in FILES.items():
        full = recon.read(data / name, axes=axes)
        images = ammust.InverseFourier(full.frame_space(full.patterns[0])).apply(full.frame(0))
        reference = np.linalg.norm(images[0], axis=0)
        apart, kept = (full.accelerated(4, keep_calibration=keep) for keep in (False, True))
        for label, scan, method in (
            ("NLINV, lines apart", apart, recon.Nlinv()),
            ("SENSE with its coils, lines apart", apart, recon.Sense(sensitivities="nlinv")),
            ("NLINV, lines kept", kept, recon.Nlinv()),
            ("NLINV for every frame, lines kept", kept, recon.Nlinv(coils="every-frame")),
        ):
            model = method.fit(scan)
            ours = error(model.reconstruct(scan).values[0, 0], reference)
            print(f"{name}: {label}: {ours:.4f}", *model.fitted.get("steps", []), flush=True)
        bart = Bart(k=zero_filled(full.frame(0)[0], kept.patterns[0].lines))
        for steps in BART_STEPS[name]:
            theirs = error(bart.result(f"nlinv -i {steps} k image"), reference, rescale=True)
            print(f"{name}: BART, lines kept: {theirs:.4f}", steps, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
