"""The stream form of ISMRMRD: a row of messages, each led by a 16-bit number."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from ammust import InputError
from ammust.arrays import Array
from recon.files.raw_bytes import gather, records_at
from recon.readers.mrd.ismrmrd_header import parse_header
from recon.readers.mrd.lines import MrdLines

_CONFIG_FILE, _CONFIG_TEXT, _HEADER, _CLOSE, _TEXT, _ACQUISITION, _WAVEFORM = (
    1,
    2,
    3,
    4,
    5,
    1008,
    1026,
)
_HEAD = acquisition_header_dtype
# Samples, active channels and trajectory dimensions; a waveform's samples and channels.
_SIZES, _WAVEFORM_SIZES = struct.Struct("<34xH2xH136xH"), struct.Struct("<28xHH8x")
_LARGEST_HEADER = 64_000_000


class StreamFile(MrdLines):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb", buffering=0) as file:
            text, starts = self._walk(file, path.stat().st_size)
        if text is None or not starts:
            raise InputError(
                f"{path.name} holds no header or no acquisitions. Give the raw k-space file."
            )
        self.header, self._starts = parse_header(path.name, text), np.array(starts)
        heads = self._heads(np.arange(len(starts)))
        samples = heads["number_of_samples"].astype(int)
        offsets = self._starts + _HEAD.itemsize + 4 * samples * heads["trajectory_dimensions"]
        self.table = self._lines(heads, 2 * samples * heads["active_channels"], offsets)
        self._interpret()

    def _walk(self, file: BinaryIO, end: int) -> tuple[bytes | None, list[int]]:
        """The XML header, and the byte at which each acquisition starts."""
        text, starts, at = None, list[int](), 0
        while at + 2 <= end:
            file.seek(at)
            lead = file.read(2 + _HEAD.itemsize).ljust(2 + _HEAD.itemsize, b"\0")
            kind, at = int.from_bytes(lead[:2], "little"), at + 2
            if kind == _CLOSE:
                return text, starts
            length = self._length(kind, lead[2:])
            if at + length > end:
                break
            if kind == _ACQUISITION:
                starts.append(at)
            elif kind == _HEADER and length <= _LARGEST_HEADER:
                file.seek(at + 4)
                text = file.read(length - 4)
            at += length
        self.is_cut_short = True
        return text, starts

    def _length(self, kind: int, start: bytes) -> int:
        if kind == _ACQUISITION:
            samples, coils, axes = _SIZES.unpack_from(start)
            return _HEAD.itemsize + samples * (4 * axes + 8 * coils)
        if kind == _WAVEFORM:
            samples, channels = _WAVEFORM_SIZES.unpack_from(start)
            return _WAVEFORM_SIZES.size + 4 * samples * channels
        if kind in (_CONFIG_TEXT, _HEADER, _TEXT):
            return 4 + int.from_bytes(start[:4], "little")
        if kind == _CONFIG_FILE:
            return 1024
        raise InputError(
            f"{self.path.name} holds a message of type {kind}, so it is damaged or holds finished "
            "images. Give the stream of raw data."
        )

    def _heads(self, numbers: Array) -> Array:
        return records_at(self.path, self._starts[numbers], _HEAD)

    def _trajectories(self, numbers: Array, length: int) -> Array:
        return gather(self.path, self._starts[numbers] + _HEAD.itemsize, 4 * length).view("<f4")
