"""What a process pays once: imports, and compiling each kernel or loading it from the cache."""

import os
import subprocess
import sys
import tempfile
import time

PARTS = ("Importing `recon`", "Importing Numba", "The projection's kernel", "ML-SENSE's kernel")


def table(cpu_time: bool) -> str:
    """From two new processes, of which the first finds an empty cache and fills it."""
    command = [sys.executable, __file__, "process_time" if cpu_time else "perf_counter"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        runs = [subprocess.check_output(command, env=environment).split() for _ in range(2)]
    lines = ["| Once in a process | First ever | Cached |", "|---|---|---|"]
    for part, *seconds in zip(PARTS, *runs, strict=True):
        lines.append(f"| {part} | {float(seconds[0]):.2f} s | {float(seconds[1]):.2f} s |")
    return "\n".join(lines)


def _measure(clock) -> None:
    times = [clock()]
    import numpy as np

    from recon.kernels.line_projection import LineProjection
    from recon.methods.ml_sense.uniform import UniformSolver

    times.append(clock())
    import ammust.kernels.lanes  # noqa: F401

    times.append(clock())
    ones = np.ones((1, 8, 256), np.complex64)
    LineProjection(np.ones(8, bool), 256)(ones)
    times.append(clock())
    UniformSolver(ones.reshape(8, 1, 256), np.ones(256), True, coil_voxels=10**9).solve(ones)
    print(*np.diff([*times, clock()]))


if __name__ == "__main__":
    _measure(getattr(time, sys.argv[1]))
