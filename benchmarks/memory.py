"""Peak memory of `ammust audit` on Bruce's study: 490 frames of 96 × 96 × 9, 8 coils, R = 3."""

import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

TARGET_GB = 1.5
PROGRAM = Path(sysconfig.get_path("scripts")) / "ammust"


def measure(*arguments: str | Path) -> tuple[float, float]:
    """Seconds and peak resident GB of one command."""
    start = time.perf_counter()
    process = subprocess.Popen([PROGRAM, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"ammust {arguments[0]} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * unit / 1e9


def main() -> int:
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.h5"
        measure("simulate", "-o", path, "--slices", "9", "--frames", "490")
        size = path.stat().st_size / 1e9
        for options in ([], ["--fwhm", "7.5"]):
            seconds, peak = measure("audit", path, "-o", folder, "--overwrite", *options)
            label = " ".join(["audit", *options])
            print(f"{label:<18}{peak:.2f} GB, {peak / size:.2f} × the raw file, {seconds:.0f} s")
            peaks.append(peak)
    print(f"target: below {TARGET_GB} GB")
    return max(peaks) >= TARGET_GB


if __name__ == "__main__":
    sys.exit(main())
