"""EPI in bare arrays: its polarities, shots and navigators, from options or from variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.data.acquisition import EchoTrain, Navigators
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.files.array_files import StoredArray
from recon.readers.assembly.echo_trains import checked_ramp, spacing_of
from recon.readers.assembly.lines import ranks
from recon.readers.assembly.polarity import agreement
from recon.readers.assembly.soundness import check_samples
from recon.readers.axes import NamedArray
from recon.readers.layout import Layout

Variables = Mapping[str, StoredArray]
# Variables that stand for an option which is not given.
USUAL_NAMES = {
    "reversed_lines": "reversed_line",
    "shots": "shot",
    "navigators": "navs",
    "ramp": "ramp_up,flat_top,delay,ADCtime",
}
_EPI_SETTINGS = ("flipped", "shots", "navigators", "ramp", "echo_spacing")


def _implied(variables: Variables, layout: Layout) -> dict[str, Any]:
    return {
        setting: usual
        for setting, usual in USUAL_NAMES.items()
        if getattr(layout, setting) is None and set(usual.split(",")) <= set(variables)
    }


def is_echo_train(array: NamedArray, variables: Variables, layout: Layout) -> bool:
    if "polarity" in array.axes:
        layout.refuse(["reversed_lines"], "The polarity axis marks the reversed lines.")
        return True
    implied = _implied(variables, layout)
    if "reversed_lines" in implied or layout.reversed_lines not in (None, "none"):
        return True
    layout.refuse(_EPI_SETTINGS, "An array is EPI only with `reversed_lines` or a polarity axis.")
    if "navigators" in implied and layout.reversed_lines is None:
        raise InputError(
            "The file has EPI navigators. Say which lines are reversed with `reversed_lines`, or "
            "name a polarity axis in `axes`."
        )
    return False


def with_echo_train(scan: Scan, array: NamedArray, variables: Variables, layout: Layout) -> Scan:
    name, rows, found = scan.name, scan.grid.rows, _implied(variables, layout)
    layout = replace(layout, **found)
    notes = (
        [f"From the file's variables: {', '.join(','.join(found.values()).split(','))}."]
        if found
        else []
    )
    shots, echoes = _shots_and_echoes(scan, variables, layout.shots)
    if "polarity" in array.axes:
        is_reversed = array.polarities(0, 1)[1].any(axis=(0, 1, 2, 4))
    elif layout.reversed_lines in ("odd", "even"):
        is_reversed = echoes % 2 == (layout.reversed_lines == "odd")
    else:
        is_reversed = _per_line(name, variables, str(layout.reversed_lines), rows) != 0
    is_flipped = layout.flipped
    if is_flipped is None:
        is_flipped = _looks_flipped(scan, is_reversed)
        notes.append(
            f"By their profiles, the reversed lines are {'not ' * (not is_flipped)}flipped."
        )

    def load(frames: Sequence[int], lines: Array) -> Array:
        return _as_sampled(scan.load(frames, lines), is_reversed[lines] & is_flipped)

    @cache
    def marked(pattern: Pattern) -> Pattern:
        return replace(pattern, reversed_lines=tuple(n for n in pattern.lines if is_reversed[n]))

    navigators = None
    if layout.navigators not in (None, "none"):
        stored = _variable(name, variables, str(layout.navigators))
        first = bool(is_reversed[(shots == 0) & (echoes == 0)].any())
        navigators = _navigators(scan, array, stored, first, is_flipped, int(shots.max()) + 1)
    ramp = layout.ramp_from({key: partial(each.whole, name) for key, each in variables.items()})
    spacing = layout.echo_spacing or spacing_of(ramp)
    return scan.changed(
        load=load,
        patterns=tuple(map(marked, scan.patterns)),
        echo_train=EchoTrain(ramp and checked_ramp(name, ramp), navigators, shots, echoes, spacing),
        assumptions=(
            *scan.assumptions,
            *notes,
            "Each shot runs through its rows in ascending order.",
        ),
    )


def _as_sampled(lines: Array, are_flipped: Array) -> Array:
    return np.where(are_flipped[:, None], lines[..., ::-1], lines) if are_flipped.any() else lines


def _variable(name: str, variables: Variables, wanted: str) -> StoredArray:
    if wanted not in variables:
        raise InputError(
            f"{name} has no variable {wanted!r}. Its arrays are: {', '.join(variables) or 'none'}."
        )
    return variables[wanted]


def _per_line(name: str, variables: Variables, wanted: str, rows: int) -> Array:
    stored = _variable(name, variables, wanted)
    if [size for size in stored.shape if size != 1] != [rows]:
        raise InputError(
            f"{wanted} in {name} has shape {stored.shape}, but needs one entry for each of the "
            f"{rows} lines. Check it, and `axes`."
        )
    return stored.whole(name).ravel()


def _shots_and_echoes(scan: Scan, variables: Variables, given: str | int | None) -> Array:
    rows, text = scan.grid.rows, str(given or 1)
    labels = None if text.isdecimal() else _per_line(scan.name, variables, text, rows)
    if labels is None and not 1 <= int(text) <= len(scan.patterns[0].lines) // 2:
        raise InputError(f"The lines of {scan.name} cannot make {text} shots. Check `shots`.")
    result = np.full((2, rows), -1)
    for pattern in dict.fromkeys(scan.patterns):
        lines = pattern.indices
        if labels is None:
            shots = np.arange(len(lines)) % int(text)
        else:
            shots = np.unique(labels[lines], return_inverse=True)[1]
        result[:, lines] = shots, ranks(shots)
    return result


def _looks_flipped(scan: Scan, is_reversed: Array) -> bool:
    lines = scan.patterns[0].indices
    frame, backwards = scan.load([0], lines)[0], is_reversed[lines]
    verdict = agreement(frame[:, :, backwards], frame[:, :, ~backwards])
    if verdict is None:
        raise InputError(
            f"The data of {scan.name} do not show whether its reversed lines have been turned "
            "round already. Give `flipped=True` or `flipped=False`."
        )
    return verdict


def _navigators(
    scan: Scan, data: NamedArray, stored: StoredArray, first: bool, is_flipped: bool, shots: int
) -> Navigators:
    """They have the data's axes, with y counting them. `first` is the first echo's polarity."""
    long = sum(size > 1 for size in stored.shape)
    axes = list(data.axes)
    for optional in ("time", "y"):
        if len(axes) > long and optional in axes:
            axes.remove(optional)
    array = NamedArray(f"the navigators of {scan.name}", stored, axes, "`axes`", needs="x")
    frames, *_, count, _ = array.sizes.values()
    same = all(array.sizes[each] == data.sizes[each] for each in ("slice", "coil", "x"))
    if not same or frames not in (1, data.sizes["time"]):
        raise InputError(
            f"The navigators of {scan.name} have shape {stored.shape}. They need the data's axes "
            "and sizes, with y counting them. Check them, or give `navigators=none`."
        )
    read: Callable[[int], Array]
    if "polarity" in axes:
        held = np.asarray(array.polarities(0, 1).any(axis=(1, 2, 3, 5)))
        # They alternate, so the polarity that has more of them comes first.
        order = [1, 0] if held[1].sum() > held[0].sum() else [0, 1]
        places, polarities = np.nonzero(held[order].T)
        is_reversed = np.array(order)[polarities] == 1

        def read(frame: int) -> Array:
            both = array.polarities(frame, frame + 1)[:, 0][..., places, :]
            return np.where(is_reversed[:, None], both[1], both[0])
    else:
        shots = shots if count % shots == 0 and count > shots else 1
        is_reversed = np.tile((np.arange(-count // shots, 0) % 2 == 1) != first, shots)

        def read(frame: int) -> Array:
            return array.frames(frame, frame + 1)[0]

    if len(set(is_reversed)) < 2:
        raise InputError(
            f"The navigators of {scan.name} need both polarities. Give `navigators=none`."
        )
    count = len(is_reversed)
    per_shot = count // shots if count % shots == 0 and count > shots else count

    def load(wanted: Sequence[int]) -> Array:
        lines = np.stack([read(min(frame, frames - 1)) for frame in wanted]).astype(np.complex64)
        check_samples(scan.name, lines, lambda at: "its navigators")
        return _as_sampled(lines, is_reversed & is_flipped)

    return Navigators(load, tuple(is_reversed.tolist()), tuple(n // per_shot for n in range(count)))
