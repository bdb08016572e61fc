"""Where the samples of ISMRMRD acquisitions lie on the k-space grid."""

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.readers.ismrmrd_file import AcquisitionFile
from recon.readers.ismrmrd_header import Encoding
from recon.sampling import Grid


def shared_value(file: AcquisitionFile, numbers: Array, field: str) -> int:
    values = np.unique(file.table[field][numbers])
    if len(values) > 1:
        raise InputError(
            f"The lines of {file.path.name} differ in {field} ({values[0]}, {values[1]}), which is "
            "not supported. Export one measurement at a time."
        )
    return int(values[0])


def encoding_of(file: AcquisitionFile, numbers: Array) -> Encoding:
    index = shared_value(file, numbers, "encoding_space_ref")
    if index >= len(file.header.encodings):
        raise InputError(f"The header of {file.path.name} lacks encoding {index}. Export it again.")
    return file.header.encodings[index]


def grid_of(file: AcquisitionFile, numbers: Array, encoding: Encoding) -> Grid:
    length, before, after, centre = (
        shared_value(file, numbers, field)
        for field in ("number_of_samples", "discard_pre", "discard_post", "center_sample")
    )
    samples, columns = length - before - after, encoding.x.grid
    first = columns // 2 - (centre - before)
    # A whole readout fills the grid whatever its centre; writers leave an unknown centre at 0.
    if samples == columns or centre == 0:
        first = columns // 2 - samples // 2
    if not 0 < samples <= columns:
        raise InputError(
            f"The readouts of {file.path.name} have {samples} samples, but its header gives a "
            f"matrix of {columns}. Correct encodedSpace, or export the file again."
        )
    # Moving every readout by a few samples changes only the image's phase.
    first = int(np.clip(first, 0, columns - samples))
    return Grid(encoding.y.grid, columns, encoding.y.image, encoding.x.image, first, samples)


def rows_of(file: AcquisitionFile, numbers: Array, encoding: Encoding) -> Array:
    counters, size = file.table["kspace_encode_step_1"][numbers].astype(int), encoding.y.grid
    if np.ptp(counters) >= size:
        raise InputError(
            f"The lines of {file.path.name} span {np.ptp(counters) + 1} rows, but its header gives "
            f"a matrix of {size}. Correct encodedSpace, or export the file again."
        )
    rows = counters - (encoding.centre_line or encoding.y.encoded // 2) + size // 2
    # Some writers count the centre from one. Moving all lines changes only the image's phase.
    return rows - min(rows.min(), 0) - max(rows.max() - size + 1, 0)
