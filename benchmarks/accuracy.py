"""SENSE on two public brain scans, with our maps and with BART's.

Usage: python benchmarks/accuracy.py FOLDER, with brain_16ch.mat and brain_8ch.cfl in FOLDER.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import ammust
import analysis
import recon

FILES = {"brain_16ch.mat": "y,x,coil", "brain_8ch.cfl": None}


def bart_maps(kspace: np.ndarray, folder: Path) -> Path:
    coils, rows, columns = kspace.shape
    (folder / "k.hdr").write_text(f"# Dimensions\n{columns} {rows} 1 {coils}\n")
    kspace.tofile(folder / "k.cfl")
    command = ["bart", "ecalib", "-m1", "-r24", "k", "maps"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / "maps.cfl"


def figures(scan: recon.Scan, method: recon.Sense, reference: np.ndarray) -> str:
    audit = analysis.audit(scan, method.fit(scan))
    assert audit.gfactor is not None
    mask = reference > 0.1 * np.percentile(reference, 99)
    difference = np.abs(audit.mean.values[mask]) - reference[mask]
    error = np.linalg.norm(difference) / np.linalg.norm(reference[mask])
    gfactor, correlation = (
        audit.gfactor.values[mask].mean(),
        np.median(audit.strongest.values[mask]),
    )
    return f"{error:.4f}, {gfactor:.2f}, {correlation:.2f}"


def main(data: Path) -> None:
    print("Error, mean g, correlation")
    print("| File | R | BART's maps, white noise | Our maps, white noise | Our defaults |")
    for name, axes in FILES.items():
        full = recon.read(data / name, axes=axes)
        kspace = full.kspace(0).values
        images = ammust.InverseFourier(full.frame_space(full.patterns[0])).apply(kspace)
        reference = np.linalg.norm(images, axis=1)
        with tempfile.TemporaryDirectory() as folder:
            theirs = recon.Sense(noise="white", sensitivities=bart_maps(kspace[0], Path(folder)))
            methods = (theirs, recon.Sense(noise="white"), recon.Sense())
            for acceleration in (2, 3, 4):
                cells = [figures(full.accelerated(acceleration), m, reference) for m in methods]
                print(f"| `{name}` | {acceleration} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
