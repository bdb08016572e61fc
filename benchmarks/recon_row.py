"""The whole `ammust recon` command beside a script that only reads, transforms and writes."""

import atexit
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import recon
from ammust.threads import thread_count

PROGRAM = Path(sysconfig.get_path("scripts")) / "ammust"
SCRIPT = Path(__file__).with_name("bare_recon.py")


def whole_command(frames: int = 3000):
    """Our command and the script, to be timed, and a check of what they wrote."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = folder / "run.h5"
    settings = recon.Simulation(matrix=(96, 96), coils=8, frames=frames, acceleration=3)
    truth = recon.simulate(path, settings)

    def ours() -> None:
        command = [PROGRAM, "recon", path, "-o", folder / "ours", "--overwrite"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    def peer() -> None:
        subprocess.run([sys.executable, SCRIPT, path, folder, str(thread_count())], check=True)

    def error() -> str:
        paths = [each / "run_part-mag_bold.nii.gz" for each in (folder / "ours", folder)]
        image, bare = map(nib.load, paths)
        assert (image.shape, image.get_data_dtype()) == (bare.shape, bare.get_data_dtype())
        mean = np.asarray(image.dataobj).mean(axis=-1).T
        with np.load(truth) as arrays:
            true = np.abs(arrays["object"]) * np.linalg.norm(arrays["sensitivities"], axis=1)
        inside = true > 0.1 * true.max()
        mean, true = mean[inside], true[inside]
        scaled = mean * (mean @ true) / (mean @ mean)
        nrmse = np.linalg.norm(scaled - true) / np.linalg.norm(true)
        return f"NRMSE of the mean {nrmse:.4f}; the script does not unfold"

    return ours, peer, error
