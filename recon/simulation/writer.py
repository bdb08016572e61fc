"""A simulated run as an ISMRMRD file, with its truth beside it."""

import json
import re
import shutil
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ammust import InputError, Space
from ammust.arrays import Array
from ammust.errors import describe_bytes
from recon.readers.ismrmrd_file import CALIBRATION, NOISE
from recon.simulation.run import DIRECTIONS, SimulatedRun, Simulation
from recon.staging import staged

TRUTH_FORMAT_VERSION = 1
# As on scanners, the noise scan has its own dwell time and a filtered spectrum.
_DWELL_US, _NOISE_DWELL_US, _NOISE_BANDWIDTH = 2.5, 5.0, 0.793
_NOISE_LINES, _NOISE_SAMPLES = 128, 256


def truth_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_truth.npz")


def simulate(
    path: str | Path,
    settings: Simulation | None = None,
    *,
    overwrite: bool = False,
    progress: Callable[[int], None] | None = None,
) -> Path:
    """Write a run to `path`, and its truth to STEM_truth.npz, whose path is returned."""
    path, settings = Path(path), settings or Simulation()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file, such as {path / 'run.h5'}.")
    owned = "|".join(re.escape(each.name) for each in (path, truth_path(path)))
    with staged(path.parent, owned, overwrite) as stage:
        grid = settings.grid
        size = 8 * grid.rows * grid.columns * settings.coils * settings.slices * settings.frames
        if (needed := size / settings.acceleration) > shutil.disk_usage(stage).free:
            raise InputError(f"The run needs {describe_bytes(needed)} of disk. Simulate less.")
        run = SimulatedRun(settings)
        _write_truth(truth_path(stage / path.name), run)
        _write_run(stage / path.name, run, progress)
    return truth_path(path)


def _write_truth(path: Path, run: SimulatedRun) -> None:
    np.savez_compressed(
        path,
        format_version=TRUTH_FORMAT_VERSION,
        settings=json.dumps(asdict(run.settings), default=np.generic.item),
        affine=run.affine,
        object=run.object.astype(np.complex64),
        sensitivities=run.sensitivities.astype(np.complex64),
        sensitivities_axes="slice,coil,y,x",
        noise_covariance=run.noise.matrix,
        regions=run.regions,
        region_network=run.region_network,
        time_courses=run.time_courses,
    )


def _write_run(path: Path, run: SimulatedRun, progress: Callable[[int], None] | None) -> None:
    # Imported here because it takes a quarter of a second, and reading does not need it.
    from ismrmrd.hdf5 import acquisition_dtype

    with h5py.File(path, "w") as file:
        group = file.create_group("dataset")
        group.create_dataset("xml", data=[_xml(run)], dtype=h5py.string_dtype("ascii"))
        dataset = group.create_dataset(
            "data", (0,), acquisition_dtype, maxshape=(None,), chunks=(256,)
        )
        space = Space(slice=1, coil=run.settings.coils, ky=_NOISE_LINES, kx=_NOISE_SAMPLES)
        scale = np.sqrt(_NOISE_BANDWIDTH * _DWELL_US / _NOISE_DWELL_US)
        _append(
            dataset, run, scale * run.noise_samples(space), np.zeros(_NOISE_LINES, int), 0, NOISE
        )
        if len(lines := run.calibration_lines):
            _append(dataset, run, run.acquire(run.object, lines), lines, 0, CALIBRATION)
        for repetition, kspace in enumerate(run.frames()):
            _append(dataset, run, kspace, run.lines, repetition, None)
            if progress:
                progress(1)


def _append(
    dataset: h5py.Dataset,
    run: SimulatedRun,
    kspace: Array,
    lines: Array,
    repetition: int,
    flag: int | None,
) -> None:
    slices, coils, _, samples = kspace.shape
    records = np.zeros(slices * len(lines), dataset.dtype)
    head, slice_of = records["head"], np.repeat(np.arange(slices), len(lines))
    head["version"], head["flags"] = 1, 1 << (flag - 1) if flag else 0
    head["scan_counter"] = len(dataset) + np.arange(len(records))
    head["acquisition_time_stamp"] = round(1000 * repetition * run.settings.tr) % 2**32
    head["number_of_samples"], head["center_sample"] = samples, samples // 2
    head["available_channels"] = head["active_channels"] = coils
    head["sample_time_us"] = _NOISE_DWELL_US if flag == NOISE else _DWELL_US
    head["position"] = run.positions[slice_of]
    head["read_dir"], head["phase_dir"], head["slice_dir"] = DIRECTIONS
    head["idx"]["kspace_encode_step_1"] = np.tile(lines, slices)
    head["idx"]["slice"], head["idx"]["repetition"] = slice_of, repetition
    readouts = np.ascontiguousarray(kspace.swapaxes(1, 2), np.complex64).view(np.float32)
    for index, readout in enumerate(readouts.reshape(len(records), -1)):
        records["data"][index], records["traj"][index] = readout, np.zeros(0, np.float32)
    dataset.resize((len(dataset) + len(records),))
    dataset[-len(records) :] = records


def _xml(run: SimulatedRun) -> bytes:
    from ismrmrd import xsd

    settings, grid = run.settings, run.grid

    def space(columns: int) -> Any:
        width, height = columns * run.voxel[0], grid.rows * run.voxel[1]
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=columns, y=grid.rows, z=1),
            fieldOfView_mm=xsd.fieldOfViewMm(x=width, y=height, z=run.voxel[2]),
        )

    def limit(count: int, centre: int = 0) -> Any:
        return xsd.limitType(minimum=0, maximum=count - 1, center=centre)

    encoding = xsd.encodingType(
        encodedSpace=space(grid.columns),
        reconSpace=space(grid.image_columns),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=limit(grid.rows, grid.rows // 2),
            slice=limit(settings.slices),
            repetition=limit(settings.frames),
        ),
        trajectory=xsd.trajectoryType.CARTESIAN,
        parallelImaging=xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(
                kspace_encoding_step_1=settings.acceleration, kspace_encoding_step_2=1
            ),
            calibrationMode=xsd.calibrationModeType.SEPARATE,
        ),
    )
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="AMMUST simulator",
            relativeReceiverNoiseBandwidth=_NOISE_BANDWIDTH,
            receiverChannels=settings.coils,
        ),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127_730_000),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(TR=[1000.0 * settings.tr]),
    )
    return xsd.ToXML(header).encode()
