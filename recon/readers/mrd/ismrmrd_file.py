"""The acquisitions of an ISMRMRD file as a table of lines."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.files import hdf5_heap
from recon.files.raw_bytes import gather, records_at
from recon.readers.mrd.ismrmrd_header import parse_header
from recon.readers.mrd.lines import MrdLines

# How many acquisitions are read at a time: whole, and as headers alone.
_BLOCK, _HEADS = 1024, 16384


class AcquisitionFile(MrdLines):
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
        self._interpret()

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
                "names": ["head", "traj", "data"],
                "formats": [fields["head"][0], hdf5_heap.REFERENCE, hdf5_heap.REFERENCE],
                "offsets": [fields[each][1] for each in ("head", "traj", "data")],
                "itemsize": dataset.id.get_type().get_size(),
            }
        )
        self._starts = hdf5_heap.record_starts(dataset, self._record.itemsize)
        for part in np.split(self._starts, range(_HEADS, len(self._starts), _HEADS)):
            block = records_at(self.path, part, self._record)
            lengths, offsets = block["data"]["length"], np.zeros(len(block), int)
            offsets[lengths > 0] = hdf5_heap.heap_offsets(self.path, block["data"][lengths > 0], 4)
            yield block["head"], lengths, offsets

    def _heads(self, numbers: Array) -> Array:
        if self._is_plain:
            return records_at(self.path, self._starts[numbers], self._record)["head"]
        with h5py.File(self.path, "r") as file:
            return np.array([file[self.group]["data"][n]["head"] for n in numbers.tolist()])

    def _trajectories(self, numbers: Array, length: int) -> Array:
        if self._is_plain:
            places = records_at(self.path, self._starts[numbers], self._record)["traj"]
            offsets = hdf5_heap.heap_offsets(self.path, places, 4)
            return gather(self.path, offsets, 4 * length).view("<f4")
        with h5py.File(self.path, "r") as file:
            return np.array([file[self.group]["data"][n]["traj"] for n in numbers.tolist()])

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
