"""The time to a g-factor map of spiral SENSE that is good to 2%, beside replicas by `bart pics`.

Usage: python benchmarks/spiral_gfactor.py [ACCELERATION]

Both solve the same equations, at 128 × 128 with 8 coils. n replicas give a standard deviation to
1/√(4n), so 2% takes 625. A few of them are timed, at the fewest iterations that leave BART's noise
within 1% of the converged one. Our map's error is measured against exact values in some voxels.
"""

import os
import sys
import time

import numpy as np
from peers import Bart

import ammust as am
from ammust.arrays import complex_normal
from recon.simulation.coils import loop_sensitivities

SIZE, COILS, SHOTS, TIKHONOV = 128, 8, 8, 0.01
REPLICAS = 625
TIMED_REPLICAS = 8
CHECKED_VOXELS = 60
ITERATIONS = (10, 15, 20, 25, 30, 35, 40, 50, 60, 80, 100, 150)


def spiral(acceleration: float) -> np.ndarray:
    """Archimedean, with turns `acceleration` lines apart, and samples two thirds of a line."""
    turns = SIZE / 2 / (SHOTS * acceleration)
    samples = int(1.5 * np.pi * SIZE / 2 * turns)
    radii = np.sqrt((np.arange(samples) + 0.5) / samples)
    angles = 2 * np.pi * (turns * radii + np.arange(SHOTS)[:, None] / SHOTS)
    return SIZE / 2 * np.stack([radii * np.sin(angles), radii * np.cos(angles)], axis=-1)


def sensitivities() -> np.ndarray:
    y, x = np.meshgrid(*[np.linspace(-110, 110, SIZE)] * 2, indexing="ij")
    maps = loop_sensitivities(np.stack([x, y, np.zeros_like(x)], axis=-1), COILS)
    return maps / np.linalg.norm(maps, axis=0)


def clocks() -> np.ndarray:
    """Seconds on the wall, and of CPU in this process and in those that it started."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def write(bart: Bart, name: str, values: np.ndarray) -> None:
    sizes = " ".join(map(str, values.shape[::-1]))
    (bart.folder / f"{name}.hdr").write_text(f"# Dimensions\n{sizes}\n")
    values.astype(np.complex64).tofile(bart.folder / f"{name}.cfl")


def bart_replicas(solver: am.NonCartesianSense, rng: np.random.Generator) -> np.ndarray:
    """The clocks for all replicas."""
    bart = Bart(maps=solver.sensitivities)
    ky, kx = np.moveaxis(solver.trajectory, -1, 0)
    write(bart, "trajectory", np.stack([kx, ky, 0 * kx], axis=-1))
    ridge = TIKHONOV * ky.size / SIZE**2

    def reconstruct(noise: np.ndarray, iterations: int) -> np.ndarray:
        write(bart, "noise", noise[..., None])
        options = f"-w 1 -l2 -r {ridge} -i {iterations} -t trajectory"
        return bart.result(f"pics {options} noise maps image")[0]

    noise = complex_normal(rng, solver.input_space.shape)
    converged = solver.apply(noise)
    for iterations in ITERATIONS:
        image = reconstruct(noise, iterations)
        if abs(np.linalg.norm(image) / np.linalg.norm(converged) - 1) < 0.01:
            break
    else:
        raise SystemExit("BART does not converge to the same image.")
    difference = np.linalg.norm(image - converged) / np.linalg.norm(converged)
    print(
        f"BART takes {iterations} iterations. Its image then differs from ours by {difference:.1%}."
    )
    start = clocks()
    for _ in range(TIMED_REPLICAS):
        reconstruct(complex_normal(rng, noise.shape), iterations)
    return (clocks() - start) * REPLICAS / TIMED_REPLICAS


def main(acceleration: float = 2) -> None:
    rng, maps, trajectory = np.random.default_rng(0), sensitivities(), spiral(acceleration)
    start = clocks()
    solver = am.NonCartesianSense(maps, trajectory, tikhonov=TIKHONOV)
    gfactor = am.gfactor(solver, am.WhiteCovariance(), probes=REPLICAS)
    ours = clocks() - start

    voxels = rng.choice(SIZE**2, CHECKED_VOXELS, replace=False)
    units = np.zeros((CHECKED_VOXELS, SIZE**2), np.complex64)
    units[np.arange(CHECKED_VOXELS), voxels] = 1
    rows = solver.T.apply(units.reshape(-1, SIZE, SIZE)).reshape(CHECKED_VOXELS, -1)
    exact = np.linalg.norm(rows, axis=1) * np.sqrt(trajectory[..., 0].size) / SIZE
    measured = np.sqrt(np.mean((gfactor.values.ravel()[voxels] / exact - 1) ** 2))
    stated = np.sqrt(np.mean((gfactor.standard_error / gfactor).values ** 2))
    print(f"R = {acceleration:g}: median g {float(gfactor.median()):.2f}.")
    print(f"Its error is {stated:.1%} as stated, and {measured:.1%} in {CHECKED_VOXELS} voxels.")

    theirs = bart_replicas(solver, rng)
    for clock, own, other in zip(("Wall", "CPU"), ours, theirs, strict=True):
        print(f"{clock}: {own:.1f} s against BART's {other:.0f} s, a ratio of {own / other:.3f}.")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
