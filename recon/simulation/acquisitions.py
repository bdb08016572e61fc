"""The readouts of a simulated run as ISMRMRD acquisitions, in the order of time."""

from collections.abc import Callable
from typing import Any

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from ammust import Space
from ammust.arrays import Array
from recon.simulation.header import NOISE_BANDWIDTH, header_xml, reference_encoding
from recon.simulation.readout import DWELL_US, Train
from recon.simulation.run import SimulatedRun

# As on scanners, the noise scan has its own dwell time and a filtered spectrum.
_NOISE_DWELL_US, _NOISE_LINES, _NOISE_SAMPLES = 5.0, 128, 256


def write_run(file: h5py.File, run: SimulatedRun, progress: Callable[[int], None] | None) -> None:
    group, settings = file.create_group("dataset"), run.settings
    group.create_dataset("xml", data=[header_xml(run)], dtype=h5py.string_dtype("ascii"))
    dataset = group.create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(256,))

    space = Space(slice=1, coil=settings.coils, ky=_NOISE_LINES, kx=_NOISE_SAMPLES)
    noise = np.sqrt(NOISE_BANDWIDTH * DWELL_US / _NOISE_DWELL_US) * run.noise_samples(space)
    records = _records(run, noise, Train.cartesian(np.zeros(_NOISE_LINES, int)), np.zeros(1, int))
    records["head"]["sample_time_us"] = _NOISE_DWELL_US
    _append(dataset, records, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)

    if len(run.calibration_lines):
        records = _records(run, run.reference(), run.reference_train, run.stack.slice_order)
        records["head"]["encoding_space_ref"] = reference_encoding(run)
        _append(dataset, records, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)

    # An excitation has the number, and so the counter and the position, of its lowest slice.
    order = run.stack.excitation_order
    for index, kspace in enumerate(run.dummy_frames()):
        records = _records(run, kspace, run.train, order, index)
        _append(dataset, records, ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
    for repetition, kspace in enumerate(run.frames()):
        records = _records(run, kspace, run.train, order, settings.dummy_frames + repetition)
        records["head"]["idx"]["repetition"] = repetition
        _append(dataset, records, None)
        if progress:
            progress(1)


def _bit(flag: int) -> Any:
    return np.uint64(1 << (flag - 1))


def _records(
    run: SimulatedRun, kspace: Array, train: Train, order: Array, period: int | None = None
) -> Array:
    """Each shot of all the slices in `order`, spread over repetition time number `period`."""
    counters, readouts = np.indices((len(order), len(train.rows))).reshape(2, -1)
    by_time = np.argsort(train.shots[readouts], kind="stable")
    counters, readouts = counters[by_time], readouts[by_time]
    shots, slices = train.shots[readouts], order[counters]

    records = np.zeros(len(readouts), acquisition_dtype)
    head, (_, coils, _, samples) = records["head"], kspace.shape
    head["version"] = 1
    head["flags"] |= train.is_reversed[readouts] * _bit(ismrmrd.ACQ_IS_REVERSE)
    head["flags"] |= train.is_navigator[readouts] * _bit(ismrmrd.ACQ_IS_PHASECORR_DATA)
    head["number_of_samples"], head["center_sample"] = samples, samples // 2
    head["available_channels"] = head["active_channels"] = coils
    head["sample_time_us"] = DWELL_US
    head["position"] = run.stack.positions[slices]
    head["read_dir"], head["phase_dir"], head["slice_dir"] = run.stack.directions
    head["idx"]["kspace_encode_step_1"] = train.rows[readouts]
    head["idx"]["slice"], head["idx"]["segment"] = counters, shots
    if period is not None:
        share = (shots + counters / len(order)) / run.settings.shots
        seconds = (period + share) * run.settings.tr
        seconds += train.echoes[readouts] * (run.readout.echo_spacing if run.readout else 0)
        head["acquisition_time_stamp"] = np.round(1000 * seconds) % 2**32

    values = np.ascontiguousarray(kspace.swapaxes(1, 2), np.complex64).view(np.float32)
    data, trajectories, empty = records["data"], records["traj"], np.zeros(0, np.float32)
    for index, place in enumerate(zip(slices, readouts, strict=True)):
        data[index], trajectories[index] = values[place].ravel(), empty
    return records


def _append(dataset: h5py.Dataset, records: Array, flag: int | None) -> None:
    head = records["head"]
    head["scan_counter"] = len(dataset) + np.arange(len(records))
    if flag:
        head["flags"] |= _bit(flag)
    dataset.resize((len(dataset) + len(records),))
    dataset[-len(records) :] = records
