"""ISMRMRD files written through the format's own Python package, apart from our writer."""

import h5py
import ismrmrd
import numpy as np

AXIAL = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
_XML = '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{}</ismrmrdHeader>'


def encoding(
    encoded,
    recon=None,
    fov=(200, 200),
    recon_fov=None,
    centre=None,
    z=1,
    trajectory="cartesian",
    more="",
):
    def space(matrix, size):
        return (
            f"<matrixSize><x>{matrix[0]}</x><y>{matrix[1]}</y><z>{z}</z></matrixSize>"
            f"<fieldOfView_mm><x>{size[0]}</x><y>{size[1]}</y><z>3</z></fieldOfView_mm>"
        )

    return (
        f"<encoding><encodedSpace>{space(encoded, fov)}</encodedSpace>"
        f"<reconSpace>{space(recon or encoded, recon_fov or fov)}</reconSpace>"
        "<encodingLimits><kspace_encoding_step_1><center>"
        f"{encoded[1] // 2 if centre is None else centre}</center></kspace_encoding_step_1>"
        f"</encodingLimits><trajectory>{trajectory}</trajectory>{more}</encoding>"
    )


def line(data, counter=0, flags=(), directions=AXIAL, position=(0, 0, 0), idx=None, **head):
    head = {"center_sample": data.shape[1] // 2, "sample_time_us": 5.0, **head}
    result = ismrmrd.Acquisition.from_array(np.ascontiguousarray(data, np.complex64), **head)
    for name, value in {"kspace_encode_step_1": counter, **(idx or {})}.items():
        setattr(result.idx, name, int(value))
    result.position[:] = [float(each) for each in position]
    for name, vector in zip(("read_dir", "phase_dir", "slice_dir"), directions, strict=True):
        getattr(result, name)[:] = [float(each) for each in vector]
    for flag in flags:
        result.set_flag(flag)
    return result


def lines(kspace, rows=None, **options):
    """Acquisitions for some rows of (coil, ky, kx)."""
    rows = range(kspace.shape[1]) if rows is None else rows
    return [line(kspace[:, row], row, **options) for row in rows]


def write(path, header, acquisitions):
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].acquisitions = acquisitions
    with ismrmrd.Dataset(str(path)) as dataset:
        dataset.write_xml_header(_XML.format(header))
    return path


def write_fastmri(path, header, kspace):
    """`kspace` is (slice, coil, readout, phase)."""
    with h5py.File(path, "w") as file:
        file["kspace"] = kspace.astype(np.complex64)
        file["ismrmrd_header"] = _XML.format(header).encode()
    return path
