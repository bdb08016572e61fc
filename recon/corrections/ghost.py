"""The phase errors that make an EPI ghost, and their measurement by navigators."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import fft
from recon.data.acquisition import Navigators
from recon.data.scan import not_finite

# Navigators that follow their line less closely than this hold little but noise.
_LEAST_COHERENCE = 0.8
_MEAN_FRAMES = 32


class Line(NamedTuple):
    """The phase offset + slope · x, with x in voxels from the centre; one for each slice."""

    offset: Array
    slope: Array

    def phase(self, columns: int) -> Array:
        return self.offset[..., np.newaxis] + self.slope[..., np.newaxis] * _centred(columns)


class Ghost(NamedTuple):
    """Reversed lines lead forward ones by `line`, and the shots have the phases (slice, shot)."""

    line: Line
    shots: Array

    @classmethod
    def none(cls, slices: int, shots: int) -> "Ghost":
        return cls(Line(np.zeros(slices), np.zeros(slices)), np.zeros((slices, shots)))

    @classmethod
    def mean(cls, ghosts: Sequence["Ghost"]) -> "Ghost":
        line = Line(*np.mean([each.line for each in ghosts], axis=0))
        return cls(
            line, np.angle(np.exp(1j * np.array([each.shots for each in ghosts])).sum(axis=0))
        )

    def plus(self, other: "Ghost", factor: float = 1.0) -> "Ghost":
        line = Line(*(np.array(self.line) + factor * np.array(other.line)))
        return Ghost(line, self.shots + factor * other.shots)

    def of_slice(self, index: int) -> "Ghost":
        return Ghost(Line(*np.array(self.line)[:, [index]]), self.shots[[index]])

    def removal(self, columns: int) -> Array:
        """Factors (slice, 2 · shot + polarity, x). The two polarities meet half way."""
        half = self.line.phase(columns)[:, np.newaxis, np.newaxis] * np.array([[0.5], [-0.5]])
        phase = half - self.shots[..., np.newaxis, np.newaxis]
        return np.exp(1j * phase).reshape(len(phase), -1, columns)


def _centred(columns: int) -> Array:
    return np.arange(columns) - columns // 2


def fit_line(products: Array, start: Line | None = None) -> Line:
    """The line through the phase of (slice, x), weighted by its modulus. Needs no unwrapping."""
    columns = products.shape[-1]
    if start is None:
        spectrum = np.abs(fft.fft(products, 16 * columns))
        slope = 2 * np.pi * fft.fftfreq(16 * columns)[spectrum.argmax(axis=-1)]
        start = Line(np.zeros(slope.shape), slope)
    weights = divide_or_zero(np.abs(products), np.abs(products).sum(axis=-1, keepdims=True))
    middle = weights @ _centred(columns)
    arms = _centred(columns) - middle[..., np.newaxis]
    line = start
    for _ in range(3):
        rest = products * np.exp(-1j * line.phase(columns))
        turn = np.angle(rest.sum(axis=-1))
        errors = np.sin(np.angle(rest) - turn[..., np.newaxis])
        tilt = divide_or_zero((weights * arms * errors).sum(-1), (weights * arms**2).sum(-1))
        line = Line(line.offset + turn - tilt * middle, line.slope + tilt)
    return line


class NavigatorFit:
    """`mean` is the ghost over frames spread through the run, and `of` that of single frames.

    Slices that are not `usable` have too little signal, and take the fit of all slices together.
    """

    def __init__(
        self, name: str, navigators: Navigators, profiles: Array, frames: Sequence[int], shots: int
    ) -> None:
        self._name, self._navigators, self._shots = name, navigators, shots
        self._profiles = profiles.astype(np.complex64)
        self._weights = _averaging_weights(navigators, shots)
        chosen = np.unique(
            np.take(frames, np.linspace(0, len(frames) - 1, _MEAN_FRAMES).astype(int))
        ).tolist()
        first = self._measured(chosen[:1])[0]
        products = _products(first) + sum(_products(self._measured([f])[0]) for f in chosen[1:])
        common, own = fit_line(products.sum(axis=0)), fit_line(products)
        agreeing = (products * np.exp(-1j * own.phase(products.shape[-1]))).real.sum(axis=-1)
        self.usable = agreeing > _LEAST_COHERENCE * np.abs(products).sum(axis=-1)
        # Halving turns a step of 2π between slices into a change of sign.
        offset = common.offset + np.angle(np.exp(1j * (own.offset - common.offset)))
        line = self._where_usable(Line(offset, own.slope), common)
        self.mean = Ghost(line, self._shot_phases(first))

    def of(self, frames: Sequence[int], *, mean_line: bool = False) -> list[Ghost]:
        ghosts = []
        for measured in self._measured(frames):
            line = self.mean.line
            if not mean_line:
                line = self._where_usable(fit_line(_products(measured), line), line)
            ghosts.append(Ghost(line, self._shot_phases(measured)))
        return ghosts

    def _where_usable(self, own: Line, other: Line) -> Line:
        return Line(*(np.where(self.usable, *pair) for pair in zip(own, other, strict=True)))

    def _measured(self, frames: Sequence[int]) -> Array:
        """Profiles (time, slice, coil, shot, polarity, x)."""
        lines = self._navigators.load(frames)
        if not np.isfinite(lines).all():
            raise not_finite(self._name, "its navigators")
        parts = [
            (weights @ lines).reshape(-1, lines.shape[-1]) @ profile.T
            for weights, profile in zip(self._weights, self._profiles, strict=True)
        ]
        shape = (*lines.shape[:3], self._shots, 2, -1)
        return np.stack(parts, axis=1).reshape(shape).astype(complex)

    def _shot_phases(self, measured: Array) -> Array:
        """Relative to the first shot that has navigators."""
        if self._shots == 1:
            return np.zeros((len(measured), 1))
        first = measured[:, :, int(np.argmax(self._weights.any(axis=(0, 2))))]
        overlap = np.einsum("zcspx,zcpx->zs", measured, first.conj())
        return np.angle(overlap) * self.usable[:, np.newaxis]


def has_both_polarities(navigators: Navigators | None) -> bool:
    if navigators is None:
        return False
    kinds = set(zip(navigators.shots, map(bool, navigators.is_reversed), strict=True))
    return any((shot, not is_reversed) in kinds for shot, is_reversed in kinds)


def _averaging_weights(navigators: Navigators, shots: int) -> Array:
    """(polarity, shot, navigator). In an odd number of alternating echoes both polarities have
    the same mean time, so that the phase of a field offset cancels."""
    polarities = np.array(navigators.is_reversed, int)
    weights = np.zeros((2, shots, len(polarities)), np.float32)
    for shot in range(shots):
        own = np.flatnonzero(np.array(navigators.shots) == shot)
        if len(own) > 2 and len(own) % 2 == 0 and np.diff(polarities[own]).all():
            own = own[:-1]
        weights[polarities[own], shot, own] = 1
    return divide_or_zero(weights, weights.sum(axis=-1, keepdims=True))


def _products(measured: Array) -> Array:
    """Reversed times conjugate forward, summed over coils and shots: (slice, x)."""
    return (measured[..., 1, :] * measured[..., 0, :].conj()).sum(axis=(1, 2))
