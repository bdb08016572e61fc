"""Names for the axes of a bare array."""

from collections.abc import Sequence

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.files.array_files import StoredArray

ORDER = ("time", "slice", "coil", "y", "x")
_SYNONYMS = {"kx": "x", "ky": "y", "kz": "z", "coils": "coil", "slices": "slice", "t": "time"}
_MEANING = (
    "x is the readout and y the phase encoding; the others are coil, slice, time and polarity"
)


class NamedArray:
    """A stored array, read frame by frame in the order (slice, coil, y, x).

    EPI may have its forward and reversed lines apart, along a polarity axis of length 2.
    """

    def __init__(
        self,
        name: str,
        stored: StoredArray,
        axes: str | Sequence[str] | None,
        option: str,
        needs: str = "xy",
    ) -> None:
        self._stored = stored
        long = [axis for axis, size in enumerate(stored.shape) if size > 1]
        if 0 in stored.shape or len(long) < 2:
            raise InputError(f"{name} has shape {stored.shape}, which is not an image. Check it.")
        given = axes or stored.axes
        if given is None:
            raise InputError(
                f"The axes of {name} are ambiguous: its shape is {stored.shape}. Name them in "
                f"order with {option}, for example {option[:-1]}={_guess(stored.shape)}` "
                f"({_MEANING})."
            )
        names = parse_axes(given)
        if len(names) not in (len(stored.shape), len(long)):
            names = _with_short_axes(names, stored.shape, name, option)
        positions = range(len(names)) if len(names) == len(stored.shape) else long
        self._names = {
            axis: each for axis, each in zip(positions, names, strict=True) if axis in long
        }
        self.axes = tuple(self._names.values())
        _check_names(name, self.axes, option, needs)
        sizes = {each: stored.shape[axis] for axis, each in self._names.items()}
        if sizes.get("polarity", 2) != 2:
            raise InputError(f"The polarity axis of {name} must have length 2. Check {option}.")
        self.sizes = {each: sizes.get(each, 1) for each in ORDER}

    def frames(self, start: int, stop: int) -> Array:
        values = self.polarities(start, stop)
        return values[0] if len(values) == 1 else values[0] + values[1]

    def polarities(self, start: int, stop: int) -> Array:
        index = tuple(
            0 if name is None else slice(start, stop) if name == "time" else slice(None)
            for name in map(self._names.get, range(len(self._stored.shape)))
        )
        order = [self.axes.index(name) for name in ("polarity", *ORDER) if name in self.axes]
        values = self._stored.get(index).transpose(order)
        return values.reshape(1 + ("polarity" in self.axes), -1, *list(self.sizes.values())[1:])


def parse_axes(axes: str | Sequence[str]) -> list[str]:
    words = axes.replace(",", " ").lower().split() if isinstance(axes, str) else axes
    return [_SYNONYMS.get(word, word) for word in words]


def _with_short_axes(names: list[str], shape: tuple[int, ...], name: str, option: str) -> list[str]:
    """Where some axes of length one are named and others not, the names go from the left."""
    spare = len(names) - sum(size > 1 for size in shape)
    if spare < 0:
        raise InputError(
            f"{option} gives {len(names)} names, but {name} has shape {shape}. "
            f"Give one name for each axis longer than 1 ({_MEANING})."
        )
    result, unused = [], list(names)
    for size in shape:
        takes_name = size > 1 or (spare > 0 and unused[:1] not in (["x"], ["y"]))
        result.append(unused.pop(0) if takes_name else "")
        spare -= takes_name and size == 1
    # MATLAB drops trailing axes of length one, so a trailing slice or time may have no axis.
    if not set(unused) <= {"slice", "time"}:
        raise InputError(f"{option} gives {len(names)} names, but {name} has shape {shape}.")
    return result


def _check_names(name: str, axes: tuple[str, ...], option: str, needs: str) -> None:
    if "z" in axes:
        raise InputError(
            f"{name} is a 3D acquisition, which is not supported yet. Transform it along kz and "
            f"name that axis slice in {option}."
        )
    for each in axes:
        if each not in (*ORDER, "polarity") or axes.count(each) > 1:
            raise InputError(
                f"{name} has an unknown or repeated axis {each!r}. "
                f"Name each axis once in {option} ({_MEANING})."
            )
    if not set(needs) <= set(axes):
        raise InputError(
            f"{name} needs both x and y axes longer than 1. Check {option} ({_MEANING})."
        )


def _guess(shape: tuple[int, ...]) -> str:
    sizes = [size for size in shape if size > 1]
    first = int(np.argmax(np.minimum(sizes[:-1], sizes[1:])))
    before, after = first, len(sizes) - first - 2
    others = ["coil", "slice", "time", *["?"] * len(sizes)]
    if before > after:
        return ",".join([*others[after : after + before][::-1], "y", "x", *others[:after]])
    return ",".join([*others[after : after + before], "x", "y", *others[:after]])
