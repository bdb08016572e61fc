"""Processor time and memory to read all samples of a run, beside h5py and twixtools.

    python benchmarks/reading.py [FRAMES]

The runs have 16 slices of 48 lines with 192 samples and 16 coils: 19 MB a frame.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import twixtools

import recon
from recon.readers.layout import Layout
from recon.readers.registry import read_raw

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import mrd, twix

SLICES, COILS, ROWS, SAMPLES = 16, 16, 48, 192


def write(folder: Path, frames: int) -> None:
    kspace = np.random.default_rng(0).standard_normal((COILS, ROWS, SAMPLES)).astype(np.complex64)
    places = [{"repetition": n, "slice": m} for n in range(frames) for m in range(SLICES)]
    lines = [line for place in places for line in twix.lines(kspace, counters=place)]
    twix.write(folder / "run.dat", (twix.protocol((96, ROWS), (200, 100), SLICES), lines))
    acquisitions = [line for place in places for line in mrd.lines(kspace, idx=place)]
    mrd.write(folder / "run.h5", mrd.encoding((SAMPLES, ROWS)), acquisitions)


def with_ammust(path: Path) -> None:
    scan: recon.Scan = read_raw(path, None, None, None, Layout())
    for frame in range(scan.frames):
        scan.load([frame], scan.patterns[frame].indices)


def with_h5py(path: Path) -> None:
    with h5py.File(path, "r") as file:
        dataset = file["dataset/data"]
        for start in range(0, len(dataset), SLICES * ROWS):
            lines = np.stack(dataset[start : start + SLICES * ROWS]["data"]).view(np.complex64)
            lines.reshape(SLICES, ROWS, COILS, SAMPLES).swapaxes(1, 2).copy()


def with_twixtools(path: Path) -> None:
    quiet = {"verbose": False, "parse_pmu": False, "parse_geometry": False, "keep_syncdata": False}
    image = twixtools.map_twix(twixtools.read_twix(str(path), **quiet)[-1], verbose=False)["image"]
    for frame in range(image.shape[image.dims.index("Rep")]):
        image[(slice(None),) * image.dims.index("Rep") + (frame,)]


READERS = {
    "ISMRMRD, AMMUST": (with_ammust, "run.h5"),
    "ISMRMRD, h5py in blocks": (with_h5py, "run.h5"),
    "twix, AMMUST": (with_ammust, "run.dat"),
    "twix, twixtools": (with_twixtools, "run.dat"),
}


def peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def measure(name: str, folder: Path) -> None:
    (reader, file), before, start = READERS[name], peak_megabytes(), time.process_time()
    reader(folder / file)
    seconds, gigabytes = time.process_time() - start, (folder / file).stat().st_size / 1e9
    print(f"| {name} | {seconds / gigabytes:.2f} | {peak_megabytes() - before:.0f} |")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure(sys.argv[1], Path(sys.argv[2]))
        sys.exit()
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 20)
        print("| Reader | Seconds per GB | Added memory, MB |\n|---|---|---|", flush=True)
        for each in READERS:
            subprocess.run([sys.executable, __file__, each, scratch], check=True)
