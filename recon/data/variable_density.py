"""Random phase-encoding lines for compressed sensing, dense at the centre of k-space."""

import numpy as np
import scipy

from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import pywt

# Daubechies-4 in the sense of four taps, which PyWavelets counts by its two vanishing moments.
WAVELET = "db2"
_CANDIDATES = 20
_FEWEST_LINES = 4
# The share of the lines that goes to the fully sampled centre.
_CENTRAL_SHARE = 1 / 3


def variable_density_lines(rows: int, acceleration: float, regular_step: int = 1) -> Array:
    """About rows / acceleration ascending rows, among every `regular_step`-th through rows // 2.

    The same arguments give the same lines: of twenty seeded draws, the one whose transform
    point-spread function has the lowest side lobe (Liang and others, 2009).
    """
    if regular_step < 1 or regular_step != int(regular_step):
        raise InputError(f"The regular factor must be a whole number from 1, not {regular_step}.")
    if not regular_step <= acceleration < np.inf:
        raise InputError(
            f"The acceleration is {acceleration}. It includes the regular factor, so it must be "
            f"finite and at least {regular_step}."
        )
    count = round(rows / acceleration)
    if count < _FEWEST_LINES:
        raise InputError(
            f"An acceleration of {acceleration} leaves fewer than {_FEWEST_LINES} of {rows} lines. "
            "Lower the acceleration."
        )
    lattice = np.arange(rows // 2 % regular_step, rows, regular_step, dtype=int)
    if acceleration == regular_step or count >= len(lattice):
        return lattice
    chances = _chances((lattice - rows // 2) // regular_step, count)
    rng = np.random.default_rng(0)
    draws = [_draw(chances, count, rng) for _ in range(_CANDIDATES)]
    centre = rows // 2 // regular_step
    return lattice[min(draws, key=lambda draw: peak_side_lobe(draw - centre, len(lattice)))]


def peak_side_lobe(frequencies: Array, size: int) -> float:
    """The largest |Ψ Fᴴ F Ψᴴ| off the diagonal, over the diagonal, for one wavelet level.

    F keeps the given whole `frequencies` of a signal of `size` points.
    """
    atoms = np.concatenate(pywt.dwt(np.eye(size), WAVELET, "periodization", axis=0))
    seen = np.fft.fft(atoms)[:, np.asarray(frequencies) % size]
    seen /= np.linalg.norm(seen, axis=1, keepdims=True).clip(1e-12)
    spread = np.abs(seen @ seen.conj().T)
    np.fill_diagonal(spread, 0)
    return float(spread.max())


def _chances(frequencies: Array, count: int) -> Array:
    """Each line's chance: 1 at the centre, then falling as 1 / |k|, and `count` in all."""
    distance = np.abs(frequencies)
    central = distance <= max(1, int(_CENTRAL_SHARE * count / 2))

    def chances(reach: float) -> Array:
        return np.where(central, 1, np.minimum(1, reach / distance.clip(1)))

    return chances(
        scipy.optimize.brentq(lambda reach: chances(reach).sum() - count, 0, distance.max())
    )


def _draw(chances: Array, count: int, rng: np.random.Generator) -> Array:
    """Pivotal sampling: neighbours compete for a place, which keeps the gaps short."""
    chosen = np.flatnonzero(chances >= 1).tolist()
    holder, held = 0, 0.0
    for line in np.flatnonzero(chances < 1).tolist():
        total = held + chances[line]
        if total < 1:
            holder = line if rng.random() * total <= chances[line] else holder
            held = total
        else:
            holder_wins = rng.random() * (2 - total) < 1 - chances[line]
            winner, holder = (holder, line) if holder_wins else (line, holder)
            chosen.append(winner)
            held = total - 1
    # Rounding can leave the last place just short of being filled.
    return np.sort([*chosen, holder][:count])
