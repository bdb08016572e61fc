"""From a file to a corrected Scan."""

from collections.abc import Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from ammust import InputError
from ammust.threads import spare_thread
from recon.calibration import espirit
from recon.corrections import Corrections
from recon.corrections.bands import checked_bands
from recon.data.geometry import Geometry
from recon.data.scan import Scan
from recon.files.array_files import StoredArray
from recon.readers.arrays.bare import scan_from_array
from recon.readers.contract import Request
from recon.readers.empty_frames import with_empty_frames
from recon.readers.layout import Layout
from recon.readers.registry import read_raw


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
    """Open raw data, read-only.

    Parameters
    ----------
    source : str, Path or array_like
        A Siemens twix, ISMRMRD, fastMRI, NumPy, MATLAB or BART file, or a complex array.
    axes : str or sequence of str, optional
        A bare array's dimensions in order, from x (readout), y (phase encoding), coil, slice, time
        and polarity.
    variable : str, optional
        Which array or dataset, where the file has several.
    domain : {"kspace", "image"}, optional
        What a bare array holds; k-space by default.
    accelerate : int
        Keep one line in this many of fully sampled data.
    calibration_lines, sampling, regular_factor, accelerate_readout, keep_calibration
        How, as in `Scan.accelerated`.
    voxel_size : tuple of 3 float, optional
        In mm, for a file without geometry.
    tr : float, optional
        Seconds between frames, in place of the file's.
    layout : Layout, optional
        What the file does not say about EPI, multiband and echoes.
    corrections : Corrections, optional
        Ghost correction, partial Fourier and the like.

    Returns
    -------
    Scan
        Its samples are read only when they are asked for.

    Examples
    --------
    >>> import recon
    >>> truth = recon.simulate("run.h5", recon.Simulation(frames=4))
    >>> scan = recon.read("run.h5")
    >>> recon.Sense().fit(scan).reconstruct(scan).shape
    (4, 1, 96, 96)
    """
    layout = layout or Layout()
    if isinstance(source, str | Path):
        scan = read_raw(Request(Path(source), layout, variable, axes, domain))
    else:
        scan = scan_from_array("array", StoredArray.in_memory(source), axes, domain, layout)
    if voxel_size is not None:
        if scan.geometry.affine is not None:
            raise InputError(f"{scan.name} has its own geometry. Leave out `voxel_size`.")
        scan = scan.changed(geometry=Geometry(tuple(voxel_size)))  # type: ignore[arg-type]
    if tr is not None:
        scan = scan.changed(repetition_time=tr)
    scan, corrections = with_empty_frames(scan), corrections or Corrections()
    with spare_thread() as meanwhile:
        # The checks of multiband keep one core busy for as long as Numba takes to load.
        if scan.multiband and espirit.is_compiled(scan.image_space.size, scan.coils):
            meanwhile(espirit.load_kernel)
        corrected = corrections.applied_to(scan)
        if (checked := checked_bands(scan, corrected, layout)) is not scan:
            corrected = corrections.applied_to(checked)
    return corrected.accelerated(
        accelerate,
        calibration_lines,
        sampling=sampling,
        regular_factor=regular_factor,
        readout_acceleration=accelerate_readout,
        keep_calibration=keep_calibration,
    )
