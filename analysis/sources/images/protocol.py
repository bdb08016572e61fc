"""How a series was accelerated, and the offsets at which that puts a voxel's aliases."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ammust import InputError
from analysis.noise.estimation.lattices import Origin, Stated, StatedProtocol
from analysis.sources.images.axes import read_axes
from analysis.timeseries.image_file import ImageFile

USUAL_ACCELERATIONS = (2, 3, 4)
# Slice times closer than this, in seconds, are one excitation.
_SAME_TIME = 1e-3


class Offset(NamedTuple):
    """From a voxel to its alias: later slices, and rows along the phase-encoding axis."""

    slices: int
    rows: float


@dataclass(frozen=True)
class ImageProtocol:
    """Axes count the file's i, j and k. `acceleration` and `caipi_shift` are None if unknown.

    `options` names the figures that the user gave. `stated_across_slices` is the multiband factor,
    or the acceleration across the partitions of 3D EPI, and None if nothing states one.
    """

    phase_axis: int
    slice_axis: int
    rows: int
    slices: int
    encoded_rows: float
    acceleration: float | None
    multiband: int
    band_gap: int
    caipi_shift: float | None
    slice_times: tuple[float, ...] | None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_phase_stated: bool = True
    options: frozenset[str] = frozenset()
    stated_across_slices: float | None = None
    is_3d: bool = False
    oversampling: float = 0.0

    def for_fit(self) -> StatedProtocol:
        def stated(name: str, value: float | None) -> Stated | None:
            origin: Origin = "option" if name in self.options else "sidecar"
            return None if value is None else Stated(value, origin)

        gap = None
        if self.stated_across_slices is not None:
            gap = self.slices / self.stated_across_slices if self.is_3d else self.band_gap
        return StatedProtocol(
            rows=self.rows,
            slices=self.slices,
            encoded_rows=self.encoded_rows,
            acceleration=stated("acceleration", self.acceleration),
            gap=stated("multiband", gap),
            shift=self.caipi_shift,
            is_3d=self.is_3d,
        )

    @property
    def order(self) -> tuple[int, int, int]:
        """The transposition of a (k, j, i) volume to (readout, slice, phase)."""
        return self.phase_axis + self.slice_axis - 1, 2 - self.slice_axis, 2 - self.phase_axis

    @property
    def band_lags(self) -> range:
        return range(self.band_gap, self.slices, self.band_gap)

    def turned(self, shape: tuple[int, ...]) -> "ImageProtocol":
        """With the other axis of the slices as phase encoding, for volumes of `shape` (k, j, i)."""
        axis = 3 - self.phase_axis - self.slice_axis
        rows = shape[2 - axis]
        encoded = rows * (1 + self.oversampling)
        return replace(self, phase_axis=axis, rows=rows, encoded_rows=encoded)

    def in_plane(self, acceleration: float) -> tuple[Offset, ...]:
        return tuple(each for each in self._folds(0, 0.0, acceleration) if each.rows > 0)

    def across_slices(self, acceleration: float, shift: float) -> tuple[Offset, ...]:
        """Later bands are moved towards higher rows, so their aliases come from lower ones."""
        return tuple(
            offset
            for band, lag in enumerate(self.band_lags, 1)
            for offset in self._folds(lag, -band * shift, acceleration)
        )

    def shifts(self, acceleration: float) -> list[float]:
        """The CAIPI shifts to try, less those that give the same offsets as an earlier one.

        Vendors state shifts as shares of the full or of the reduced field of view. Their direction
        in the file depends on flips that no sidecar records, so both are tried.
        """
        sizes: Iterable[float] = [self.caipi_shift or 0.0]
        if self.caipi_shift is None:
            shares = [1 / part for part in sorted({2, 3, 4, self.multiband})]
            sizes = [0.0, *shares, *(share / acceleration for share in shares)]
        distinct: dict[frozenset[tuple[int, int]], float] = {}
        for shift in (sign * size + 0.0 for size in sizes for sign in (1, -1)):
            offsets = self.across_slices(acceleration, shift)
            distinct.setdefault(frozenset((lag, round(rows)) for lag, rows in offsets), shift)
        return list(distinct.values())

    def _folds(self, lag: int, shift: float, acceleration: float) -> list[Offset]:
        period = self.encoded_rows / acceleration
        first, count = shift * self.encoded_rows % period, math.ceil(acceleration) + 1
        rows = (round(first + fold * period, 6) + 0.0 for fold in range(-count, count))
        return [Offset(lag, each) for each in rows if abs(each) <= self.rows - 1]


def read_protocol(
    image: ImageFile,
    acceleration: float | None = None,
    phase_encoding: str | None = None,
    multiband: int | None = None,
    caipi_shift: float | str | None = None,
) -> ImageProtocol:
    """What is given comes before the sidecar, and the sidecar before the header."""
    given = {"acceleration": acceleration, "phase_encoding": phase_encoding, "multiband": multiband}
    assumptions: list[str] = []
    warnings: list[str] = []
    stated_axis, slice_axis = read_axes(image, phase_encoding, warnings)
    phase_axis = int(slice_axis != 1) if stated_axis is None else stated_axis
    rows, slices = (image.space.shape[2 - axis] for axis in (phase_axis, slice_axis))
    reconstructed = _reconstructed_rows(image, rows, warnings)
    if acceleration is None:
        acceleration = image.number("ParallelReductionFactorInPlane")
    if acceleration is not None and not 1 <= acceleration <= max(1, reconstructed / 4):
        raise InputError(
            f"An acceleration of {acceleration:g} does not fit {rows} phase-encoded rows. Give one "
            f"from 1 to {max(1, rows // 4)} with `accelerate`, and check `phase_encoding`."
        )
    oversampling = image.number("PhaseOversampling") or 0.0
    if oversampling > 1:
        assumptions.append(f"PhaseOversampling is {oversampling:g}, and is taken as a percentage.")
        oversampling /= 100

    times = _slice_times(image, slices, warnings)
    if multiband is None:
        multiband = _stated_multiband(image, times, assumptions)
    gap = _band_gap(1 if multiband is None else multiband, slices, times, warnings)
    if (multiband or 1) == 1 and caipi_shift is not None:
        raise InputError("A CAIPI shift needs a multiband factor above 1. Add `multiband`.")
    across: float | None = multiband
    is_3d = image.sidecar.get("MRAcquisitionType") == "3D" and (multiband or 1) == 1
    if given["multiband"] is None and (multiband or 1) == 1 and _out_of_plane(image) > 1:
        across, is_3d = min(_out_of_plane(image), slices), True
        warnings.append(
            "The run is accelerated along a second phase axis, and is taken for 3D EPI. The search "
            "for its aliases across partitions has been checked in simulation only. If the run is "
            "multiband, add `multiband`."
        )
    elif is_3d:
        across = None
    return ImageProtocol(
        phase_axis=phase_axis,
        slice_axis=slice_axis,
        rows=rows,
        slices=slices,
        encoded_rows=reconstructed * (1 + oversampling),
        acceleration=acceleration,
        multiband=multiband or 1,
        band_gap=gap,
        caipi_shift=_share(caipi_shift),
        slice_times=times,
        assumptions=tuple(assumptions),
        warnings=tuple(warnings),
        is_phase_stated=stated_axis is not None,
        options=frozenset(name for name, value in given.items() if value is not None),
        stated_across_slices=across,
        is_3d=is_3d,
        oversampling=oversampling,
    )


def _reconstructed_rows(image: ImageFile, rows: int, warnings: list[str]) -> float:
    stated = image.number("ReconMatrixPE")
    # For an oblong field of view, some versions of dcm2niix give the size of the other axis.
    is_other_axis = stated in image.space.shape and image.number("PercentPhaseFOV") != 100
    if not stated or stated == rows or is_other_axis:
        return rows
    change = "cropped or resampled" if stated > rows else "zero filled, padded or resampled"
    warnings.append(
        f"The image has {rows} phase-encoded rows, and its sidecar says {stated:g}, so it has been "
        f"{change} since it was converted."
    )
    return max(stated, rows)


def _out_of_plane(image: ImageFile) -> float:
    # dcm2niix up to v1.0.20220720 wrote the second name.
    factor = image.number("ParallelReductionFactorOutOfPlane")
    return factor or image.number("ParallelReductionOutOfPlane") or 1


def _stated_multiband(
    image: ImageFile, times: tuple[float, ...] | None, assumptions: list[str]
) -> int | None:
    if factor := image.number("MultibandAccelerationFactor"):
        return round(factor)
    # Philips states its multiband factor as this reduction.
    if image.sidecar.get("MRAcquisitionType") == "2D" and _out_of_plane(image) > 1:
        return round(_out_of_plane(image))
    if times is None or (gap := _gap_between_bands(times)) is None:
        return None
    if (bands := math.ceil(len(times) / gap)) > 1:
        assumptions.append(f"Equal slice times show a multiband factor of {bands}.")
    return bands


def _band_gap(
    multiband: int, slices: int, times: tuple[float, ...] | None, warnings: list[str]
) -> int:
    if not 1 <= multiband <= slices:
        raise InputError(
            f"A multiband factor of {multiband} does not fit {slices} slices. Correct `multiband`."
        )
    timed = _gap_between_bands(times)
    if timed and math.ceil(slices / timed) == multiband:
        return timed
    if times:
        warnings.append(
            f"SliceTiming does not show evenly spaced groups of {multiband} slices. The audit goes "
            "by the multiband factor; check it."
        )
    return math.ceil(slices / multiband)


def _slice_times(image: ImageFile, slices: int, warnings: list[str]) -> tuple[float, ...] | None:
    if (stated := image.sidecar.get("SliceTiming")) is None:
        return None
    with suppress(TypeError, ValueError):
        stated = [float(each) for each in stated] if isinstance(stated, list) else stated
    is_list = isinstance(stated, list) and len(stated) == slices
    if not is_list or not all(isinstance(t, int | float) and math.isfinite(t) for t in stated):
        warnings.append(
            f"SliceTiming does not give one time for each of the {slices} slices, and is ignored. "
            "If slices were cut off or resampled, the offsets between slices are wrong."
        )
        return None
    is_reversed = str(image.sidecar.get("SliceEncodingDirection")).endswith("-")
    return tuple(map(float, stated[::-1] if is_reversed else stated))


def _gap_between_bands(times: tuple[float, ...] | None) -> int | None:
    """None unless the slices of every excitation are equally far apart. One time for all slices
    marks a 3D acquisition, or a series whose slice timing has been corrected."""
    if times is None:
        return None
    together = np.abs(np.subtract.outer(times, times)) < _SAME_TIME
    distances = np.subtract.outer(*2 * [np.arange(len(times))])
    gap = int(distances[together & (distances > 0)].min(initial=len(times)))
    if gap == 1:
        return len(times)
    return gap if (together == (distances % gap == 0)).all() else None


def _share(shift: float | str | None) -> float | None:
    try:
        if shift is None or abs(share := float(Fraction(shift))) < 1:
            return None if shift is None else share
    except (ValueError, ArithmeticError):
        pass
    raise InputError(f"The CAIPI shift is {shift!r}. Give a share below 1, such as 1/3.")
