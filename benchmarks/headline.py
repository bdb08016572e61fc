"""The protocol that labs run: multiband 4, R = 2, partial Fourier, 32 coils, 60 frames.

    python -m benchmarks.headline [--beside PYTHON] [--folder DIR] [--growth]

`--beside` names the interpreter of another installation, which is timed in turn with this one.
`--folder` keeps the simulated run (1.5 GB) for the next time. `--growth` needs 17 GB more.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.scale import make_atlas, measure

PROTOCOL = (
    "--epi --multiband 4 --accelerate 2 --partial-fourier 0.75 --slices 48 --slice-thickness 2.5 "
    "--coils 32 --tr 0.8"
)
FRAMES, SCAN_SECONDS, ROUNDS = 60, 48, 4
IN_PYTHON = """
import sys, time, recon, scipy.fft
scan = recon.read(sys.argv[1])
start = time.perf_counter()
model = recon.Sense().fit(scan)
fitted = time.perf_counter()
model.reconstruct(scan)
done, fft = time.perf_counter(), 0
for _, block in scan.raw.blocks():
    fft -= time.perf_counter()
    scipy.fft.ifft2(block, workers=-1)
    fft += time.perf_counter()
print(fitted - start, done - fitted, fft)
"""


def simulated(folder: Path, frames: int) -> Path:
    if not (run := folder / "run.h5").exists():
        measure("simulate", "-o", run, *PROTOCOL.split(), "--frames", frames)
    return run


def timed(*command: object) -> float:
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True, cwd="/")
    return time.perf_counter() - start


def one_round(python: str, run: Path, atlas: Path) -> dict[str, float]:
    with run.open("rb") as file:  # Into the page cache.
        while file.read(2**24):
            pass
    inside = subprocess.check_output([python, "-c", IN_PYTHON, run], cwd="/").split()
    times = dict(zip(("Fit", "Frames", "FFT"), map(float, inside), strict=True))
    program, output = Path(python).with_name("ammust"), ("-o", run.parent / "out", "--overwrite")
    return times | {
        "recon": timed(program, "recon", run, *output),
        "audit": timed(program, "audit", run, *output, "--atlas", atlas),
        "audit --fwhm 5": timed(program, "audit", run, *output, "--atlas", atlas, "--fwhm", 5),
        "import recon": timed(python, "-c", "import recon"),
        "recon.read and recon.Sense": timed(python, "-c", "from recon import read, Sense"),
        "import numpy, xarray, h5py": timed(python, "-c", "import numpy, xarray, h5py"),
    }


def speed(folder: Path, other: str | None, rounds: int) -> None:
    run = simulated(folder, FRAMES)
    atlas, pythons = make_atlas(run, 400), [sys.executable, *filter(None, [other])]
    found = []
    for number in range(rounds):
        # Whichever runs first pays more for fresh memory, so they take turns.
        times = {each: one_round(each, run, atlas) for each in pythons[:: (-1) ** number]}
        found.append([times[each] for each in pythons])
    ours, *others = (
        {name: statistics.median(each[name] for each in own) for name in own[0]}
        for own in zip(*found, strict=True)
    )
    for name, seconds in ours.items():
        beside = [f"{each[name]:.2f} s, {each[name] / seconds:.2f} × ours" for each in others]
        cells = [name, f"{seconds:.2f} s", f"{seconds / SCAN_SECONDS:.2f} × the scan", *beside]
        print(f"| {' | '.join(cells)} |")
    print(f"Frames: {ours['Frames'] / ours['FFT']:.2f} × the FFT")
    print(f"Import: {ours['import recon'] / ours['import numpy, xarray, h5py']:.2f} × the three")


def growth(folder: Path) -> None:
    def audit(run: Path, regions: int):
        atlas = make_atlas(run, regions)
        return measure("audit", run, "-o", folder / "out", "--overwrite", "--atlas", atlas)

    run = simulated(folder, FRAMES)
    usual, few = audit(run, 400), audit(run, 40)
    with tempfile.TemporaryDirectory() as scratch:
        long = audit(simulated(Path(scratch), 10 * FRAMES), 400)
    print(f"400 regions, {FRAMES} frames: {usual[0]:.1f} s, {usual[1]:.2f} GB")
    for name, ratios in ("regions", usual / few), ("frames", long / usual):
        print(f"10 × the {name}: {ratios[0]:.2f} × the time, {ratios[1]:.2f} × the memory")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--growth", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        place = (given.folder or Path(temporary)).resolve()
        growth(place) if given.growth else speed(place, given.beside, given.rounds)
