"""Loading Numba before a kernel is needed, so that a spare thread can do it."""

from pathlib import Path

import numpy as np

# Smaller files may need no kernel.
_LARGE_FILE_BYTES = 200_000_000


def load_kernels_for(raw_file: Path) -> None:
    """The first call of any kernel takes about a second, most of which serves them all."""
    if raw_file.stat().st_size < _LARGE_FILE_BYTES:
        return
    from recon.kernels.power_iteration import iterate

    iterate(np.zeros((0, 2, 4), np.float32), np.zeros((0, 2), np.complex64), 0, 0, 0.0)
