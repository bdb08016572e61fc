"""The multiband methods on one simulated EPI run: python benchmarks/multiband.py

Leakage is measured without the audit: each slice's k-space is reconstructed by itself, and what
appears in the other slices of its excitation is compared with what appears in its own.
"""

import tempfile
from pathlib import Path

import numpy as np

import analysis
import recon
from ammust.operators.fourier import centred_fft

SETTINGS = recon.Simulation(
    matrix=(64, 64),
    slices=8,
    slice_thickness=18,
    coils=32,
    frames=100,
    multiband=4,
    acceleration=2,
    epi=True,
    partial_fourier=0.75,
    networks=0,
)
METHODS = {
    "`sense`": recon.Sense(),
    "`sense`, `tikhonov=0.01`": recon.Sense(tikhonov=0.01),
    "`slice-grappa`": recon.SliceGrappa(),
    "`slice-grappa`, `leak_block=false`": recon.SliceGrappa(leak_block=False),
}


def leakage(model: recon.Model, coil_images: np.ndarray, inside: np.ndarray) -> float:
    scan, pattern = model.scan, model.scan.patterns[0]
    assert scan.multiband
    phases, kspace = scan.multiband.phases(scan.grid.rows), centred_fft(coil_images, (-2, -1))
    own = total = 0.0
    for (excitation, band), index in np.ndenumerate(scan.multiband.groups):
        frame = np.zeros(scan.frame_space(pattern).shape, complex)
        frame[excitation] = (kspace[index] * phases[band, :, None])[:, pattern.indices]
        power = np.abs(model.apply(pattern, frame)) ** 2 * inside
        own, total = own + power[index].sum(), total + power.sum()
    return float(np.sqrt(total / own - 1))


def row(method: recon.Method, scan: recon.Scan, coil_images: np.ndarray) -> str:
    truth = np.linalg.norm(coil_images, axis=1)
    inside = truth > 0.1 * np.percentile(truth, 99)
    model = method.fit(scan)
    audit = analysis.audit(scan, model)
    assert audit.gfactor is not None
    series = np.abs(model.reconstruct(scan).values)
    error = np.linalg.norm((series.mean(axis=0) - truth)[inside]) / np.linalg.norm(truth[inside])
    figures = (
        error,
        np.median(audit.gfactor.values[inside]),
        np.median(audit.strongest.values[inside]),
        leakage(model, coil_images, inside),
        (series.std(axis=0, ddof=1)[inside] / audit.thermal_std.values[inside]).mean(),
    )
    return " | ".join(f"{each:.3f}" for each in figures)


def main() -> None:
    print("| Method | Error | g | Correlation | Leakage | Observed over predicted |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.h5"
        with np.load(recon.simulate(path, SETTINGS)) as saved:
            coil_images = saved["sensitivities"] * saved["object"][:, None]
        for label, method in METHODS.items():
            print(f"| {label} | {row(method, recon.read(path), coil_images)} |", flush=True)


if __name__ == "__main__":
    main()
