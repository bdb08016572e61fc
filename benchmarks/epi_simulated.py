"""The corrections on simulated runs, for docs/epi.md. Usage: python benchmarks/epi_simulated.py"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import ammust as am
import recon
from ammust.operators.fourier import centred_fft, fourier_matrix
from recon.data.acquisition import EchoTrain
from recon.simulation.run import SimulatedRun

USUAL = {"matrix": (64, 64), "epi": True, "acceleration": 2, "networks": 0, "frames": 1}


def made(folder, **settings):
    simulation = recon.Simulation(**USUAL | settings)
    recon.simulate(folder / "run.h5", simulation, overwrite=True)
    return recon.read(folder / "run.h5").raw, SimulatedRun(simulation)


def fitted(raw, run, **settings):
    scan = recon.Corrections(**settings).applied_to(raw)
    return recon.Sense(sensitivities=run.sensitivities, noise=run.noise).fit(scan)


def magnitudes(model):
    return np.abs(model.reconstruct(model.scan).values[:, 0])


def error(model, run):
    truth = np.abs(run.object[0])
    return np.linalg.norm((magnitudes(model)[0] - truth)[truth > 0]) / np.linalg.norm(truth)


def variance(model, chain=None):
    return am.propagate(chain or model.operator, model.noise.covariance).variance().values


def flicker(folder):
    """Both series hold the same noise, so their ratio has little sampling error."""
    print("Variance with each frame's navigators over that with their mean: voxels, 8 × 8 regions")
    for settings in ({}, {"snr": 10}, {"ghost_drift": 0.05}):
        raw, run = made(folder, frames=100, **settings)
        inside, sums = run.object[0] != 0, []
        for source in ("navigators", "mean-navigators"):
            frames = magnitudes(fitted(raw, run, ghost=source)).astype(float) * inside
            regions = frames.reshape(-1, 8, 8, 8, 8).sum(axis=(2, 4))
            sums.append([frames.var(axis=0).sum(), regions.var(axis=0).sum()])
        print(" ", settings, np.divide(*sums).round(4))


def audited_frame(folder):
    raw, run = made(folder, frames=2, ghost_drift=1.0)
    model = fitted(raw, run)
    lines, pattern = model.scan.preparation.lines, model.scan.patterns[0]
    last = lines.operator(raw.frame_space(pattern), 1, pattern.indices, lines.ghosts([1])[0])
    change = variance(model, model.linearise(pattern) @ last) / variance(model) - 1
    print(f"Largest change of a variance, 0.5 rad from the mean ghost: {np.abs(change).max():.0e}")


def ghost_errors(folder):
    print("Root mean square error of the ghost's phase over the object, rad: navigators, data")
    multiband = {"multiband": 4, "slices": 4, "slice_thickness": 20, "coils": 32}
    cases = [{"acceleration": each} for each in (1, 2, 3, 4)] + [{"shots": 3}, multiband]
    for settings in cases:
        raw, run = made(folder, matrix=(96, 96), **settings)
        blind = replace(raw, echo_train=replace(raw.echo_train, navigators=None))
        truth = -run.ghosts[0] * (1 + 3 * (np.arange(96) - 48) / 96)
        scans = [recon.Corrections().applied_to(each) for each in (raw, blind)]
        errors = (
            np.array([each.preparation.lines.ghost.line.phase(96)[0] for each in scans]) - truth
        )
        print(
            " ", settings, np.sqrt((errors[:, run.object.any(axis=(0, 1))] ** 2).mean(1)).round(4)
        )


def compression(folder):
    print("Virtual coils, signal kept, mean standard deviation over that of 32 coils at R = 3")
    raw, run = made(folder, coils=32, acceleration=3, matrix=(66, 66), coil_array="helmet")
    whole = variance(fitted(raw, run))
    for count in (16, 12, 8):
        model = fitted(raw, run, virtual_coils=count, noise=run.noise)
        ratio = np.sqrt(variance(model) / whole)[run.object != 0].mean()
        print(f"  {count} {model.scan.preparation.record()['signal_kept']:.3f} {ratio:.3f}")


def partial_fourier(folder):
    raw, run = made(folder, partial_fourier=0.625, snr=1000)
    for choice in ("zero-fill", "homodyne"):
        found = error(fitted(raw, run, partial_fourier=choice), run)
        print(f"Error of the magnitude at 5/8, {choice}: {found:.3f}")


def field(folder):
    """The signal equation, summed directly, at 0.5 ms a row."""
    _, run = made(folder)
    y, shape = np.arange(64) - 32, run.object.shape
    maps = {
        "field_map": np.broadcast_to(60 * np.cos(y / 20)[:, None], shape),
        "t2star_map": np.broadcast_to(np.linspace(0.02, 0.05, 64), shape),
    }
    rates = 1 / maps["t2star_map"] + 2j * np.pi * maps["field_map"]
    rows = fourier_matrix(64)[..., None] * np.exp(-rates * 5e-4 * y[:, None, None])
    kspace = centred_fft(np.einsum("kyx,cyx->ckx", rows, run.sensitivities[0] * run.object), [-1])
    for step in (1, 2):
        raw = recon.read(kspace, axes="coil,y,x", domain="kspace", accelerate=step)
        raw = replace(raw, echo_train=EchoTrain(echo_spacing=5e-4 * step))
        errors = [error(fitted(raw, run, **each), run) for each in ({}, maps)]
        print(
            f"Error of the magnitude at R = {step}, without and with the maps:", np.round(errors, 3)
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for part in (flicker, audited_frame, ghost_errors, compression, partial_fourier, field):
            part(Path(temporary))
