"""The noise that the sparse methods' Jacobians predict, over the noise of simulated repeats."""

import numpy as np

import recon
from ammust.operators.fourier import centred_fft
from recon.simulation.run import SimulatedRun

RANDOM = {"sampling": "variable-density"}
CASES = (
    (recon.CsSense, 4, {}),
    (recon.CsSense, 4, RANDOM | {"regular_factor": 2}),
    (recon.SparseSense, 4, {}),
    (recon.SparseSense, 4, RANDOM),
    (recon.SparseMri, 2, RANDOM),
)
REPEATS = 24


def main() -> None:
    rng = np.random.default_rng(0)
    for snr in (20, 80):
        run = SimulatedRun(recon.Simulation(matrix=(48, 48), snr=snr, acceleration=1, frames=1))
        full = recon.read(next(run.frames())[0], axes="coil,y,x", domain="kspace")
        coil_images = run.sensitivities * run.object[:, None]
        reference = np.linalg.norm(coil_images, axis=1)
        inside = reference > 0.1 * reference.max()
        for kind, acceleration, options in CASES:
            scan = full.accelerated(acceleration, **options)
            model, pattern = kind(noise=run.noise).fit(scan), scan.patterns[0]
            clean = centred_fft(coil_images, (-2, -1))[:, :, pattern.indices].astype(np.complex64)
            noise = run.noise.sample(scan.frame_space(pattern), REPEATS, rng).astype(np.complex64)
            observed = model.apply(pattern, clean + noise).std(axis=0)[inside]
            predicted = model.operator.apply(noise).std(axis=0)[inside]
            ratio = np.median(predicted / observed)
            print(f"SNR {snr}, {kind.name}, R = {acceleration} {options}: {ratio:.2f}", flush=True)


if __name__ == "__main__":
    main()
