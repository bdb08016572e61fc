"""When the frames and slices of a raw file were acquired."""

import numpy as np

from ammust.arrays import Array
from recon.data.acquisition import EchoTrain, Multiband
from recon.readers.assembly.lines import LineFile

# Time stamps have a known unit only in Siemens files, where they start again at midnight.
_SIEMENS_TICK_S = 0.0025
_SIEMENS_DAY = round(86400 / _SIEMENS_TICK_S)


def _stamps(file: LineFile, numbers: Array) -> Array:
    """In ticks from the earliest of these lines."""
    stamps = file.table["time"][numbers].astype(int) - int(file.table["time"][numbers.min()])
    return stamps % (_SIEMENS_DAY if file.header.is_siemens else 2**32)


def _ticks_per_frame(file: LineFile, numbers: Array) -> float:
    if len(numbers) < 2:
        return 0.0
    steps = np.diff(_stamps(file, numbers.max(axis=(1, 2)).clip(0)))
    misses = np.abs(steps - np.median(steps))
    return max(float(steps[misses <= misses.min() + 1].mean()), 0.0)


def repetition_time(file: LineFile, numbers: Array) -> float | None:
    """The time between frames, which for several shots is not the header's repetition time."""
    stated = file.header.repetition_time
    measured = _ticks_per_frame(file, numbers) * _SIEMENS_TICK_S if file.header.is_siemens else 0
    if not measured or (stated and abs(measured - stated) <= _SIEMENS_TICK_S):
        return stated
    return round(measured, 4) or None


def slice_times(
    file: LineFile, numbers: Array, multiband: Multiband | None
) -> tuple[float, ...] | None:
    """Of the image's slices, where each is acquired whole before the next."""
    tick, stated = _SIEMENS_TICK_S, file.header.repetition_time
    if not file.header.is_siemens:
        ticks = _ticks_per_frame(file, numbers)
        tick = stated / ticks if stated and ticks else 0.0
    last = numbers.max(axis=2)
    first = np.where(numbers >= 0, numbers, last[..., None]).min(axis=2)
    order = np.argsort(first[0])
    if first.min() < 0 or (last[0, order[:-1]] > first[0, order[1:]]).any():
        return None
    stamps = _stamps(file, first)
    offsets = stamps - stamps[:, order[:1]]
    # The mean over frames is finer than a tick; frames that waited for something stay out of it.
    usual = np.abs(offsets - np.quantile(offsets, 0.5, axis=0, method="lower")) <= 1
    times = (offsets * usual).sum(axis=0) / usual.sum(axis=0) * tick
    if (np.diff(times[order]) <= 0).any():
        return None
    if multiband:
        times = times[np.argsort(np.ravel(multiband.groups)) // multiband.factor]
    return tuple(times.round(5).tolist())


def phase_sign(train: EchoTrain | None, is_siemens: bool) -> int | None:
    """1 where the blips run along the image's rows. Siemens images run against their counters."""
    if train is None or train.shots is None or train.echoes is None:
        return None
    signs = set()
    for shot in np.unique(train.shots[train.shots >= 0]):
        steps = np.diff(train.echoes[train.shots == shot])
        signs |= {int(np.sign(np.median(steps)))} if len(steps) else set()
    return signs.pop() * (-1 if is_siemens else 1) if signs in ({1}, {-1}) else None
