"""Whether lines run the same way, judged by their profiles along the readout."""

import numpy as np

from ammust.arrays import Array

# Correlations of asymmetry nearer to 0 than this decide nothing.
_DECISIVE = 0.3


def agreement(first: Array, second: Array) -> bool | None:
    """Whether two sets of (..., coil, line, sample) run the same way; None if they do not show it.

    Reversing a line mirrors its profile. Coils make the profiles lopsided even where the object is
    not, so the lopsided parts correlate near 1 or near −1.
    """
    parts = []
    for lines in (first, second):
        profile = np.abs(np.fft.ifft(lines.astype(complex))).sum(axis=-2)
        parts.append((profile - np.roll(profile[..., ::-1], 1, axis=-1)).ravel())
        if np.linalg.norm(parts[-1]) <= 0.01 * np.linalg.norm(profile):
            return None
    correlation = parts[0] @ parts[1] / np.linalg.norm(parts[0]) / np.linalg.norm(parts[1])
    return bool(correlation > 0) if abs(correlation) > _DECISIVE else None
