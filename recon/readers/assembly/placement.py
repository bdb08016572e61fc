"""Where the samples of a raw file's lines lie on the k-space grid."""

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.sampling import Grid
from recon.readers.assembly.header import Encoding
from recon.readers.assembly.lines import REVERSED, LineFile


def encoding_of(file: LineFile, numbers: Array) -> Encoding:
    index = file.shared(numbers, "encoding")
    if index >= len(file.header.encodings):
        raise InputError(f"The header of {file.path.name} lacks encoding {index}. Export it again.")
    return file.header.encodings[index]


def kept_samples(file: LineFile, numbers: Array) -> tuple[int, int | None]:
    """How many samples these lines keep, and which of them is the centre of k-space."""
    length, before, after = (
        file.shared(numbers, field) for field in ("samples", "discard_pre", "discard_post")
    )
    # The centre counts samples as they are stored, so a reversed line has it mirrored.
    line = file.table[numbers[np.argmin(file.table["role"][numbers] & REVERSED)]]
    count, centre = length - before - after, int(line["centre_sample"]) - before
    if line["role"] & REVERSED and not file.is_flipped and abs(centre - count // 2) > 1:
        centre = count - 1 - centre
    # Writers leave an unknown centre at 0.
    return count, centre if line["centre_sample"] else None


def grid_of(file: LineFile, numbers: Array, encoding: Encoding) -> Grid:
    (samples, centre), columns = kept_samples(file, numbers), encoding.x.grid
    if not 0 < samples <= columns:
        raise InputError(
            f"The readouts of {file.path.name} have {samples} samples, but its header gives a "
            f"matrix of {columns}. Correct the header, or export the file again."
        )
    first = columns // 2 - (samples // 2 if centre is None else centre)
    # Moving every readout by a few samples changes only the image's phase.
    first = int(np.clip(first, 0, columns - samples))
    return Grid(encoding.y.grid, columns, encoding.y.image, encoding.x.image, first, samples)


def rows_of(file: LineFile, numbers: Array, encoding: Encoding) -> Array:
    counters, size = file.table["line"][numbers].astype(np.int32), encoding.y.grid
    if np.ptp(counters) >= size:
        raise InputError(
            f"The lines of {file.path.name} span {np.ptp(counters) + 1} rows, but its header gives "
            f"a matrix of {size}. Correct the header, or export the file again."
        )
    centre = encoding.centre_line or int(file.table["centre_line"][numbers[0]])
    rows = counters - int(np.clip(centre or encoding.y.encoded // 2, 0, 2**16)) + size // 2
    # Some writers count the centre from one. Moving all lines changes only the image's phase.
    return rows - min(rows.min(), 0) - max(rows.max() - size + 1, 0)
