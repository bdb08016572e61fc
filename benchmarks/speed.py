"""SENSE on 490 frames of 96 × 96, 8 coils, R = 3, against the bare FFT of the same samples."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from scipy import fft

import recon
from ammust.threads import thread_count

TARGET, ROUNDS = 2.5, 21


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.h5"
        recon.simulate(path, recon.Simulation(matrix=(96, 96), coils=8, frames=490, acceleration=3))
        scan = recon.read(path)
        model, samples = recon.Sense().fit(scan), scan.kspace().values
        chain, start = model.operator, time.perf_counter()
        model.reconstruct(scan)
        print(f"from file {1000 * (time.perf_counter() - start):6.1f} ms, reading included")
    work = {
        "bare FFT": lambda: fft.ifft2(samples, workers=thread_count()),
        "SENSE": lambda: chain.apply(samples),
    }
    times: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(ROUNDS):
        for name, run in work.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(each) for name, each in times.items()}
    for name, seconds in medians.items():
        print(f"{name:<10}{1000 * seconds:6.1f} ms on {thread_count()} threads")
    ratio = medians["SENSE"] / medians["bare FFT"]
    print(f"ratio     {ratio:6.2f} (target: at most {TARGET})")
    return ratio > TARGET


if __name__ == "__main__":
    sys.exit(main())
