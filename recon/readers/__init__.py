"""From a file to a Scan."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike

from ammust import InputError
from recon.corrections import Corrections
from recon.readers.array_files import StoredArray, arrays_in, choose_array
from recon.readers.bare import scan_from_array
from recon.readers.detection import detect_format, reading
from recon.readers.ismrmrd import read_ismrmrd
from recon.readers.layout import Layout
from recon.scan import Geometry, Scan


def read(
    source: str | Path | ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    domain: str | None = None,
    accelerate: int = 1,
    calibration_lines: int = 24,
    sampling: str = "regular",
    regular_factor: int = 1,
    accelerate_readout: int = 1,
    keep_calibration: bool = False,
    voxel_size: tuple[float, float, float] | None = None,
    tr: float | None = None,
    layout: Layout | None = None,
    corrections: Corrections | None = None,
) -> Scan:
    """Open an ISMRMRD, NumPy, MATLAB or BART file, or take an array. Files are opened read-only.

    For bare arrays, `axes` names the dimensions (x, y, coil, slice, time), `variable` picks one
    of several arrays, and `domain` is "kspace" or "image". `accelerate` undersamples full data,
    as `Scan.accelerated` describes with the next five. `voxel_size` (mm) and `tr` (s) supply
    what the file does not give.
    """
    if isinstance(source, str | Path):
        scan = _read_file(Path(source), axes, variable, domain)
    else:
        scan = scan_from_array("array", StoredArray.in_memory(source), axes, domain)
    if voxel_size is not None:
        if scan.geometry.affine is not None:
            raise InputError(f"{scan.name} has its own geometry. Leave out --voxel-size.")
        scan = replace(scan, geometry=Geometry(tuple(voxel_size)))  # type: ignore[arg-type]
    if tr is not None:
        scan = replace(scan, repetition_time=tr)
    return (
        (corrections or Corrections())
        .applied_to(scan)
        .accelerated(
            accelerate,
            calibration_lines,
            sampling=sampling,
            regular_factor=regular_factor,
            readout_acceleration=accelerate_readout,
            keep_calibration=keep_calibration,
        )
    )


def echoes_of(path: str | Path, layout: Layout | None = None, variable: str | None = None) -> int:
    """How many echoes a file holds. Each is a series of its own, chosen by `Layout.echo`."""
    return 1


def _read_file(
    path: Path, axes: str | Sequence[str] | None, variable: str | None, domain: str | None
) -> Scan:
    with reading(path):
        kind = detect_format(path)
        if kind == "ISMRMRD":
            if axes or domain == "image":
                raise InputError(
                    f"{path.name} is ISMRMRD, which describes itself. Leave out --axes and "
                    "--domain."
                )
            return read_ismrmrd(path, variable)
        arrays = arrays_in(path, kind)
        if markers := sorted({"reversed_line", "navs"} & set(arrays)):
            raise InputError(
                f"{path.name} holds EPI data (it has a variable {markers[0]!r}), and EPI is not "
                "supported yet. Correct the ghost elsewhere and save the k-space by itself."
            )
        return scan_from_array(path.name, choose_array(path, arrays, variable), axes, domain)
