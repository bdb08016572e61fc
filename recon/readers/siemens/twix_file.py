"""A measurement of a Siemens twix file, VB to XA, as a table of lines.

The layout of the records, the flags and the rotations are those of twixtools. Its `read_twix`
keeps an object for every line and channel, so the walk through the file is done here.
"""

import struct
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from twixtools import hdr_def, mdh_def
from twixtools.geometry import quat_to_rotmat

from ammust import InputError
from ammust.arrays import Array
from recon.files.raw_bytes import records_at
from recon.readers.assembly.lines import IMAGE, LINE, NOISE, LineFile, roles
from recon.readers.siemens.twix_header import Protocol

_COUNTERS = {
    "line": "Lin", "partition": "Par", "slice": "Sli", "echo": "Eco", "repetition": "Rep",
    "average": "Ave", "phase": "Phs", "set": "Set", "segment": "Seg",
}  # fmt: skip
_FIELDS = {
    "time": "TimeStamp", "samples": "SamplesInScan", "coils": "UsedChannels",
    "centre_sample": "CenterCol", "centre_line": "CenterLin",
}  # fmt: skip
_UNUSED = ("PHASESTABSCAN", "REFPHASESTABSCAN", "RETRO_DUMMYSCAN", "MDH_VOP", "noname60")
_CHANNEL = np.dtype(mdh_def.Channel_header)
_LARGEST_PROTOCOL = 64_000_000
_BLOCK = 16384


def _bits(*flags: str) -> int:
    return sum(1 << mdh_def.mask_dict[flag] for flag in flags)


def _measurements(path: Path) -> tuple[bool, list[tuple[int, int]]]:
    """Whether the file has the layout of VB, and the first and last byte of each measurement."""
    size = path.stat().st_size
    first, count = np.fromfile(path, "<u4", 2).tolist()
    if first >= 10000 or count > hdr_def.max_raidfile_entries:
        return True, [(0, size)]
    entries = records_at(path, np.array([0]), hdr_def.MultiRaidFileHeader)["entry"][0, :count]
    # A measurement that was stopped can have a length of 0.
    return False, [
        (start, min(start + length, size) if length else size)
        for start, length in entries[["off_", "len_"]].tolist()
    ]


