"""Liang's Table 1: CS-SENSE against SparseSENSE, with the paper's rule for the weight and ours.

    python benchmarks/liang_table.py [SIZE [DRAWS]]

The first noise draw sets each weight, which then serves all draws, as a run's first frame does.
"""

import sys

import numpy as np

import recon
from ammust.arrays import complex_normal
from ammust.operators.fourier import centred_fft
from recon.simulation.run import SimulatedRun

COILS = 8
# NMSE × 100 of CS-SENSE and of SparseSENSE, by acceleration and SNR in dB.
PUBLISHED = {
    (4, 7.5): (2.22, 3.09),
    (4, 15): (0.77, 0.90),
    (4, 30): (0.05, 0.12),
    (6, 7.5): (2.34, 3.74),
    (6, 15): (0.75, 1.34),
    (6, 30): (0.19, 0.35),
    (8, 7.5): (2.63, 3.91),
    (8, 15): (0.79, 1.75),
    (8, 30): (0.34, 0.56),
}


def phantom(size: int) -> tuple[np.ndarray, np.ndarray]:
    run = SimulatedRun(recon.Simulation(phantom="shepp-logan", matrix=(size, size), coils=COILS))
    maps = run.sensitivities[0]
    return np.abs(run.object[0]), maps / np.linalg.norm(maps, axis=0)


def errors(
    kind: type[recon.CsSense | recon.SparseSense],
    rule: str,
    case: tuple[int, float],
    size: int,
    draws: int,
) -> tuple[np.ndarray, float]:
    """Each draw's NMSE × 100, and the weight."""
    acceleration, snr = case
    truth, maps = phantom(size)
    clean = centred_fft(maps * truth, (-2, -1))
    variance = np.mean(np.abs(clean) ** 2) / 10 ** (snr / 10)
    noise = complex_normal(np.random.default_rng(0), (draws, *clean.shape)) * np.sqrt(variance / 2)
    scan = recon.read(
        clean + noise,
        axes="time,coil,y,x",
        domain="kspace",
        accelerate=acceleration,
        sampling="variable-density",
        regular_factor=2 if kind is recon.CsSense else 1,
    )
    method = kind(
        sensitivities=maps,
        sensitivity_axes="coil,y,x",
        noise=variance * np.eye(COILS),
        penalty="tv",
        weight_rule=rule,
    )
    model = method.fit(scan)
    images = np.abs(model.reconstruct(scan).values[:, 0])
    nmse = 100 * ((images - truth) ** 2).sum(axis=(1, 2)) / (truth**2).sum()
    return nmse, model.fitted.get("weight", method.weight)


def main(size: int = 256, draws: int = 3) -> None:
    print(
        "| R | SNR (dB) | Paper: CS-SENSE, SparseSENSE | By the paper's rule | Its weights "
        "| Draws that CS-SENSE wins | At the weight 0.2 |\n|---|---|---|---|---|---|---|"
    )
    kinds = (recon.CsSense, recon.SparseSense)
    for case, paper in PUBLISHED.items():
        ruled, weights = zip(
            *(errors(k, "residual", case, size, draws) for k in kinds), strict=True
        )
        fixed = [errors(each, "fixed", case, size, draws)[0] for each in kinds]
        cells = [
            *map(str, case),
            ", ".join(f"{each:.2f}" for each in paper),
            ", ".join(f"{each.mean():.3f} ± {each.std(ddof=1):.3f}" for each in ruled),
            ", ".join(f"{each:.2f}" for each in weights),
            f"{(ruled[0] < ruled[1]).sum()} of {draws}",
            ", ".join(f"{each.mean():.3f}" for each in fixed),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
