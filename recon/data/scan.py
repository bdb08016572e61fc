"""The Scan contract: what every reader returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import groupby
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ammust import InputError, Operator, Space
from ammust.arrays import Array
from ammust.lazy import xr
from ammust.operators.fourier import centred_fft
from ammust.operators.sampling import central_indices
from ammust.structure.patches import as_run
from recon.data.acquisition import EchoTrain, Multiband, Timing
from recon.data.geometry import Geometry
from recon.data.limits import check_size
from recon.data.sampling import Grid, Pattern, central_block
from recon.data.undersampling import Undersampling

_FRAME_DIMS = ("slice", "coil", "ky", "kx")
_BLOCK_BYTES = 32_000_000
# Frames averaged where the series itself has to calibrate.
_CALIBRATION_FRAMES = 32
_UNSET: Any = object()
_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Calibration:
    """Adjacent lines around the centre of k-space, as (slice, coil, line, image column).

    `lines` are rows of the grid. Readout oversampling has been removed.
    """

    kspace: Array
    lines: Array


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a scan came from, and what had to be assumed on the way."""

    name: str
    format: str
    axes: tuple[str, ...] = ()
    undersampled_from: Scan | None = None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Encoding:
    """What was sampled. `patterns` has the lines of each frame; `slices` are those of the image."""

    grid: Grid
    coils: int
    slices: int
    patterns: tuple[Pattern, ...]
    echo_train: EchoTrain | None = None
    multiband: Multiband | None = None
    dwell_time_us: float | None = None
    repetition_time: float | None = None


@dataclass(frozen=True, eq=False)
class References:
    """What was acquired beside the frames.

    `noise_samples` is (coil, sample), scaled to the data's bandwidth. The calibration has each
    slice by itself, without its multiband shift. A separate reference scan that needs corrections
    of its own is `reference`. `empty_frames` are those of the run that hold no signal.
    """

    calibration_lines: tuple[int, ...] = ()
    load_calibration: Callable[[], Calibration] | None = None
    noise_samples: Array | None = None
    reference: Scan | None = None
    empty_frames: tuple[int, ...] = ()


class AppliedCorrections(Protocol):
    """The corrections that made a scan of its `raw` one."""

    raw: Scan
    compression: Any
    finishing: Any

    @property
    def noise_mixing(self) -> Array | None: ...

    def operator(self, pattern: Pattern) -> Operator | None: ...

    def record(self) -> dict[str, Any]: ...


