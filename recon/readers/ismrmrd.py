"""A Scan from an ISMRMRD file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.limits import check_size
from recon.readers import ismrmrd_file as flags
from recon.readers.frames import with_frames
from recon.readers.geometry import stack_slices
from recon.readers.ismrmrd_calibration import with_calibration
from recon.readers.ismrmrd_file import AcquisitionFile
from recon.readers.ismrmrd_header import Encoding
from recon.readers.ismrmrd_layout import encoding_of, grid_of, rows_of, shared_value
from recon.sampling import Pattern
from recon.scan import Scan

_SIEMENS_TICK_S = 0.0025
# No scanner fills a matrix this many times the size of what it acquired.
_MOST_ZERO_FILLING = 8


def read_ismrmrd(path: Path, group: str | None = None) -> Scan:
    file = AcquisitionFile(path, group)
    table, name = file.table, path.name
    usable = ~file.flagged(flags.NOISE, *flags.NOT_IMAGING)
    calibrates = usable & file.flagged(flags.CALIBRATION, flags.CALIBRATION_AND_IMAGING)
    calibrates_only = calibrates & ~file.flagged(flags.CALIBRATION_AND_IMAGING)
    imaging = np.flatnonzero(usable & ~calibrates_only)
    if not len(imaging):
        raise InputError(
            f"{name} holds only noise or calibration lines. Give the imaging run; a noise scan "
            "goes with --noise."
        )
    encoding = encoding_of(file, imaging)
    _refuse_unsupported(file, imaging, encoding)
    coils = shared_value(file, imaging, "active_channels")
    counters, first_of_slice = np.unique(table["slice"][imaging], return_index=True)
    check_size(name, encoding.y.grid, encoding.x.grid, coils, len(counters))
    grid, rows = grid_of(file, imaging, encoding), rows_of(file, imaging, encoding)
    if grid.columns > _MOST_ZERO_FILLING * grid.samples or grid.rows > _MOST_ZERO_FILLING * (
        np.ptp(rows) + 1
    ):
        raise InputError(
            f"The header of {name} claims a matrix of {grid.columns} × {grid.rows}, but the data "
            f"span only {grid.samples} × {np.ptp(rows) + 1}. Copy or export the file again."
        )

    leading = imaging[first_of_slice]
    directions = np.stack([table[f"{each}_dir"][leading] for each in ("read", "phase", "slice")], 1)
    assumptions = []
    if file.header.is_siemens:
        # Siemens goes from k-space to image by the forward transform, and we by the inverse one.
        directions = directions * np.array([[-1], [-1], [1]])
        assumptions.append(
            "As in all Siemens raw data, the image's axes run against the header's readout and "
            "phase directions. The affine allows for that."
        )
    has_size = encoding.x.has_fov and encoding.y.has_fov and encoding.thickness > 0
    voxel = (encoding.x.voxel, encoding.y.voxel, encoding.thickness) if has_size else None
    order, geometry, warnings = stack_slices(table["position"][leading], directions, voxel, grid)
    slice_of = np.full(int(table["slice"].max()) + 1, -1)
    slice_of[counters[order]] = np.arange(len(order))

    repetitions, frame_of = np.unique(table["repetition"][imaging], return_inverse=True)
    shape = (len(repetitions), len(order), grid.rows)
    numbers = _line_table(name, shape, (frame_of, slice_of[table["slice"][imaging]], rows), imaging)
    for counter, found in (("repetition", shape[0]), ("slice", shape[1])):
        if (declared := encoding.declared[counter]) > found:
            warnings.append(
                f"The header announces {declared} {counter}s, but the file holds {found}."
            )
    if np.ptp(repetitions) >= len(repetitions):
        warnings.append(
            "Some repetitions are missing, so the frames may be unevenly spaced in time."
        )

    def load(frames: Sequence[int], lines: Array) -> Array:
        wanted = numbers[list(frames)][:, :, lines]
        data = np.zeros((*wanted.shape[:2], coils, len(lines), grid.samples), np.complex64)
        places = np.argwhere(wanted >= 0).tolist()
        for place, samples in file.readouts(wanted[wanted >= 0]):
            frame, slice_index, line = places[place]
            data[frame, slice_index, :, line] = samples
        return data

    dwell = float(table["sample_time_us"][imaging[0]])
    dwell_time = dwell if 0 < dwell < np.inf else None
    noise = file.noise_samples(coils, dwell_time)
    if noise is None and file.flagged(flags.NOISE).any():
        warnings.append("The noise scan has other channels than the data, and was not used.")
    scan = Scan(
        name,
        "ISMRMRD",
        grid,
        coils,
        len(order),
        (Pattern((0, 1)),),
        load,
        noise_samples=noise,
        dwell_time_us=dwell_time,
        geometry=geometry,
        repetition_time=_repetition_time(file, numbers),
        assumptions=tuple(assumptions),
        warnings=tuple(warnings),
    )
    if calibrates_only.any():
        references = np.flatnonzero(calibrates & (slice_of[table["slice"]] >= 0))
        scan = with_calibration(scan, file, encoding, references, slice_of, numbers[0])
    return with_frames(scan, numbers >= 0)


def _refuse_unsupported(file: AcquisitionFile, imaging: Array, encoding: Encoding) -> None:
    def varies(counter: str) -> bool:
        return bool(np.ptp(file.table[counter][imaging]))

    kind, cartesian = None, "Give a 2D Cartesian acquisition."
    if encoding.trajectory == "epi" or file.flagged(flags.REVERSED)[imaging].any():
        kind, remedy = "an EPI acquisition", "Regrid and ghost-correct it first, and export that."
    elif encoding.trajectory != "cartesian":
        kind, remedy = f"a non-Cartesian acquisition ({encoding.trajectory[:20]})", cartesian
    elif encoding.partitions > 1 or varies("kspace_encode_step_2"):
        kind, remedy = "a 3D acquisition", cartesian
    elif encoding.multiband > 1:
        kind, remedy = "a multiband acquisition", cartesian
    for counter in ("contrast", "average", "phase", "set"):
        if kind is None and varies(counter):
            kind, remedy = f"a run with several {counter}s", f"Export one {counter} at a time."
    if kind:
        raise InputError(f"{file.path.name} is {kind}, which is not supported yet. {remedy}")


def _line_table(
    name: str, shape: tuple[int, int, int], places: tuple[Array, ...], acquisitions: Array
) -> Array:
    """The acquisition number of each (frame, slice, row), or −1."""
    if np.prod(shape, dtype=float) > 256 * len(acquisitions):
        raise InputError(
            f"The counters of {name} claim {shape[0]} frames of {shape[1]} slices, far more than "
            f"its {len(acquisitions)} lines can fill. Copy or export the file again."
        )
    numbers = np.full(shape, -1, np.int32)
    numbers[places] = acquisitions
    if repeats := len(acquisitions) - int((numbers >= 0).sum()):
        raise InputError(
            f"{name} holds {repeats} lines more than once in the same frame and slice. "
            "Export it again, with a repetition counter for each frame."
        )
    return numbers


def _repetition_time(file: AcquisitionFile, numbers: Array) -> float | None:
    """The time between frames. Time stamps have a known unit only in Siemens files."""
    if file.header.is_siemens and len(numbers) > 1:
        stamps = file.table["acquisition_time_stamp"][numbers.max(axis=(1, 2))].astype(float)
        steps = np.diff(stamps)
        if (usual := np.median(steps)) > 0:
            near = np.abs(steps - usual) <= np.abs(steps - usual).min() + 1
            return round(float(steps[near].mean()) * _SIEMENS_TICK_S, 4)
    milliseconds = file.header.repetition_time_ms
    return round(milliseconds / 1000, 7) if milliseconds > 0 else None
