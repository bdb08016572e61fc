"""ML-SENSE and Tikhonov SENSE on two public brain scans, beside SENSE and BART's tuned ℓ2 SENSE.

Usage: python benchmarks/peers_ml_sense.py FOLDER, with brain_16ch.mat and brain_8ch.cfl in FOLDER.
"""

import sys
from pathlib import Path

import numpy as np
from peers import Bart, error, zero_filled

import recon
from ammust.operators.fourier import centred_fft
from recon.methods.ml_sense import MlSense, TikhonovSense

FILES = {"brain_16ch.mat": "y,x,coil", "brain_8ch.cfl": None}
METHODS = {
    "sense": recon.Sense(),
    "ml-sense": MlSense(),
    "ml-sense, algorithm=2": MlSense(algorithm=2),
    "ml-sense, objective=paper": MlSense(objective="paper"),
    "tikhonov-sense": TikhonovSense(),
}
BART_WEIGHTS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03)


def bart_images(kspace: np.ndarray, lines: np.ndarray) -> dict[float, np.ndarray]:
    bart = Bart(full=kspace, frame=zero_filled(kspace, lines))
    bart.run("ecalib -m1 -r24 full maps")
    return {
        each: bart.result(f"pics -S -l2 -r {each} -i 100 frame maps image") for each in BART_WEIGHTS
    }


def odd_line_count(data: Path) -> None:
    kspace = recon.read(data / "brain_16ch.mat", axes="y,x,coil").kspace(0).values[0, :, 1:]
    reference = np.linalg.norm(centred_fft(kspace, (-2, -1), inverse=True), axis=0)
    for acceleration in (2, 3, 4):
        scan = recon.read(kspace, axes="coil,y,x", domain="kspace", accelerate=acceleration)
        print(f"brain_16ch.mat cut to 95 lines, R = {acceleration}")
        for label in ("sense", "ml-sense"):
            image = METHODS[label].fit(scan).reconstruct(scan).values[0, 0]
            print(f"  {label:28}{error(image, reference):.4f}")


def main(data: Path) -> None:
    for name, axes in FILES.items():
        full = recon.read(data / name, axes=axes)
        kspace, scan = full.kspace(0).values[0], full.accelerated(4)
        reference = np.linalg.norm(centred_fft(kspace, (-2, -1), inverse=True), axis=0)
        print(f"{name}, R = 4")
        for label, method in METHODS.items():
            model = method.fit(scan)
            fitted = ", ".join(f"{key} {value:.3g}" for key, value in model.fitted.items())
            image = model.reconstruct(scan).values[0, 0]
            print(f"  {label:28}{error(image, reference):.4f}  {fitted}")
        for weight, image in bart_images(kspace, scan.patterns[0].indices).items():
            print(f"  {f'bart pics -l2 -r {weight}':28}{error(image, reference):.4f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    odd_line_count(Path(sys.argv[1]))