class _Of(Generic[_Value]):
    """A scan's shortcut to a field of one of its parts."""

    def __init__(self, part: str) -> None:
        self._part = part

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, scan: Scan | None, owner: type) -> _Value:
        return getattr(getattr(scan, self._part), self._name) if scan else self  # type: ignore[return-value]


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Scan:
    """Multi-coil Cartesian k-space, read from its file only when asked for.

    Give the parts, their fields, or both: a field overrides its part, so that
    `dataclasses.replace(scan, coils=8)` works. Each field is also an attribute of the scan.

    Parameters
    ----------
    origin : Origin
        Where the data come from.
    name, format, axes, undersampled_from, assumptions, warnings
        Its fields.
    encoding : Encoding
        How they were acquired.
    grid, coils, slices, patterns, echo_train, multiband, dwell_time_us, repetition_time
        Its fields. The dwell time is in µs, and the repetition time in seconds.
    references : References
        What calibrates them.
    calibration_lines, load_calibration, noise_samples, reference
        Its fields. The noise samples are (coil, sample).
    geometry : Geometry
        Voxel size and position, in mm.
    timing : Timing
        Echo time and slice times in seconds, and the phase encoding's sign.
    load : callable
        `load(frames, lines)` returns complex64 (time, slice, coil, ky, kx), with zeros for lines
        that a frame lacks. In a multiband scan, its slice dimension runs over the excitations.
    preparation : AppliedCorrections, optional
        The corrections that `load` has applied. The file's own samples, in whose coils the
        `noise_samples` stay, are then those of `raw`.
    """

    origin: Origin
    encoding: Encoding
    references: References
    geometry: Geometry
    timing: Timing
    load: Callable[[Sequence[int], Array], Array]
    preparation: AppliedCorrections | None

    name, format = _Of[str]("origin"), _Of[str]("origin")
    axes = _Of[tuple[str, ...]]("origin")
    undersampled_from = _Of["Scan | None"]("origin")
    assumptions, warnings = _Of[tuple[str, ...]]("origin"), _Of[tuple[str, ...]]("origin")
    grid, coils, slices = _Of[Grid]("encoding"), _Of[int]("encoding"), _Of[int]("encoding")
    patterns = _Of[tuple[Pattern, ...]]("encoding")
    echo_train, multiband = _Of[EchoTrain | None]("encoding"), _Of[Multiband | None]("encoding")
    dwell_time_us, repetition_time = _Of[float | None]("encoding"), _Of[float | None]("encoding")
    calibration_lines = _Of[tuple[int, ...]]("references")
    load_calibration = _Of[Callable[[], Calibration] | None]("references")
    noise_samples, reference = _Of[Array | None]("references"), _Of["Scan | None"]("references")

    # The order of the parameters is released.
    def __init__(
        self, name: str = _UNSET, format: str = _UNSET, grid: Grid = _UNSET, coils: int = _UNSET,
        slices: int = _UNSET, patterns: tuple[Pattern, ...] = _UNSET,
        load: Callable[[Sequence[int], Array], Array] = _UNSET,
        calibration_lines: tuple[int, ...] = _UNSET,
        load_calibration: Callable[[], Calibration] | None = _UNSET,
        noise_samples: Array | None = _UNSET, dwell_time_us: float | None = _UNSET,
        geometry: Geometry = Geometry(), repetition_time: float | None = _UNSET,  # noqa: B008
        timing: Timing = Timing(), echo_train: EchoTrain | None = _UNSET,  # noqa: B008
        multiband: Multiband | None = _UNSET, reference: Scan | None = _UNSET,
        preparation: AppliedCorrections | None = None, axes: tuple[str, ...] = _UNSET,
        undersampled_from: Scan | None = _UNSET, assumptions: tuple[str, ...] = _UNSET,
        warnings: tuple[str, ...] = _UNSET, *, origin: Origin | None = None,
        encoding: Encoding | None = None, references: References | None = None,
    ) -> None:  # fmt: skip
        given = {key: value for key, value in locals().items() if value is not _UNSET}
        for part, kind in ("origin", Origin), ("encoding", Encoding), ("references", References):
            own = {each.name: given[each.name] for each in fields(kind) if each.name in given}
            given[part] = replace(given[part], **own) if given[part] else kind(**own)
        if load is _UNSET:
            raise TypeError("A Scan needs `load`.")
        vars(self).update({each.name: given[each.name] for each in fields(self)})
        check_size(self.name, self.grid.rows, self.grid.columns, self.coils, self.slices)
        if self.repetition_time is not None and not 0 < self.repetition_time < np.inf:
            raise InputError(f"The repetition time must be above 0 s, not {self.repetition_time}.")

    @cached_property
    def signal_frames(self) -> list[int]:
        """The frames that hold signal, and so not those acquired without excitation."""
        return sorted(set(range(self.frames)) - set(self.references.empty_frames))

    @property
    def typical_frame(self) -> int:
        """The first frame that holds signal."""
        return self.signal_frames[0]

    def changed(self, **values: Any) -> Scan:
        """A copy with other values.

        Parameters
        ----------
        **values
            Parts, or fields of them.

        Returns
        -------
        Scan
            The copy.
        """
        return replace(self, **values)

    @property
    def frames(self) -> int:
        """The number of frames (volumes)."""
        return len(self.patterns)

    @property
    def raw(self) -> Scan:
        """The scan as it was read, before corrections and undersampling."""
        return self.preparation.raw if self.preparation else self.undersampled_from or self

    @property
    def excitations(self) -> int:
        """The slices of a frame's k-space: fewer than `slices` in a multiband scan."""
        return len(self.multiband.groups) if self.multiband else self.slices

    @property
    def acceleration(self) -> int:
        """The distance between the acquired lines, R."""
        return max(pattern.step for pattern in set(self.patterns))

    @property
    def aliases(self) -> int:
        """The voxels that fold onto each other, in the plane and across slices."""
        return self.acceleration * (self.multiband.factor if self.multiband else 1)

    @property
    def reduction(self) -> float:
        """The acceleration of regular lines, and for other sampling the saving in samples."""
        return max(
            each.step if each.is_regular else round(each.reduction(self.grid), 2)
            for each in set(self.patterns)
        )

    @property
    def image_space(self) -> Space:
        """The dimensions (slice, y, x) of one image."""
        return Space(slice=self.slices, y=self.grid.image_rows, x=self.grid.image_columns)

    def frame_space(self, pattern: Pattern) -> Space:
        """The dimensions of one frame's k-space.

        Parameters
        ----------
        pattern : Pattern
            The lines that a frame holds: one of `scan.patterns`.

        Returns
        -------
        Space
            (slice, coil, ky, kx).
        """
        lines = len(pattern.lines)
        return Space(slice=self.excitations, coil=self.coils, ky=lines, kx=self.grid.samples)

    def kspace(self, frames: int | slice = slice(None)) -> xr.DataArray:
        """The acquired samples of some frames.

        Parameters
        ----------
        frames : int or slice
            Which; all by default.

        Returns
        -------
        xarray.DataArray
            Complex, over (time, slice, coil, ky, kx). Its coordinates ky and kx are positions on
            the grid.
        """
        chosen = np.atleast_1d(np.arange(self.frames)[frames]).tolist()
        lines = self.lines_of(chosen)
        coords = {"ky": lines, "kx": self.grid.sample_indices}
        values = self.checked_load(chosen, lines)
        if (mask := self.patterns[chosen[0]].mask) is not None:
            values = values * mask
        data = xr.DataArray(values, coords, ("time", *_FRAME_DIMS))
        return data if isinstance(frames, slice) else data[0]

    def frame(self, index: int) -> Array:
        """Read one frame.

        Parameters
        ----------
        index : int
            Its number, from 0.

        Returns
        -------
        ndarray
            Complex, in the `frame_space` of its pattern.
        """
        return next(self.blocks([index]))[1][0]

    def first_frame(self, pattern: Pattern | None = None) -> Array:
        """Read the first frame with signal that has some pattern.

        Parameters
        ----------
        pattern : Pattern, optional
            By default that of frame 0.

        Returns
        -------
        ndarray
            Complex, in the pattern's `frame_space`.
        """
        pattern = pattern or self.patterns[0]
        own = (at for at in self.signal_frames if self.patterns[at] == pattern)
        return self.frame(next(own, self.patterns.index(pattern)))

    def lines_of(self, frames: Sequence[int]) -> Array:
        """The rows of k-space that any of some frames hold.

        Parameters
        ----------
        frames : sequence of int
            Their numbers.

        Returns
        -------
        ndarray of int
            In ascending order.
        """
        return np.unique(
            np.concatenate([each.lines for each in {self.patterns[f] for f in frames}])
        )

    def checked_load(self, frames: Sequence[int], lines: Array) -> Array:
        """Read samples, and raise `InputError` if any is not finite.

        Parameters
        ----------
        frames : sequence of int
            The frames' numbers.
        lines : ndarray of int
            Rows of k-space.

        Returns
        -------
        ndarray, shape (time, slice, coil, ky, kx)
            Complex, in single precision.
        """
        data = np.ascontiguousarray(self.load(frames, lines))
        if not np.isfinite(data.view(data.real.dtype)).all():
            bad = frames[int(np.argmin(np.isfinite(data).reshape(len(data), -1).all(axis=1)))]
            raise not_finite(self.name, f"frame {bad}")
        return data

    def blocks(self, frames: Sequence[int] | None = None) -> Iterator[tuple[Pattern, Array]]:
        """Read frames in order, a few at a time.

        Parameters
        ----------
        frames : sequence of int, optional
            Which; all by default.

        Yields
        ------
        tuple
            A pattern, and frames that share it, as (time, slice, coil, ky, kx).
        """
        chosen = range(self.frames) if frames is None else frames
        for pattern, group in groupby(chosen, self.patterns.__getitem__):
            run = list(group)
            step = max(1, _BLOCK_BYTES // (8 * self.frame_space(pattern).size))
            for start in range(0, len(run), step):
                data = self.checked_load(run[start : start + step], pattern.indices)
                yield pattern, data if pattern.mask is None else data * pattern.mask

    @cached_property
    def calibration(self) -> Calibration:
        """The file's calibration lines, or else the central lines of the first frames' average."""
        if self.load_calibration is None:
            return self.average_lines(np.array(self.available_calibration_lines, int))
        calibration = self.load_calibration()
        if not np.isfinite(calibration.kspace).all():
            raise not_finite(self.name, "its calibration lines")
        return calibration

    @property
    def available_calibration_lines(self) -> tuple[int, ...]:
        """The rows of k-space that `calibration` would hold."""
        if self.load_calibration is not None:
            return self.calibration_lines
        if self.multiband:
            return ()
        first = range(min(self.frames, _CALIBRATION_FRAMES))
        return central_block(self.lines_of(first), self.grid.rows)

    def average_lines(self, lines: Array, samples: Array | bool = True) -> Calibration:
        """Calibration data from the first frames themselves.

        Parameters
        ----------
        lines : ndarray of int
            Rows of k-space.
        samples : ndarray of bool, shape (kx,), optional
            The readout samples to keep. The others become zero.

        Returns
        -------
        Calibration
            The `lines`, and their mean `kspace`.
        """
        total = np.zeros((self.slices, self.coils, len(lines), self.grid.samples), np.complex64)
        counts = np.zeros(len(lines), np.float32)
        for frame in self.signal_frames[: _CALIBRATION_FRAMES if len(lines) else 0]:
            held = np.flatnonzero(np.isin(lines, self.patterns[frame].lines))
            if len(held):
                total[:, :, as_run(held)] += self.checked_load([frame], lines[held])[0]
                counts[held] += 1
        total *= samples / counts.clip(1)[:, None]
        return Calibration(without_oversampling(total, self.grid), lines)

    def accelerated(
        self,
        acceleration: int,
        calibration_lines: int = 24,
        *,
        sampling: str = "regular",
        regular_factor: int = 1,
        readout_acceleration: int = 1,
        keep_calibration: bool = False,
    ) -> Scan:
        """Undersample fully sampled data. The central lines, or the reference scan, still
        calibrate.

        Parameters
        ----------
        acceleration : int
            Keep one line in this many.
        calibration_lines : int
            The number of central lines that calibrate.
        sampling : {"regular", "variable-density"}
            Every R-th line through the centre, or lines that crowd there.
        regular_factor : int
            Variable-density lines are drawn from every so many.
        readout_acceleration : int
            Keep one readout sample in this many too.
        keep_calibration : bool
            Leave the calibration lines in the frames.

        Returns
        -------
        Scan
            The undersampled scan.
        """
        most = self.coils if sampling == "regular" else self.grid.rows // 4
        if not 1 <= acceleration <= most:
            raise InputError(
                f"An acceleration of {acceleration} cannot be unfolded with the {self.coils} coils "
                f"of {self.name}. Give `accelerate` between 1 and {most}."
            )
        plan = Undersampling(
            acceleration,
            calibration_lines,
            sampling,
            regular_factor,
            readout_acceleration,
            keep_calibration,
        )
        if plan.keeps_everything:
            return self
        if self.reduction > 1:
            raise InputError(
                f"{self.name} is already accelerated {self.reduction:g}-fold. "
                "Leave out `accelerate`, which is for fully sampled data."
            )
        kept = {each: plan.pattern(each.indices, self.grid) for each in set(self.patterns)}
        thinned = self.changed(
            patterns=tuple(kept[pattern] for pattern in self.patterns),
            undersampled_from=self,
            assumptions=(*self.assumptions, f"Fully sampled data were undersampled ({sampling})."),
        )
        if self.multiband or self.reference:
            return thinned
        central = central_block(self.lines_of([0]), self.grid.rows)
        lines = np.intersect1d(central, plan.central_lines(self.grid)).astype(int)
        return thinned.changed(
            calibration_lines=tuple(lines.tolist()),
            load_calibration=lambda: self.average_lines(lines, plan.central_samples(self.grid)),
        )

    def __repr__(self) -> str:
        return (
            f"Scan({self.name!r}: {self.frames} frames of {self.image_space}, "
            f"{self.coils} coils, R = {self.reduction:g})"
        )


def not_finite(name: str, where: str) -> InputError:
    return InputError(
        f"{name} has NaN or infinite samples in {where}. Export the data again, or remove them."
    )


def without_oversampling(lines: Array, grid: Grid) -> Array:
    """Readouts on the k-space grid of the image's own field of view."""
    filled = np.zeros((*lines.shape[:-1], grid.columns), lines.dtype)
    filled[..., as_run(grid.sample_indices)] = lines
    if grid.columns == grid.image_columns:
        return filled
    profiles = centred_fft(filled, [-1], inverse=True)
    return centred_fft(profiles[..., central_indices(grid.image_columns, grid.columns)], [-1])
