"""The acquisitions of an ISMRMRD file, read in blocks through h5py."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.errors import describe_bytes
from recon.readers.detection import reading
from recon.readers.ismrmrd_header import parse_header
from recon.scan import not_finite

NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSED = 19, 20, 21, 22
# Navigators, feedback, dummy scans, surface-coil correction and phase stabilisation.
NOT_IMAGING = (23, 24, 26, 27, 28, 29, 30, 31)
COMPRESSED = (53, 54, 55, 56)
_FIELDS = (
    "flags", "acquisition_time_stamp", "number_of_samples", "active_channels", "discard_pre",
    "discard_post", "center_sample", "encoding_space_ref", "sample_time_us", "position",
    "read_dir", "phase_dir", "slice_dir",
)  # fmt: skip
_COUNTERS = (
    "kspace_encode_step_1", "kspace_encode_step_2", "average", "slice", "contrast", "phase",
    "repetition", "set",
)  # fmt: skip
_BLOCK = 1024
# Reading a few unwanted acquisitions costs less than starting another read.
_LARGEST_SKIP = 8


class AcquisitionFile:
    """The XML header, a table of the acquisitions' headers, and their samples on demand."""

    def __init__(self, path: Path, group: str | None = None) -> None:
        self.path = path
        with h5py.File(path, "r") as file:
            groups = [
                key for key, item in file.items() if isinstance(item, h5py.Group) and "xml" in item
            ]
            self.group = group or (groups[0] if len(groups) == 1 else "dataset")
            if self.group not in groups:
                raise InputError(
                    f"{path.name} holds the datasets {', '.join(groups)}. Choose one with "
                    "--variable."
                )
            self.header = parse_header(path.name, np.ravel(file[self.group]["xml"][()])[0])
            if "data" not in file[self.group] or not len(file[self.group]["data"]):
                raise InputError(f"{path.name} holds no acquisitions. Give the raw k-space file.")
            self.table = self._read_table(file[self.group]["data"])
        lengths = self.table["number_of_samples"].astype(float) * self.table["active_channels"]
        if self.flagged(*COMPRESSED).any():
            raise InputError(f"{path.name} holds compressed readouts. Export it uncompressed.")
        self._check_claim(8 * lengths.sum())

    def _check_claim(self, claimed: float) -> None:
        if claimed > (size := self.path.stat().st_size):
            raise InputError(
                f"The headers of {self.path.name} claim {describe_bytes(claimed)} of data, but the "
                f"file has {describe_bytes(size)}. Copy or export it again."
            )

    def _read_table(self, dataset: h5py.Dataset) -> dict[str, Array]:
        self._check_claim(16 * len(dataset))
        columns: dict[str, list[Array]] = {name: [] for name in _FIELDS + _COUNTERS}
        for start in range(0, len(dataset), _BLOCK):
            # Whole records: asked for the headers alone, HDF5 reads the samples too and leaks them.
            heads = dataset[start : start + _BLOCK]["head"]
            for name, parts in columns.items():
                parts.append((heads["idx"] if name in _COUNTERS else heads)[name].copy())
        return {name: np.concatenate(parts) for name, parts in columns.items()}

    def flagged(self, *flags: int) -> Array:
        return self.table["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0

    def readouts(self, numbers: Array) -> Iterator[tuple[int, Array]]:
        """For each acquisition, its place in `numbers` and its kept samples as (coil, sample)."""
        order = np.argsort(numbers)
        breaks = np.flatnonzero(np.diff(numbers[order]) > _LARGEST_SKIP) + 1
        table = self.table
        with reading(self.path), h5py.File(self.path, "r") as file:
            dataset = file[self.group]["data"]
            for run in np.split(
                order, np.union1d(breaks, range(_BLOCK, len(order), _BLOCK)).astype(int)
            ):
                if not len(run):
                    continue
                first = numbers[run[0]]
                block = dataset[first : numbers[run[-1]] + 1]["data"]
                for place, number in zip(run.tolist(), numbers[run].tolist(), strict=True):
                    coils, samples = (
                        int(table["active_channels"][number]),
                        int(table["number_of_samples"][number]),
                    )
                    values = block[number - first]
                    if len(values) != 2 * coils * samples:
                        raise InputError(
                            f"Acquisition {number} of {self.path.name} claims {coils} coils of "
                            f"{samples} samples, but holds {len(values) // 2} in all. Export it "
                            "again."
                        )
                    kept = slice(
                        table["discard_pre"][number], samples - int(table["discard_post"][number])
                    )
                    yield (
                        place,
                        values.astype(np.float32, copy=False)
                        .view(np.complex64)
                        .reshape(coils, samples)[:, kept],
                    )

    def noise_samples(self, coils: int, dwell_time_us: float | None) -> Array | None:
        """The noise scan as (coil, sample), scaled to data with the given dwell time."""
        numbers = np.flatnonzero(self.flagged(NOISE) & (self.table["active_channels"] == coils))
        bandwidth = self.header.noise_bandwidth if self.header.noise_bandwidth > 0 else 1.0
        parts = []
        for place, samples in self.readouts(numbers):
            own = float(self.table["sample_time_us"][numbers[place]])
            ratio = own / dwell_time_us if dwell_time_us and own > 0 else 1.0
            parts.append(samples * float(np.sqrt(ratio / bandwidth)))
        if not all(np.isfinite(part).all() for part in parts):
            raise not_finite(self.path.name, "its noise scan")
        return np.concatenate(parts, axis=1) if parts else None