class TwixFile(LineFile):
    """One measurement, counted from 1; by default the last, which follows any adjustments."""

    format = "Siemens twix"

    def __init__(self, path: Path, measurement: int | None = None) -> None:
        super().__init__(path)
        self._is_vb, spans = _measurements(path)
        self.measurement = measurement or len(spans)
        if not 1 <= self.measurement <= len(spans):
            raise InputError(
                f"{path.name} holds {len(spans)} measurements. Check the file, and `measurement` "
                "if you gave it."
            )
        self._record = np.dtype(mdh_def.VB17_header if self._is_vb else mdh_def.Scan_header)
        # VB repeats the line's header for each coil; later versions have a short one for that.
        self.coil_gap = (self._record if self._is_vb else _CHANNEL).itemsize
        self._lead = self._record.itemsize + (0 if self._is_vb else self.coil_gap)
        start, end = spans[self.measurement - 1]
        with path.open("rb") as file:
            file.seek(min(start, end))
            length = int.from_bytes(file.read(4), "little")
            if not 8 <= length <= min(end - start, _LARGEST_PROTOCOL):
                raise InputError(
                    f"{path.name} is truncated, or is no Siemens twix file: its protocol does not "
                    "fit in it. Copy or export it again."
                )
            self.protocol = Protocol(file.read(length - 4))
        self.header = self.protocol.header(path.name)
        self.table = np.concatenate(
            [self._lines(*each) for each in self._walk(start + length, end)]
        )
        self._set_dwell_times()

    def _walk(self, at: int, end: int) -> Iterator[tuple[Array, Array]]:
        """The headers of the lines and their places in the file, a block at a time."""
        size, mask_at = self._record.itemsize, self._record.fields["EvalInfoMask"][1]  # type: ignore[index]
        unpack = struct.Struct(f"<I{mask_at - 4}xQHH").unpack_from
        last, no_samples = _bits("ACQEND"), _bits("SYNCDATA")
        heads, starts = bytearray(), []
        self.is_cut_short = True
        with self.path.open("rb", buffering=0) as file:
            while at + size <= end:
                file.seek(at)
                head = file.read(size)
                length, flags, samples, coils = unpack(head)
                if flags & last:
                    self.is_cut_short = False
                    break
                if flags & no_samples:
                    at += max(length % 2**25, size)
                    continue
                # The stated length cannot be trusted: EPI packs several lines under one.
                length = self._lead - self.coil_gap + coils * (self.coil_gap + 8 * samples)
                if not samples or not coils or at + length > end:
                    break
                heads += head
                starts.append(at)
                at += length
                if len(starts) == _BLOCK:
                    yield np.frombuffer(heads, self._record), np.array(starts)
                    heads, starts = bytearray(), []
        yield np.frombuffer(heads, self._record), np.array(starts, int)

    def _lines(self, heads: Array, starts: Array) -> Array:
        def flagged(*flags: str) -> Array:
            return heads["EvalInfoMask"] & np.uint64(_bits(*flags)) != 0

        table = np.zeros(len(heads), LINE)
        for ours, theirs in _FIELDS.items():
            table[ours] = heads[theirs]
        for ours, theirs in _COUNTERS.items():
            table[ours] = heads["Counter"][theirs]
        table["discard_pre"], table["discard_post"] = (
            heads["CutOff"]["Pre"],
            heads["CutOff"]["Post"],
        )
        table["offset"] = starts + self._lead
        table["role"] = roles(
            noise=flagged("NOISEADJSCAN"),
            navigator=flagged("PHASCOR"),
            calibration=flagged("PATREFSCAN"),
            calibration_and_image=flagged("PATREFANDIMASCAN"),
            single_band=flagged("SLICE_ACCEL_REFSCAN"),
            is_reversed=flagged("REFLECT"),
            feedback=flagged("RTFEEDBACK", "HPFEEDBACK"),
            unused=flagged(*_UNUSED, "SLICE_ACCEL_PHASCOR"),
        )
        gained = flagged("RAWDATACORRECTION")[table["role"] & IMAGE > 0]
        if gained.any() and not gained.all():
            self.warnings.append(
                "Some lines ask for a gain for each coil (raw-data correction), which is not "
                "applied. Look at the image."
            )
        return table

    def _set_dwell_times(self) -> None:
        self.table["dwell_us"] = self.protocol.dwell_us
        if self.header.is_pulseq:
            return
        noise = self.having(NOISE)
        for samples in np.unique(self.table["samples"][noise]).tolist():
            dwell = self.protocol.noise_dwell_us(samples, self._is_vb)
            self.table["dwell_us"][noise & (self.table["samples"] == samples)] = dwell

    def _heads(self, numbers: Array) -> Array:
        return records_at(self.path, self.table["offset"][numbers] - self._lead, self._record)

    def readout_offset(self, number: int) -> float:
        return float(self._heads(np.array([number]))["ReadOutOffcentre"][0])

    def poses(self, numbers: Array) -> tuple[Array, Array]:
        poses = self._heads(numbers)["SliceData"]
        directions = np.zeros((len(numbers), 3, 3))
        for place, quaternion in enumerate(poses["Quaternion"].tolist()):
            if abs(sum(each * each for each in quaternion) - 1) < 1e-4:
                # The columns of the rotation are the phase, read and slice directions.
                directions[place] = quat_to_rotmat(*quaternion).T[[1, 0, 2]]
        return np.array(poses["SlicePos"].tolist()), directions

    def _channels(self, role: int, coils: int) -> Array:
        """The receiver channel of each coil, in the first line of some role."""
        line = self.table[np.argmax(self.having(role) & (self.table["coils"] == coils))]
        steps = np.arange(line["coils"]) * (8 * int(line["samples"]) + self.coil_gap)
        starts = line["offset"] - self.coil_gap + steps
        return records_at(self.path, starts, self._record if self._is_vb else _CHANNEL)["ChannelId"]

    def noise_samples(self, coils: int, dwell_time_us: float | None) -> Array | None:
        """From the latest adjustment that has any, as the run's own is a single line at most."""
        earlier = (TwixFile(self.path, number) for number in range(self.measurement - 1, 0, -1))
        has_other_channels = False
        for source in chain(earlier, [self]):
            if (samples := LineFile.noise_samples(source, coils, dwell_time_us)) is None:
                has_other_channels |= source is not self and bool(source.having(NOISE).any())
                continue
            if source is not self:
                self.assumptions.append(f"The noise scan is from measurement {source.measurement}.")
            return samples[self._order_of(source._channels(NOISE, coils))]
        if has_other_channels:
            self.warnings.append("An earlier noise scan has other channels, and was not used.")
        return None

    def _order_of(self, channels: Array) -> Array:
        """Where each coil of the images is among some channels."""
        wanted = self._channels(IMAGE, len(channels))
        if np.array_equal(np.sort(channels), np.sort(wanted)):
            places = np.argsort(np.argsort(wanted, kind="stable"))
            return np.argsort(channels, kind="stable")[places]
        self.warnings.append(
            "The noise scan numbers its channels differently from the data. They are taken to be "
            "the same coils in the same order."
        )
        return np.arange(len(channels))
