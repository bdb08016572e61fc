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
from collections.abc import Callable
from pathlib import Path

from benchmarks.scale import make_atlas, measure

PROTOCOL = (
    "--epi --multiband 4 --accelerate 2 --partial-fourier 0.75 --slices 48 --slice-thickness 2.5 "
    "--coils 32 --tr 0.8"
)
FRAMES, SCAN_SECONDS, ROUNDS = 60, 48, 6
Work = Callable[[str], dict[str, float]]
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


def in_python(python: str, run: Path) -> dict[str, float]:
    inside = subprocess.check_output([python, "-c", IN_PYTHON, run], cwd="/").split()
    return dict(zip(("Fit", "Frames", "FFT"), map(float, inside), strict=True))


def command(name: str, run: Path, *options: object) -> Work:
    def work(python: str) -> dict[str, float]:
        output = "-o", run.parent / "out", "--overwrite"
        program, (subcommand, *flags) = Path(python).with_name("ammust"), name.split()
        return {name: timed(program, subcommand, run, *output, *flags, *options)}

    return work


def imports(python: str) -> dict[str, float]:
    lines = "from recon import read, Sense", "import numpy, xarray, h5py"
    return {line: timed(python, "-c", line) for line in lines}


def in_turns(work: Work, pythons: list[str], run: Path, rounds: int) -> None:
    """A shared machine's speed drifts within minutes, so each ratio is of adjacent runs."""
    found: dict[str, list[dict[str, float]]] = {each: [] for each in pythons}
    for number in range(rounds):
        # Whichever runs first pays more for fresh memory, so they take turns.
        for each in pythons[:: (-1) ** number]:
            with run.open("rb") as file:  # Into the page cache.
                while file.read(2**24):
                    pass
            found[each].append(work(each))
    ours, *others = found.values()
    for name in ours[0]:
        seconds = statistics.median(each[name] for each in ours)
        cells = [name, f"{seconds:.2f} s", f"{seconds / SCAN_SECONDS:.2f} × the scan"]
        for theirs in others:
            ratios = [other[name] / own[name] for own, other in zip(ours, theirs, strict=True)]
            cells.append(f"{statistics.median(each[name] for each in theirs):.2f} s")
            cells.append(
                f"{statistics.median(ratios):.2f} × ours ({min(ratios):.2f} to {max(ratios):.2f})"
            )
        print(f"| {' | '.join(cells)} |", flush=True)


def speed(folder: Path, other: str | None, rounds: int) -> None:
    run = simulated(folder, FRAMES)
    atlas, pythons = make_atlas(run, 400), [sys.executable, *filter(None, [other])]
    for work in (
        lambda python: in_python(python, run),
        command("recon", run),
        command("audit", run, "--atlas", atlas),
        command("audit --fwhm 5", run, "--atlas", atlas),
        imports,
    ):
        in_turns(work, pythons, run, rounds)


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
