"""A Scan from an ISMRMRD file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.operators.sampling import central_indices
from recon.limits import check_size
from recon.readers import ismrmrd_file as flags
from recon.readers.frames import with_frames
from recon.readers.geometry import stack_slices
from recon.readers.ismrmrd_file import AcquisitionFile
from recon.readers.ismrmrd_header import Encoding
from recon.sampling import Grid, Pattern, central_block
from recon.scan import Calibration, Scan, without_oversampling

_SIEMENS_TICK_S = 0.0025
# No scanner fills a matrix this many times the size of what it acquired.
_MOST_ZERO_FILLING = 8
_MOST_CALIBRATION_REPEATS = 32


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
    encoding = _encoding(file, imaging)
    _refuse_unsupported(file, imaging, encoding)
    coils = _same(file, imaging, "active_channels")
    counters, first_of_slice = np.unique(table["slice"][imaging], return_index=True)
    check_size(name, encoding.y.grid, encoding.x.grid, coils, len(counters))
    grid, rows = _grid(file, imaging, encoding), _rows(file, imaging, encoding)
    if grid.columns > _MOST_ZERO_FILLING * grid.samples or grid.rows > _MOST_ZERO_FILLING * (
        np.ptp(rows) + 1
    ):
        raise InputError(
            f"The header of {name} claims a matrix of {grid.columns} × {grid.rows}, but the data "
            f"span only {grid.samples} × {np.ptp(rows) + 1}. Copy or export the file again."
        )

    leading = imaging[first_of_slice]
    directions = np.stack([table[f"{each}_dir"][leading] for each in ("read", "phase", "slice")], 1)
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
        wanted = numbers[np.ix_(frames, range(shape[1]), lines)]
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
        name, "ISMRMRD", grid, coils, len(order), (Pattern((0, 1)),), load,
        noise_samples=noise, dwell_time_us=dwell_time, geometry=geometry,
        repetition_time=_repetition_time(file, numbers), warnings=tuple(warnings),
    )  # fmt: skip
    if calibrates_only.any():
        references = np.flatnonzero(calibrates & (slice_of[table["slice"]] >= 0))
        scan = _with_calibration(scan, file, encoding, references, slice_of, numbers[0])
    return with_frames(scan, numbers >= 0)


def _same(file: AcquisitionFile, numbers: Array, field: str) -> int:
    values = np.unique(file.table[field][numbers])
    if len(values) > 1:
        raise InputError(
            f"The lines of {file.path.name} differ in {field} ({values[0]}, {values[1]}), which is "
            "not supported. Export one measurement at a time."
        )
    return int(values[0])


def _encoding(file: AcquisitionFile, numbers: Array) -> Encoding:
    index = _same(file, numbers, "encoding_space_ref")
    if index >= len(file.header.encodings):
        raise InputError(f"The header of {file.path.name} lacks encoding {index}. Export it again.")
    return file.header.encodings[index]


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


def _grid(file: AcquisitionFile, numbers: Array, encoding: Encoding) -> Grid:
    length, before, after, centre = (
        _same(file, numbers, field)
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


def _rows(file: AcquisitionFile, numbers: Array, encoding: Encoding) -> Array:
    counters, size = file.table["kspace_encode_step_1"][numbers].astype(int), encoding.y.grid
    if np.ptp(counters) >= size:
        raise InputError(
            f"The lines of {file.path.name} span {np.ptp(counters) + 1} rows, but its header gives "
            f"a matrix of {size}. Correct encodedSpace, or export the file again."
        )
    rows = counters - (encoding.centre_line or encoding.y.encoded // 2) + size // 2
    # Some writers count the centre from one. Moving all lines changes only the image's phase.
    return rows - min(rows.min(), 0) - max(rows.max() - size + 1, 0)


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
    return file.header.repetition_time_ms / 1000 if file.header.repetition_time_ms > 0 else None


def _with_calibration(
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
    encoding, grid = _encoding(file, own), scan.grid
    if encoding is not imaging:
        numbers = own
    width = encoding.x.encoded_fov if encoding.x.has_fov else imaging.x.encoded_fov
    height = encoding.y.encoded_fov if encoding.y.has_fov else imaging.y.encoded_fov
    share = (
        grid.image_columns * imaging.x.voxel / width if width else grid.image_columns / grid.columns
    )
    same_coils = _same(file, numbers, "active_channels") == scan.coils
    if not same_coils or share > 1.01 or not np.isclose(height, imaging.y.encoded_fov, rtol=0.01):
        raise InputError(
            f"The calibration scan of {scan.name} has other coils or another field of view than the "
            "images, which is not supported. Export the run without it, and give --maps."
        )
    check_size(scan.name, encoding.y.grid, encoding.x.grid, scan.coils, scan.slices)
    own_grid = _grid(file, numbers, encoding)
    own_grid = replace(
        own_grid, image_columns=min(round(share * own_grid.columns), own_grid.columns)
    )
    rows = _rows(file, numbers, encoding) - own_grid.rows // 2 + grid.rows // 2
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
