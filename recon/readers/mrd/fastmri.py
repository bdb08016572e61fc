"""A Scan from a fastMRI file: a zero-filled array, beside an ISMRMRD header."""

from dataclasses import replace
from pathlib import Path

import h5py

from ammust import InputError
from ammust.arrays import Array
from recon.data.acquisition import Timing
from recon.data.geometry import Geometry
from recon.data.scan import Scan
from recon.files.array_files import Index, StoredArray, check_stored
from recon.files.detection import reading
from recon.files.hdf5_heap import text_of
from recon.readers.arrays.bare import scan_from_array
from recon.readers.assembly.header import positive
from recon.readers.layout import Layout
from recon.readers.mrd.ismrmrd_header import parse_header

_AXES = {3: ("slice", "x", "y"), 4: ("slice", "coil", "x", "y")}


def read_fastmri(path: Path, layout: Layout) -> Scan:
    with h5py.File(path, "r") as file:
        header = parse_header(path.name, text_of(path, file["ismrmrd_header"]))
        shape = file["kspace"].shape
        check_stored(path, file["kspace"])
    if len(shape) not in _AXES or not header.encodings:
        raise InputError(
            f"{path.name} has k-space of shape {shape}, or no encoding in its header. Give a 2D "
            "fastMRI file, with (slice, coil, readout, phase)."
        )

    def get(index: Index) -> Array:
        with reading(path), h5py.File(path, "r") as file:
            return file["kspace"][index]

    # The array may be padded beyond the header's matrix, which keeps its field of view.
    stated = header.encodings[0]
    x, y = (
        replace(extent, encoded=size, recon=0 if extent.has_fov else extent.recon)
        for extent, size in ((stated.x, shape[-2]), (stated.y, shape[-1]))
    )
    stored = StoredArray("fastMRI", shape, get, _AXES[len(shape)])
    return scan_from_array(
        path.name, stored, None, "kspace", layout, image=(y.image, x.image)
    ).changed(
        geometry=Geometry(replace(stated, x=x, y=y).voxel_size),
        repetition_time=header.repetition_time,
        timing=Timing(layout.echo_time or positive(next(iter(header.echo_times), 0.0))),
    )
