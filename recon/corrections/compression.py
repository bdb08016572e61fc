"""Virtual coils: the principal components of each slice, after whitening its noise."""

import numpy as np

from ammust import InputError
from ammust.arrays import Array, divide_or_zero, hermitian
from recon.calibration.noise import NoiseSource, estimate_noise
from recon.data.scan import Scan

_LEAST_SIGNAL = 0.95


class Compression:
    """`matrices` (excitation, virtual coil, coil) are fitted to the first frame, and then fixed.

    The virtual coils of every slice have the same white noise, of the coils' mean variance.
    """

    def __init__(self, raw: Scan, count: int, source: NoiseSource) -> None:
        noise = estimate_noise(raw, source)
        aliases, rank = raw.aliases, noise.weighting.rank
        if not aliases <= count <= rank:
            raise InputError(
                f"{raw.name} has {rank} independent channels and {aliases} voxels to tell apart, "
                f"which `virtual_coils` {count} does not fit. Give a number from {aliases} to "
                f"{rank}."
            )
        whitener = noise.weighting.whitener()[0] * np.sqrt(noise.white.matrix.real.max())
        grams = np.stack([_gram(each) for each in raw.frame(raw.typical_frame)])
        values, vectors = np.linalg.eigh(whitener @ grams @ hermitian(whitener))
        self.matrices = hermitian(vectors[..., ::-1][..., :count]) @ whitener
        # The weakest live component holds about the noise that each of them has.
        signal = values[:, ::-1][:, :rank] - values[:, [-rank]]
        self.signal_kept = float(divide_or_zero(signal[:, :count].sum(), signal.sum()))
        self.assumptions = [
            f"The {raw.coils} coils were whitened and compressed to {count} for each slice."
        ]
        self.warnings = []
        if count < rank and self.signal_kept < _LEAST_SIGNAL:
            self.warnings.append(
                f"{count} virtual coils keep only {self.signal_kept:.0%} of the signal's energy. "
                "Raise `virtual_coils`."
            )


def _gram(coils: Array) -> Array:
    samples = coils.reshape(len(coils), -1).astype(complex)
    return samples @ hermitian(samples)
