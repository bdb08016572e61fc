"""One table of a raw file's lines, whatever its format, and their samples on demand."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.files.detection import reading
from recon.files.raw_bytes import gather, read_each
from recon.readers.assembly.header import Header
from recon.readers.assembly.soundness import check_samples

# What a line is for. A navigator of a reference scan has that scan's bit as well.
IMAGE, CALIBRATION, SINGLE_BAND, NAVIGATOR, NOISE, REVERSED = (1 << bit for bit in range(6))
COUNTERS = (
    "line",
    "partition",
    "slice",
    "echo",
    "repetition",
    "average",
    "phase",
    "set",
    "segment",
)
SHAPE = ("coils", "samples", "discard_pre", "discard_post")
# `offset` is the byte at which the first coil's samples start.
LINE = np.dtype(
    [("offset", "i8"), ("time", "u4"), ("dwell_us", "f4"), ("role", "u1")]
    + [(name, "u2") for name in (*COUNTERS, *SHAPE, "centre_sample", "centre_line", "encoding")]
)
_LONG_LINE_BYTES = 24_000
_MOST_NOISE_BYTES = 256_000_000


class LineFile(ABC):
    """A header and a table of LINE records, in the order of acquisition.

    A line's number is its place in the table. `coil_gap` is the bytes between two coils' samples.
    `is_flipped` says that the file has its reversed lines turned round already.
    """

    format: str
    header: Header
    table: Array
    coil_gap = 0
    is_cut_short = False
    is_flipped = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self.assumptions: list[str] = []

    @abstractmethod
    def poses(self, numbers: Array) -> tuple[Array, Array]:
        """The slice centres of some lines, and their (read, phase, slice) directions, in LPS."""

    def trajectory(self, numbers: Array) -> Array | None:
        """The stored place in k-space of some lines' samples, as (line, sample, axis)."""
        return None

    def readout_offset(self, number: int) -> float:
        """How far a line's field of view is off centre along its read direction, in mm."""
        positions, directions = self.poses(np.array([number]))
        with np.errstate(all="ignore"):
            return float(positions[0] @ directions[0, 0])

    def having(self, role: int) -> Array:
        return self.table["role"] & role != 0

    def shared(self, numbers: Array, field: str) -> int:
        values = self.table[field][numbers]
        if values.min() != values.max():
            raise InputError(
                f"The lines of {self.path.name} differ in their {field.replace('_', ' ')} "
                f"({values.min()}, {values.max()}), which is not supported. Export one "
                "measurement at a time."
            )
        return int(values[0])

    def samples(self, numbers: Array) -> Array:
        """For (..., line) numbers of lines of one shape, their kept (..., coil, line, sample).

        A number of −1 gives zeros, but one line at least must be present.
        """
        present = numbers >= 0
        numbers = np.where(present, numbers, numbers.max())
        coils, length, before, after = map(int, self.table[numbers.flat[0]][list(SHAPE)].item())
        with reading(self.path):
            values = self._read(numbers, coils, length, before, max(length - before - after, 0))
        check_samples(self.path.name, values, lambda at: self._place(numbers[(*at[:-3], at[-2])]))
        if self.is_flipped:
            lines, backwards = values.swapaxes(-3, -2), self.table["role"][numbers] & REVERSED > 0
            lines[backwards] = lines[backwards][..., ::-1]
        if not present.all():
            values.swapaxes(-3, -2)[~present] = 0
        return values

    def _place(self, number: int) -> str:
        line = self.table[number]
        if line["role"] & IMAGE:
            return (
                f"frame {line['repetition'] - self.table['repetition'][self.having(IMAGE)].min()}"
            )
        names = {NOISE: "noise scan", NAVIGATOR: "navigators"}
        return f"its {names.get(line['role'] & (NOISE | NAVIGATOR), 'calibration lines')}"

    def _read(self, numbers: Array, coils: int, length: int, first: int, count: int) -> Array:
        if not self.coil_gap and 8 * coils * count >= _LONG_LINE_BYTES:
            lines = read_each(self.path, self.table["offset"][numbers], 8 * coils * length)
            lines = lines.view("<c8").reshape(*numbers.shape, coils, length)
            return lines[..., first : first + count].swapaxes(-3, -2)
        within = np.arange(coils)[:, None] * (8 * length + self.coil_gap) + 8 * first
        starts = self.table["offset"][numbers][..., None, :] + within
        return gather(self.path, starts, 8 * count).view("<c8")

    def noise_samples(self, coils: int, dwell_time_us: float | None) -> Array | None:
        """The noise scan as (coil, sample), scaled to data with the given dwell time."""
        numbers = np.flatnonzero(self.having(NOISE) & (self.table["coils"] == coils))
        sizes = np.cumsum(8.0 * coils * self.table["samples"][numbers])
        numbers = numbers[sizes <= _MOST_NOISE_BYTES]
        kinds, kind_of = np.unique(self.table[numbers][[*SHAPE, "dwell_us"]], return_inverse=True)
        bandwidth = self.header.noise_bandwidth if self.header.noise_bandwidth > 0 else 1.0
        parts = []
        for kind, own in enumerate(kinds["dwell_us"].tolist()):
            ratio = own / dwell_time_us if dwell_time_us and own > 0 else 1.0
            if not 1e-4 < ratio / bandwidth < 1e4:
                raise InputError(
                    f"The dwell times or the noise bandwidth of {self.path.name} are damaged: the "
                    f"noise would be scaled by {ratio / bandwidth:.2g}. Export it again."
                )
            part = self.samples(numbers[kind_of == kind]) * (ratio / bandwidth) ** 0.5
            parts += [part.reshape(coils, -1)] if part.size else []
        return np.concatenate(parts, axis=1) if parts else None


def roles(
    *,
    noise: Array,
    navigator: Array,
    calibration: Array,
    calibration_and_image: Array,
    single_band: Array | bool,
    is_reversed: Array,
    feedback: Array,
    unused: Array,
) -> Array:
    """The role of each line, from a format's flags. Navigators double as feedback, and stay."""
    reference = CALIBRATION * (calibration | calibration_and_image) + SINGLE_BAND * single_band
    is_image = (~calibration | calibration_and_image) & np.logical_not(single_band)
    role = np.select(
        [noise, unused, navigator, feedback],
        [NOISE, 0, NAVIGATOR + reference * ~calibration_and_image, 0],
        reference + IMAGE * is_image,
    )
    return role + REVERSED * is_reversed


def ranks(keys: Array) -> Array:
    """How many earlier entries have the same key."""
    order = np.argsort(keys, kind="stable")
    result = np.empty(len(keys), int)
    result[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return result
