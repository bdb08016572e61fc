"""The least that a reconstruction must do: read, transform and write. It imports nothing of ours.

python bare_recon.py RUN.h5 FOLDER THREADS, for a single slice. The aliased images of the first R
coils stand in for the unfolded image, so that the files have the same shape and type. It uses the
same compressor as AMMUST, which is several times as fast as nibabel's.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
from isal import igzip
from scipy import fft

NOISE_OR_CALIBRATION = (1 << 18) | (1 << 19)
LEADING_RECORDS, FRAMES_AT_ONCE = 512, 32


def main(path: Path, folder: Path, threads: int) -> None:
    with h5py.File(path) as file:
        records = file["dataset/data"]
        heads = records[:LEADING_RECORDS]["head"]
        imaging = heads["flags"] & NOISE_OR_CALIBRATION == 0
        first, lines = imaging.argmax(), (heads["idx"]["repetition"][imaging] == 0).sum()
        coils, size = int(heads["active_channels"][first]), int(heads["number_of_samples"][first])
        header = nib.Nifti1Header()
        header.set_data_shape((size, size, 1, (len(records) - first) // lines))
        header.set_data_offset(header.single_vox_offset)
        with (
            igzip.open(folder / f"{path.stem}_part-mag_bold.nii.gz", "wb", 2) as magnitude,
            igzip.open(folder / f"{path.stem}_part-phase_bold.nii.gz", "wb", 2) as phase,
            ThreadPoolExecutor(min(threads, 2)) as pool,
        ):
            for output in (magnitude, phase):
                output.write(header.binaryblock + bytes(4))
            for start in range(first, len(records), FRAMES_AT_ONCE * lines):
                readouts = records[start : start + FRAMES_AT_ONCE * lines]["data"]
                kspace = np.concatenate(readouts).view(np.complex64).reshape(-1, lines, coils, size)
                aliased = fft.ifft2(kspace, axes=(1, 3), workers=threads, overwrite_x=True)
                images = np.ascontiguousarray(aliased[:, :, : size // lines])
                parts = (np.abs(images).ravel(), np.angle(images).ravel())
                list(pool.map(igzip.IGzipFile.write, (magnitude, phase), parts))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
