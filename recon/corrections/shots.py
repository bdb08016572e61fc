"""Gains that differ from shot to shot, and so make ghosts that flicker where the aliases lie."""

from collections.abc import Callable

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.operators.fourier import centred_fft
from recon.corrections.lines import shots_of
from recon.data.sampling import Pattern
from recon.data.scan import Scan

_AVERAGED_FRAMES = 16


class ShotGains:
    """Fits each shot of a frame as the run's mean times a + b x + c y, and takes out the change.

    What all shots share of a, and of the size of b and c, may be signal, and stays. A few numbers
    are fitted to thousands of samples, so the noise is all but unchanged. `lines_of(frame)` gives
    (excitation, coil, ky, kx).
    """

    def __init__(self, raw: Scan, lines_of: Callable[[int], Array]) -> None:
        self._raw, self._lines_of, self._bases = raw, lines_of, dict[Pattern, Array]()

    def _members(self, pattern: Pattern) -> Array:
        """(shot, line)."""
        shots = shots_of(self._raw)[pattern.indices]
        return np.unique(shots)[:, None] == shots

    def _turned(self, pattern: Pattern, data: Array, reference: Array) -> tuple[Array, Array]:
        """The shots at the phases of `reference`, and the phase that they had in common."""
        members = self._members(pattern)
        overlaps = np.vecdot(reference, data).sum(axis=1) @ members.T
        undo = np.exp(-1j * np.angle(overlaps) @ members).astype(np.complex64)
        return data * undo[:, None, :, None], np.exp(1j * np.angle(overlaps.sum(axis=1)))

    def _basis(self, pattern: Pattern) -> Array:
        """The mean, and the mean times x and y, as (term, excitation, coil, ky, kx)."""
        if pattern not in self._bases:
            raw = self._raw
            frames = [at for at in raw.signal_frames if raw.patterns[at] == pattern][
                :_AVERAGED_FRAMES
            ]
            mean = first = self._lines_of(frames[0])
            for frame in frames[1:]:
                mean = mean + self._turned(pattern, self._lines_of(frame), first)[0]
            mean = mean / len(frames)
            terms = [mean]
            # Aliased voxels lie at several y, so that term needs adjacent lines of one slice.
            for axis in (-1, -2) if raw.aliases == 1 else (-1,):
                ramp = np.linspace(-1, 1, mean.shape[axis], dtype=np.float32).reshape(
                    -1, *[1] * (-1 - axis)
                )
                terms.append(centred_fft(ramp * centred_fft(mean, [axis], inverse=True), [axis]))
            self._bases[pattern] = np.stack(terms)
        return self._bases[pattern]

    def corrected(self, frame: int, data: Array) -> Array:
        pattern = self._raw.patterns[frame]
        if frame in self._raw.references.empty_frames or not np.isfinite(data).all():
            return data
        basis, members = self._basis(pattern), self._members(pattern)
        data, common = self._turned(pattern, data, basis[0])
        unit = divide_or_zero(basis, np.abs(basis[0]).max()).astype(complex)
        grams = np.einsum("azclx,bzclx,sl->zsab", unit.conj(), unit, members, optimize=True)
        overlaps = np.einsum(
            "azclx,zclx,sl->zsa", unit.conj(), data - basis[0], members, optimize=True
        )
        gains = (np.linalg.pinv(grams, 1e-9) @ overlaps[..., None])[..., 0]
        shares = divide_or_zero(
            grams[..., 0, 0].real, grams[..., 0, 0].real.sum(axis=1, keepdims=True)
        )
        gains -= (shares[..., None] * gains.real).sum(axis=1, keepdims=True)
        change = np.einsum("zsa,sl,azclx->zclx", gains, members, unit, optimize=True)
        return ((data - change) * common[:, None, None, None]).astype(np.complex64)
