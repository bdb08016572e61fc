"""The ghost of a scan without navigators, from the imaging lines themselves.

Smooth sensitivities and a limited object make neighbouring lines of all coils linearly dependent,
also on accelerated and multiband data. A ghost weakens that dependence. So its phases are those
that minimise log det G, with G the covariance of short windows of lines in a few adjacent columns.
Each step minimises tr(G₀⁻¹ G) instead, which bounds it from above and has a closed form.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ammust.arrays import Array, divide_or_zero, hermitian
from ammust.operators.fourier import centred_fft
from ammust.threads import parallel_map
from recon.corrections.ghost import Ghost, Line, fit_line
from recon.data.scan import Calibration, Scan

_WINDOW_LINES = 4
_BLOCK_COLUMNS = 8
_CHANNELS_PER_ALIAS = 4
_FEWEST_CHANNELS = 8
# Eigenvalues of G below this share of their mean count as zero.
_FLOOR = 1e-3
_MOST_STEPS = 30
_SETTLED = 5e-4


def ghost_from_data(
    raw: Scan,
    profiles: Array,
    classes: Array,
    shots: int,
    start: Ghost | None,
    reference: Callable[[], Calibration] | None,
) -> Ghost:
    """From `profiles` (excitation, coil, line, x), with lines of class 2 · shot + polarity."""

    calibration = reference() if reference else None

    def problem(index: int) -> _Excitation:
        excitation = _Excitation(profiles[index], classes, shots, raw.aliases)
        if calibration is not None:
            excitation.add_reference(_bands(raw, calibration, index), raw.patterns[0].step)
        return excitation

    if start is None:
        # The delay belongs to the gradients, so the brightest slice gives every slice its start.
        brightest = int(np.argmax([np.linalg.norm(each) for each in profiles]))
        start = Ghost.none(len(profiles), shots).plus(problem(brightest).searched())
    starts = [start.of_slice(index) for index in range(len(profiles))]
    fits = parallel_map(lambda index: problem(index).refined(starts[index]), range(len(starts)))
    line = Line(*np.concatenate([each.line for each in fits], axis=1))
    return Ghost(line, np.concatenate([each.shots for each in fits]))


def _bands(raw: Scan, reference: Calibration, excitation: int) -> Array:
    """The reference's profiles of the slices in one excitation, as they enter its sum."""
    slices = list(raw.multiband.groups[excitation]) if raw.multiband else [excitation]
    profiles = centred_fft(reference.kspace[slices], [-1], inverse=True)
    if raw.multiband is None:
        return profiles
    phases = raw.multiband.phases(raw.grid.rows)[:, reference.lines]
    return profiles * phases[:, np.newaxis, :, np.newaxis]


