"""Corrections of the image that a method gives: T2* and field offset, then homodyne."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ammust import Composition, FieldAdjustment, Homodyne, InputError, Operator
from ammust.arrays import Array
from ammust.operators.filters import window_weights
from ammust.operators.fourier import centred_fft
from recon.data.scan import Scan

VoxelMap = ArrayLike | Callable[[Scan], ArrayLike]
# A shorter T2*, in seconds, is taken as this: such a voxel has no signal left to restore.
_SHORTEST_T2STAR = 0.005
_FEWEST_SYMMETRIC_ROWS = 4


class Finishing:
    def __init__(
        self, raw: Scan, homodyne: bool, field_map: VoxelMap | None, t2star_map: VoxelMap | None
    ) -> None:
        self.assumptions: list[str] = []
        self.warnings: list[str] = []
        self._space, grid = raw.image_space, raw.grid
        lines = raw.lines_of(range(raw.frames))
        # The image's frequencies, in rows of the grid from its centre.
        self._frequencies = (
            (np.arange(grid.image_rows) - grid.image_rows // 2) * grid.rows / grid.image_rows
        )
        margin = raw.acceleration - 0.5
        self._low, self._high = lines[[0, -1]] - grid.rows // 2 + np.array([-margin, margin]) / 2
        self._low = -grid.rows / 2 - 1 if lines[0] < margin else self._low
        self._high = grid.rows / 2 + 1 if grid.rows - 1 - lines[-1] < margin else self._high
        self._held = (self._frequencies > self._low) & (self._frequencies < self._high)
        self._symmetric = min(-self._low, self._high)
        self.has_homodyne = homodyne and self._allows_homodyne(raw)
        # The rows by which the field offset moves each voxel, if there is a map of it.
        self.shifts: Array | None = None
        self._field = self._field_adjustment(raw, field_map, t2star_map)

    @property
    def is_needed(self) -> bool:
        return self.has_homodyne or self._field is not None

    def _allows_homodyne(self, raw: Scan) -> bool:
        if abs(self._low + self._high) <= raw.acceleration + 1:
            self.warnings.append(f"{raw.name} has no partial Fourier, so homodyne was left out.")
            return False
        if 2 * self._symmetric < _FEWEST_SYMMETRIC_ROWS:
            raise InputError(
                f"Homodyne needs {_FEWEST_SYMMETRIC_ROWS} rows around the centre of k-space, which "
                f"{raw.name} lacks. Use `partial_fourier=zero-fill`."
            )
        self.assumptions.append(
            "Homodyne detection holds each voxel's phase at that of the first frames, so the "
            "written phase does not follow the signal, and the noise is not circular."
        )
        return True

    def _field_adjustment(
        self, raw: Scan, field_map: VoxelMap | None, t2star_map: VoxelMap | None
    ) -> Operator | None:
        if field_map is None and t2star_map is None:
            return None
        rates = np.zeros(self._space.shape, np.complex64)
        times = _times(raw, self._frequencies[self._held] + raw.grid.rows // 2)
        if field_map is not None:
            # Vendors differ in the sign of their frequencies. As in BIDS, a positive offset moves
            # a voxel in the phase-encoding direction.
            sign = (raw.timing.phase_sign or 0) * np.sign(times[-1] - times[0]) or 1
            offsets = sign * _voxel_map(raw, field_map, "field map")
            rates += 2j * np.pi * offsets
            per_row = np.polyfit(self._frequencies[self._held], times, 1)[0]
            self.shifts = offsets * per_row * raw.grid.rows
        if t2star_map is not None:
            t2star = _voxel_map(raw, t2star_map, "T2* map")
            if (t2star > 0).any() and np.median(t2star[t2star > 0]) > 1:
                raise InputError("The T2* map is mostly above 1 s. Give it in seconds, not in ms.")
            rates += (t2star > 0) / t2star.clip(_SHORTEST_T2STAR)
        self.assumptions.append(
            "The Fourier encoding along y was adjusted by the user's maps, which are taken to hold "
            "for the whole run."
        )
        return FieldAdjustment(self._space, rates, np.flatnonzero(self._held), times)

    def operator(self, mean: Array | None) -> Operator | None:
        """Homodyne takes its phase from `mean`, an image that the method gave."""
        if not self.has_homodyne or mean is None:
            return self._field
        at = self._frequencies / self._symmetric
        side = 1 if self._high > -self._low else -1
        weights = 1 + np.sin(np.pi / 2 * np.clip(side * at, -1, 1))
        if self._held[0] and len(weights) % 2 == 0:
            # This row is its own mirror.
            weights[0] = 1
        across = (np.arange(self._space["x"]) - self._space["x"] // 2) / (self._space["x"] / 2)
        window = np.outer(window_weights("tukey", at, 0.5), window_weights("tukey", across, 0.5))
        kspace = centred_fft(self._field.apply(mean) if self._field else mean, (-2, -1))
        phase = np.angle(centred_fft(kspace * window, (-2, -1), inverse=True))
        homodyne = Homodyne(self._space, weights, phase.astype(np.float32))
        return Composition([self._field, homodyne]) if self._field else homodyne

    def record(self) -> dict[str, Any]:
        return {"homodyne": self.has_homodyne, "field_adjusted": self._field is not None}


def _times(raw: Scan, rows: Array) -> Array:
    """Seconds from the centre of k-space to each of the rows, which may lie between lines."""
    train = raw.echo_train
    if train is None or not train.echo_spacing:
        raise InputError(
            f"A field or T2* map needs the timing of an echo train, and {raw.name} gives none. "
            "For EPI add `echo_spacing`; otherwise leave the maps out."
        )
    lines = raw.patterns[0].indices
    echoes = np.arange(len(lines)) if train.echoes is None else np.asarray(train.echoes)[lines]
    if train.echoes is None and train.shots is not None:
        echoes = echoes // len(np.unique(np.asarray(train.shots)[lines]))
    steps = np.diff(echoes)
    if (steps >= 0).all() or (steps <= 0).all():
        # Interleaved shots are delayed so as to lie on this line, or else their steps are taken up
        # by the phases of the shots.
        slope = (echoes[-1] - echoes[0]) / max(np.ptp(lines) - _plateau(lines, echoes), 1)
        return (rows - raw.grid.rows // 2) * slope * train.echo_spacing
    centre = np.interp(raw.grid.rows // 2, lines, echoes)
    return (np.interp(rows, lines, echoes) - centre) * train.echo_spacing


def _plateau(lines: Array, echoes: Array) -> float:
    """The rows spanned by one echo of all shots."""
    return float(np.ptp(lines[echoes == echoes[0]]) + np.ptp(lines[echoes == echoes[-1]])) / 2


def _voxel_map(raw: Scan, source: VoxelMap, what: str) -> Array:
    """NaN, with which fitted maps mark the background, becomes zero."""
    values, shape = np.asarray(source(raw) if callable(source) else source), raw.image_space.shape
    if values.dtype.kind not in "iuf" or values.shape not in (shape, shape[raw.slices == 1 :]):
        raise InputError(
            f"The {what} is {values.dtype} {values.shape}. Give real numbers on the image's grid, "
            f"{raw.image_space}."
        )
    return np.nan_to_num(values.astype(float), posinf=0, neginf=0).reshape(shape)
