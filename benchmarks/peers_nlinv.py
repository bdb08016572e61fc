"""NLINV with its defaults beside `bart nlinv` at its best number of steps, on two brain scans.

Usage: python benchmarks/peers_nlinv.py FOLDER, with brain_16ch.mat and brain_8ch.cfl in FOLDER.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import ammust
import recon
from recon.methods.nlinv import Nlinv

FILES = {"brain_16ch.mat": "y,x,coil", "brain_8ch.cfl": None}
SAMPLINGS = {
    "4, with 24 lines": {"acceleration": 4},
    "2 × 2, with 24 × 24": {"acceleration": 2, "readout_acceleration": 2},
}
BART_STEPS = range(8, 17)


def error(image: np.ndarray, reference: np.ndarray, *, rescale: bool = False) -> float:
    mask = reference > 0.1 * np.percentile(reference, 99)
    ours, truth = np.abs(image[mask]), reference[mask]
    scale = ours @ truth / (ours @ ours) if rescale else 1
    return float(np.linalg.norm(scale * ours - truth) / np.linalg.norm(truth))


def bart_nlinv(scan: recon.Scan, steps: int) -> np.ndarray:
    kspace = np.zeros((scan.coils, scan.grid.rows, scan.grid.columns), np.complex64)
    kspace[:, scan.patterns[0].indices] = scan.frame(0)[0]
    coils, rows, columns = kspace.shape
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "k.hdr").write_text(f"# Dimensions\n{columns} {rows} 1 {coils}\n")
        kspace.tofile(folder / "k.cfl")
        command = ["bart", "nlinv", "-i", str(steps), "k", "image"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return np.fromfile(folder / "image.cfl", np.complex64).reshape(rows, columns)


def main(data: Path) -> None:
    print("BART's image gets the scale that fits the reference best; ours gets none.")
    print("| File | R | Ours (steps) | BART (best steps) |")
    for name, axes in FILES.items():
        full = recon.read(data / name, axes=axes)
        images = ammust.InverseFourier(full.frame_space(full.patterns[0])).apply(full.frame(0))
        reference = np.linalg.norm(images[0], axis=0)
        for label, sampling in SAMPLINGS.items():
            scan = full.accelerated(**sampling, keep_calibration=True)
            model = Nlinv().fit(scan)
            ours = error(model.reconstruct(scan).values[0, 0], reference)
            errors: dict[int, float] = {}
            for steps in BART_STEPS:
                errors[steps] = error(bart_nlinv(scan, steps), reference, rescale=True)
                if errors[steps] > 1.05 * min(errors.values()):
                    break
            best = min(errors, key=errors.__getitem__)
            cells = f"{ours:.4f} ({model.fitted['steps'][0]}) | {errors[best]:.4f} ({best})"
            print(f"| `{name}` | {label} | {cells} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
