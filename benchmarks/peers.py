"""What the comparisons with peers share: running Debian's `bart`, and the measure of error."""

import atexit
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ammust.threads import thread_count


def scratch() -> Path:
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return Path(folder)


class Bart:
    """Each keyword names a file of values (coil, y, x) that commands can read."""

    def __init__(self, **arrays: np.ndarray) -> None:
        self.folder = scratch()
        for name, values in arrays.items():
            coils, *self.shape = values.shape
            rows, columns = self.shape
            (self.folder / f"{name}.hdr").write_text(f"# Dimensions\n{columns} {rows} 1 {coils}\n")
            values.astype(np.complex64).tofile(self.folder / f"{name}.cfl")

    def run(self, command: str) -> None:
        threads = {"OMP_NUM_THREADS": str(thread_count())}
        subprocess.run(
            ["bart", *command.split()],
            cwd=self.folder,
            env=os.environ | threads,
            check=True,
            capture_output=True,
        )

    def read(self, name: str) -> np.ndarray:
        return np.fromfile(self.folder / f"{name}.cfl", np.complex64).reshape(-1, *self.shape)

    def result(self, command: str) -> np.ndarray:
        """The command's last file, which is its output."""
        self.run(command)
        return self.read(command.split()[-1])


def zero_filled(kspace: np.ndarray, lines) -> np.ndarray:
    return kspace * np.isin(np.arange(kspace.shape[1]), lines)[:, None]


def error(image: np.ndarray, reference: np.ndarray, *, rescale: bool = False) -> float:
    """The NRMSE of the magnitude, over voxels above a tenth of the reference's 99th percentile."""
    mask = reference > 0.1 * np.percentile(reference, 99)
    found, truth = np.abs(image)[..., mask].astype(float), reference[mask]
    scale = np.sum(found * truth) / np.sum(found**2) if rescale else 1
    return float(np.sqrt(np.mean((scale * found - truth) ** 2) / np.mean(truth**2)))
