"""The acquisitions of an ISMRMRD file as a table of lines."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.errors import describe_bytes
from recon.files import hdf5_heap
from recon.files.raw_bytes import records_at
from recon.readers.assembly.lines import IMAGE, LINE, LineFile, roles
from recon.readers.mrd.ismrmrd_header import parse_header

NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSED = 19, 20, 21, 22
PHASE_CORRECTION, DUMMY = 24, 27
_FEEDBACK = (23, 26, 28)
# Surface-coil correction and phase stabilisation.
_UNUSED = (DUMMY, 29, 30, 31)
_COMPRESSED = (53, 54, 55, 56)
_FIELDS = {
    "time": "acquisition_time_stamp", "samples": "number_of_samples", "coils": "active_channels",
    "discard_pre": "discard_pre", "discard_post": "discard_post", "centre_sample": "center_sample",
    "encoding": "encoding_space_ref", "dwell_us": "sample_time_us",
}  # fmt: skip
_COUNTERS = {
    "line": "kspace_encode_step_1", "partition": "kspace_encode_step_2", "echo": "contrast",
    **{name: name for name in ("average", "slice", "phase", "repetition", "set", "segment")},
}  # fmt: skip
# How many acquisitions are read at a time: whole, and as headers alone.
_BLOCK, _HEADS = 1024, 16384


class AcquisitionFile(LineFile):
    format = "ISMRMRD"

    def __init__(self, path: Path, group: str | None = None) -> None:
        super().__init__(path)
        with h5py.File(path, "r") as file:
            groups = [
                key for key, item in file.items() if isinstance(item, h5py.Group) and "xml" in item
            ]
            self.group = group or (groups[0] if len(groups) == 1 else "dataset")
            if self.group not in groups:
                raise InputError(
                    f"{path.name} holds the datasets {', '.join(groups)}. Choose one with "
                    "`variable`."
                )
            self.header = parse_header(path.name, hdf5_heap.text_of(path, file[self.group]["xml"]))
            if "data" not in file[self.group] or not len(file[self.group]["data"]):
                raise InputError(f"{path.name} holds no acquisitions. Give the raw k-space file.")
            dataset = file[self.group]["data"]
            self._check_claim(16 * len(dataset))
            hdf5_heap.check_type(path, dataset.dtype)
            floats = h5py.check_vlen_dtype(dataset.dtype["data"]) == np.dtype("<f4")
            self._is_plain = floats and dataset.ndim == 1 and hdf5_heap.is_plain(dataset)
            self.table = np.concatenate([self._lines(*each) for each in self._blocks(dataset)])
            self.is_cut_short = len(self.table) < len(dataset)
        self._check_claim(8 * (self.table["samples"].astype(float) * self.table["coils"]).sum())
        self._fit_readouts_of_epi()

    def _check_claim(self, claimed: float) -> None:
        if claimed > (size := self.path.stat().st_size):
            raise InputError(
                f"The headers of {self.path.name} claim {describe_bytes(claimed)} of data, but the "
                f"file has {describe_bytes(size)}. Copy or export it again."
            )

    def _blocks(self, dataset: h5py.Dataset) -> Iterator[tuple[Array, Array, Array | int]]:
        """The headers of some acquisitions, how many numbers each holds, and at which byte."""
        if not self._is_plain:
            for start in range(0, len(dataset), _BLOCK):
                # Whole records: asked for the headers alone, HDF5 reads the samples and leaks them.
                block = dataset[start : start + _BLOCK]
                yield block["head"], np.array([len(each) for each in block["data"]]), 0
            return
        fields = dataset.dtype.fields
        self._record = np.dtype(
            {
                "names": ["head", "data"],
                "formats": [fields["head"][0], hdf5_heap.REFERENCE],
                "offsets": [fields["head"][1], fields["data"][1]],
                "itemsize": dataset.id.get_type().get_size(),
            }
        )
        self._starts = hdf5_heap.record_starts(dataset, self._record.itemsize)
        for part in np.split(self._starts, range(_HEADS, len(self._starts), _HEADS)):
            block = records_at(self.path, part, self._record)
            lengths, offsets = block["data"]["length"], np.zeros(len(block), int)
            offsets[lengths > 0] = hdf5_heap.heap_offsets(self.path, block["data"][lengths > 0], 4)
            yield block["head"], lengths, offsets

    def _lines(self, heads: Array, lengths: Array, offsets: Array | int) -> Array:
        flags = heads["flags"].copy()

        def flagged(*numbers: int) -> Array:
            return flags & np.uint64(sum(1 << (each - 1) for each in numbers)) != 0

        if flagged(*_COMPRESSED).any():
            raise InputError(f"{self.path.name} holds compressed readouts. Export it uncompressed.")
        table = np.zeros(len(heads), LINE)
        for ours, theirs in _FIELDS.items():
            table[ours] = heads[theirs]
        for ours, theirs in _COUNTERS.items():
            table[ours] = heads["idx"][theirs]
        table["offset"] = offsets
        table["role"] = roles(
            noise=flagged(NOISE),
            navigator=flagged(PHASE_CORRECTION),
            calibration=flagged(CALIBRATION),
            calibration_and_image=flagged(CALIBRATION_AND_IMAGING),
            single_band=False,
            is_reversed=flagged(REVERSED),
            feedback=flagged(*_FEEDBACK),
            unused=flagged(*_UNUSED) | (lengths == 0),
        )
        wrong = np.flatnonzero(2 * table["coils"].astype(int) * table["samples"] != lengths)
        if len(wrong):
            line = table[wrong[0]]
            raise InputError(
                f"An acquisition of {self.path.name} claims {line['coils']} coils of "
                f"{line['samples']} samples, but holds {lengths[wrong[0]] // 2} in all. Export it "
                "again."
            )
        return table

    def _fit_readouts_of_epi(self) -> None:
        """An EPI header may give the matrix after regridding, which the samples oversample."""
        encodings = list(self.header.encodings)
        for index, encoding in enumerate(encodings):
            if encoding.trajectory != "epi":
                continue
            own = self.table["encoding"] == index
            line = self.table[
                np.argmax(own & self.having(IMAGE) if self.having(IMAGE).any() else own)
            ]
            samples = int(line["samples"]) - int(line["discard_pre"]) - int(line["discard_post"])
            if samples > (x := encoding.x).encoded:
                wider = x.encoded_fov * samples / x.encoded
                x = replace(x, encoded=samples, encoded_fov=wider, recon=x.recon or x.encoded)
                encodings[index] = replace(encoding, x=x)
        self.header = replace(self.header, encodings=tuple(encodings))

    def poses(self, numbers: Array) -> tuple[Array, Array]:
        if self._is_plain:
            heads = records_at(self.path, self._starts[numbers], self._record)["head"]
        else:
            with h5py.File(self.path, "r") as file:
                heads = np.array([file[self.group]["data"][n]["head"] for n in numbers.tolist()])
        directions = [heads[f"{each}_dir"] for each in ("read", "phase", "slice")]
        return heads["position"], np.stack(directions, 1)

    def _read(self, numbers: Array, coils: int, length: int, first: int, count: int) -> Array:
        if self._is_plain:
            return super()._read(numbers, coils, length, first, count)
        wanted, places = np.unique(numbers, return_inverse=True)
        values = np.empty((len(wanted), coils, count), np.complex64)
        with h5py.File(self.path, "r") as file:
            dataset = file[self.group]["data"]
            for part in np.split(
                np.arange(len(wanted)), np.flatnonzero(np.diff(wanted // _BLOCK)) + 1
            ):
                start = wanted[part[0]]
                block = dataset[start : wanted[part[-1]] + 1]["data"][wanted[part] - start]
                lines = np.stack(block).astype(np.float32, copy=False).view(np.complex64)
                values[part] = lines.reshape(-1, coils, length)[..., first : first + count]
        return np.ascontiguousarray(values[places.reshape(numbers.shape)].swapaxes(-3, -2))
