"""The calibration lines of an ISMRMRD file."""

from dataclasses import replace

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.operators.sampling import central_indices
from recon.limits import check_size
from recon.readers import ismrmrd_file as flags
from recon.readers.ismrmrd_file import AcquisitionFile
from recon.readers.ismrmrd_header import Encoding
from recon.readers.ismrmrd_layout import encoding_of, grid_of, rows_of, shared_value
from recon.sampling import central_block
from recon.scan import Calibration, Scan, without_oversampling

_MOST_CALIBRATION_REPEATS = 32


def with_calibration(
    scan: Scan,
    file: AcquisitionFile,
    imaging: Encoding,
    numbers: Array,
    slice_of: Array,
    first_frame: Array,
) -> Scan:
    """Calibration lines, embedded or from a separate scan with an encoding of its own."""
    if not len(numbers):
        return scan
    own = numbers[~file.flagged(flags.CALIBRATION_AND_IMAGING)[numbers]]
    encoding, grid = encoding_of(file, own), scan.grid
    if encoding is not imaging:
        numbers = own
    width = encoding.x.encoded_fov if encoding.x.has_fov else imaging.x.encoded_fov
    height = encoding.y.encoded_fov if encoding.y.has_fov else imaging.y.encoded_fov
    share = (
        grid.image_columns * imaging.x.voxel / width if width else grid.image_columns / grid.columns
    )
    same_coils = shared_value(file, numbers, "active_channels") == scan.coils
    if not same_coils or share > 1.01 or not np.isclose(height, imaging.y.encoded_fov, rtol=0.01):
        raise InputError(
            f"The calibration scan of {scan.name} has other coils or another field of view than "
            "the images, which is not supported. Export the run without it, and give --maps."
        )
    check_size(scan.name, encoding.y.grid, encoding.x.grid, scan.coils, scan.slices)
    own_grid = grid_of(file, numbers, encoding)
    own_grid = replace(
        own_grid, image_columns=min(round(share * own_grid.columns), own_grid.columns)
    )
    rows = rows_of(file, numbers, encoding) - own_grid.rows // 2 + grid.rows // 2
    slices = slice_of[file.table["slice"][numbers]]
    if not rows.min() <= grid.rows // 2 <= rows.max():
        # A separate scan may count its lines from zero under the images' own limits.
        rows += grid.rows // 2 - (rows.min() + rows.max() + 1) // 2
    elif encoding is imaging and (np.diff(np.unique(rows)) > 1).any():
        # Some writers leave the imaging lines between the calibration lines unmarked.
        extra_slices, extra_rows = np.nonzero(first_frame >= 0)
        numbers = np.concatenate([numbers, first_frame[first_frame >= 0]])
        rows, slices = np.concatenate([rows, extra_rows]), np.concatenate([slices, extra_slices])
    present = np.zeros((scan.slices, grid.rows), bool)
    inside = (rows >= 0) & (rows < grid.rows)
    present[slices[inside], rows[inside]] = True
    lines = np.array(central_block(np.flatnonzero(present.all(axis=0)), grid.rows), int)
    repetitions = file.table["repetition"][numbers].astype(int)
    early = repetitions <= np.unique(repetitions)[:_MOST_CALIBRATION_REPEATS][-1]
    used = np.flatnonzero(np.isin(rows, lines) & early)

    def load() -> Calibration:
        total = np.zeros((scan.slices, scan.coils, len(lines), own_grid.samples), np.complex64)
        counts = np.zeros((scan.slices, 1, len(lines), 1), np.float32)
        for place, samples in file.readouts(numbers[used]):
            at = slices[used[place]], slice(None), rows[used[place]] - lines[0]
            total[at] += samples
            counts[at] += 1
        kspace = without_oversampling(total / counts.clip(1), own_grid)
        shared = min(kspace.shape[-1], grid.image_columns)
        resized = np.zeros((*kspace.shape[:-1], grid.image_columns), np.complex64)
        resized[..., central_indices(shared, grid.image_columns)] = kspace[
            ..., central_indices(shared, kspace.shape[-1])
        ]
        return Calibration(resized, lines)

    return replace(scan, calibration_lines=tuple(lines.tolist()), load_calibration=load)
