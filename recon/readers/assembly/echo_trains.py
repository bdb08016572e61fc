"""The shots, echoes and navigators of EPI, from the order in which a raw file holds its lines."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.acquisition import EchoTrain, Navigators, Ramp
from recon.readers.assembly.lines import NAVIGATOR, REVERSED, SHAPE, LineFile

_FRAMES_SEARCHED = 64


def checked_ramp(name: str, ramp: Ramp) -> Ramp:
    total = ramp.rise + ramp.flat_top + ramp.fall
    # Headers round their times to a microsecond.
    fits = -1 <= ramp.delay <= ramp.delay + ramp.duration <= total + 2 < np.inf
    if not (fits and min(ramp.rise, ramp.fall, ramp.duration) > 0 and ramp.flat_top >= 0):
        times = ", ".join(f"{each:g}" for each in astuple(ramp))
        raise InputError(
            f"The samples of {name} do not lie within its readout gradient (rise, flat top, fall, "
            f"delay and duration: {times} µs). Give `ramp=RISE,FLAT,DELAY,DURATION`."
        )
    return ramp


def spacing_of(ramp: Ramp | None) -> float | None:
    """The time from line to line, in seconds, where the gradient never rests."""
    return None if ramp is None else (ramp.rise + ramp.flat_top + ramp.fall) / 1e6


def echo_train(
    file: LineFile, numbers: Array, navigators: Array, ramp: Ramp | None, spacing: float | None
) -> EchoTrain:
    """For a (frame, excitation, row) table of lines, and the navigators that may be theirs."""
    shots, echoes = np.full((2, numbers.shape[2]), -1)
    for lines in numbers[:_FRAMES_SEARCHED].reshape(-1, numbers.shape[2]):
        if (new := (lines >= 0) & (shots < 0)).any():
            rows = np.flatnonzero(lines >= 0)
            rows = rows[np.argsort(lines[rows])]
            shot = _shots(file, lines[rows], rows)
            place = (shot[:, None] == shot).cumsum(axis=1).diagonal() - 1
            shots[rows[new[rows]]], echoes[rows[new[rows]]] = shot[new[rows]], place[new[rows]]
    line = file.table[numbers.max()]
    if ramp is not None:
        dwell = checked_ramp(file.path.name, ramp).duration / int(line["samples"])
        before, after = dwell * int(line["discard_pre"]), dwell * int(line["discard_post"])
        ramp = replace(ramp, delay=ramp.delay + before, duration=ramp.duration - before - after)
        spacing = spacing or spacing_of(ramp)
    alike = file.table[navigators][list(SHAPE)] == line[list(SHAPE)]
    found = _navigators(file, numbers, navigators[alike], shots) if alike.any() else None
    if found is None and len(navigators):
        file.warnings.append(
            "The navigators lack a slice or a polarity, or differ in size from the imaging lines, "
            "and were not used."
        )
    return EchoTrain(ramp, found, shots, echoes, spacing)


def _segments_are_shots(file: LineFile, lines: Array) -> bool:
    """Siemens counts the two polarities as segments."""
    segments, is_reversed = file.table["segment"][lines], file.table["role"][lines] & REVERSED > 0
    return bool(np.ptp(segments) and set(segments[is_reversed]) & set(segments[~is_reversed]))


def _shots(file: LineFile, lines: Array, rows: Array) -> Array:
    """The shot of each of one slice's lines, which are in the order of acquisition."""
    if _segments_are_shots(file, lines):
        return np.unique(file.table["segment"][lines], return_inverse=True)[1]
    # A shot ends where the rows turn back, or a navigator or another slice comes between.
    between = file.table[lines[0] : lines[-1] + 1]
    is_other = (between["role"] & NAVIGATOR > 0) | (between["slice"] != between["slice"][0])
    is_other &= between["role"] & ~np.uint8(REVERSED) > 0
    ends = np.diff(np.cumsum(is_other)[lines - lines[0]]) > 0
    signs = np.sign(np.diff(rows))
    for place in range(1, len(signs)):
        ends[place] |= signs[place] != signs[place - 1] and not ends[place - 1]
    return np.concatenate([[0], np.cumsum(ends)])


def _navigators(file: LineFile, numbers: Array, found: Array, shots: Array) -> Navigators | None:
    table, (frames, excitations, rows) = file.table, numbers.shape
    wanted, owner_rows = [], np.zeros(0, int)
    for excitation in range(excitations):
        places = np.flatnonzero(numbers[:, excitation] >= 0)
        lines = numbers[:, excitation].ravel()[places]
        places, lines = places[np.argsort(lines)], np.sort(lines)
        own = found[table["slice"][found] == table["slice"][lines[0]]] if len(lines) else found[:0]
        # A navigator belongs to the line after it, unless its repetition is of the line before.
        after = np.searchsorted(lines, own)
        before, repetition = (after - 1).clip(0), table["repetition"]
        after = after.clip(max=len(lines) - 1)
        is_late = repetition[own] != repetition[lines[after]]
        is_late &= repetition[own] == repetition[lines[before]]
        frame_of, row_of = np.divmod(places[np.where(is_late, before, after)], rows)
        # Those of a frame that was left out follow the last line, under another repetition.
        kept = (
            (own < lines[-1]) | (repetition[own] == repetition[lines[-1]]) if len(own) else own > 0
        )
        order = np.flatnonzero(kept)[np.argsort(frame_of[kept], kind="stable")]
        counts = np.bincount(frame_of[order], minlength=frames)
        if not counts.any():
            return None
        usual = len(owner_rows) or int(np.bincount(counts[counts > 0]).argmax())
        if not len(whole := np.flatnonzero(counts >= usual)):
            return None
        # A frame without navigators takes the latest ones, and one after dummy scans its last.
        source = whole[(np.searchsorted(whole, np.arange(frames), "right") - 1).clip(0)]
        chosen = order[np.cumsum(counts)[source, None] + np.arange(-usual, 0)]
        wanted.append(own[chosen])
        owner_rows = row_of[chosen[0]]
    chosen = np.stack(wanted, axis=1).astype(np.int32)
    is_reversed = table["role"][chosen] & REVERSED > 0
    if (is_reversed != is_reversed[0, 0]).any() or len(set(is_reversed[0, 0])) < 2:
        return None
    first, shot_of = numbers[0, 0][numbers[0, 0] >= 0], shots[owner_rows].clip(0)
    if _segments_are_shots(file, first):
        segments = np.unique(table["segment"][first])
        shot_of = np.searchsorted(segments, table["segment"][chosen[0, 0]]).clip(
            0, len(segments) - 1
        )

    def load(frames: Sequence[int]) -> Array:
        # Frame by frame, so that little of the file is mapped at a time.
        return np.stack([file.samples(chosen[frame]) for frame in frames])

    return Navigators(load, tuple(is_reversed[0, 0].tolist()), tuple(shot_of.tolist()))