class _Excitation:
    """The search in one excitation. Its ghosts have a single slice."""

    def __init__(self, profiles: Array, classes: Array, shots: int, aliases: int) -> None:
        flat = profiles.reshape(len(profiles), -1).astype(complex)
        count = max(_FEWEST_CHANNELS, _CHANNELS_PER_ALIAS * aliases)
        self._channels = hermitian(np.linalg.eigh(flat @ hermitian(flat))[1][:, -count:])
        self._columns, self._shots = profiles.shape[-1], shots
        self._length = min(max(_WINDOW_LINES, shots + 1), len(classes))
        self._profiles = np.tensordot(self._channels, profiles, 1)
        self._windows = self._windowed(self._profiles, 1)
        self._classes = classes
        of_windows = sliding_window_view(classes, self._length)
        self._window_classes = np.tile(of_windows, len(self._channels))
        self._reference: Array = np.zeros((), np.complex64)

    def add_reference(self, bands: Array, step: int) -> None:
        """Let G include the ghost-free profiles (band, coil, adjacent line, x) of a reference."""
        if bands.shape[2] > self._length * step:
            own = [self._windowed(np.tensordot(self._channels, each, 1), step) for each in bands]
            windows = np.concatenate(own, axis=1)
            self._reference = _covariances(windows) * (self._windows.size / windows.size)

    def _windowed(self, profiles: Array, step: int) -> Array:
        """(x, window, coil and line). All windows weigh the same, or the centre of k-space
        would bias the fit."""
        reach = (self._length - 1) * step + 1
        windows = sliding_window_view(profiles, reach, axis=1)[..., ::step].transpose(2, 1, 0, 3)
        windows = windows.reshape(*windows.shape[:2], -1)
        sizes = np.sqrt((np.abs(windows) ** 2).sum(axis=(0, 2), keepdims=True))
        weighted = divide_or_zero(windows, sizes)
        padding = [(0, -self._columns % _BLOCK_COLUMNS), (0, 0), (0, 0)]
        return np.pad(weighted, padding).astype(np.complex64)

    def _corrected(self, ghost: Ghost) -> Array:
        factors = np.zeros((len(self._windows), 2 * self._shots), np.complex64)
        factors[: self._columns] = ghost.removal(self._columns)[0].T
        return self._windows * factors[:, self._window_classes]

    def _covariances(self, windows: Array) -> Array:
        return _covariances(windows) + self._reference

    def _cost(self, ghost: Ghost) -> float:
        covariances = self._covariances(self._corrected(ghost)).astype(complex)
        return float(np.linalg.slogdet(covariances)[1].sum())

    def _pulls(self, windows: Array, inverses: Array, chosen: Array) -> Array:
        """For each x, the phase by which the chosen entries lead the others, and its weight."""
        blocks = _in_blocks(windows * chosen) @ inverses.mT
        pulls = -(blocks.reshape(windows.shape) * (windows * ~chosen).conj()).sum(axis=(1, 2))
        return pulls[np.newaxis, : self._columns].astype(complex)

    def searched(self) -> Ghost:
        """The best fit from a grid of starts around the shift of the echoes' energy.

        Where the polarity alternates, a constant of π more gives the same image half a field of
        view away. Without a reference it is then taken within ±π/2.
        """
        is_reversed = self._classes % 2 == 1
        turns = self._profiles[..., 1:] * self._profiles[..., :-1].conj()
        centres = np.angle(turns[:, is_reversed].sum() * turns[:, ~is_reversed].sum().conj())
        slopes = centres + 2 * np.pi / self._columns * np.arange(-2, 2.1, 0.5)
        is_ambiguous = np.diff(is_reversed).all() and not self._reference.any()
        starts = [
            Ghost(Line(np.array([offset]), np.array([slope])), np.zeros((1, self._shots)))
            for slope in slopes
            for offset in np.pi / 4 * np.arange(4 if is_ambiguous else 8)
        ]
        line, shots = self.refined(min(starts, key=self._cost))
        period = np.pi if is_ambiguous else 2 * np.pi
        return Ghost(Line((line.offset + period / 2) % period - period / 2, line.slope), shots)

    def refined(self, ghost: Ghost) -> Ghost:
        for _ in range(_MOST_STEPS):
            step = self._step(ghost)
            ghost = ghost.plus(step)
            cost = self._cost(ghost)
            # Where the cost is flat the bound's steps are far too short.
            while (lower := self._cost(further := ghost.plus(step))) < cost:
                ghost, cost, step = further, lower, step.plus(step)
            if max(np.abs(step.line.phase(self._columns)).max(), np.ptp(step.shots)) < _SETTLED:
                break
        return ghost

    def _step(self, ghost: Ghost) -> Ghost:
        windows = self._corrected(ghost)
        inverses = np.linalg.inv(self._covariances(windows))
        pulls = self._pulls(windows, inverses, self._window_classes % 2 == 1)
        turns = np.zeros(self._shots)
        for shot in range(self._shots if self._shots > 1 else 0):
            chosen = self._window_classes // 2 == shot
            turns[shot] = np.angle(self._pulls(windows, inverses, chosen).sum())
            windows = windows * np.where(chosen, np.exp(-1j * turns[shot]), 1).astype(np.complex64)
        return Ghost(fit_line(pulls, Line(np.zeros(1), np.zeros(1))), turns - turns[0])


def _in_blocks(windows: Array) -> Array:
    return windows.reshape(len(windows) // _BLOCK_COLUMNS, -1, windows.shape[-1])


def _covariances(windows: Array) -> Array:
    blocks = _in_blocks(windows)
    covariances = blocks.mT @ blocks.conj()
    size = covariances.shape[-1]
    level = np.trace(covariances, axis1=1, axis2=2).real.mean() / size
    return covariances + np.eye(size, dtype=np.float32) * np.float32(_FLOOR * level or 1)
