"""The user's word on a raw file's loops and polarities, in place of its own counters and flags."""

import math

import numpy as np

from ammust import InputError
from recon.readers.assembly.directions import mark_reversed
from recon.readers.assembly.lines import IMAGE, NAVIGATOR, LineFile
from recon.readers.axes import parse_axes
from recon.readers.layout import FRAME_COUNTERS, Layout

_LOOPS = {"time": "repetition", "slice": "slice", "echo": "echo", "y": "line"}


def relabel(file: LineFile, layout: Layout) -> None:
    name = file.path.name
    layout.refuse(["shots"], f"The shots of {name} follow from the order of its lines.")
    file.is_flipped = bool(layout.flipped)
    if layout.line_order:
        _count_lines(file, layout.line_order, layout.navigators or "0")
    else:
        layout.refuse(["navigators"], f"Without `line_order`, {name} marks its own navigators.")
    if layout.reversed_lines:
        mark_reversed(file, layout.reversed_lines)


def _loops(text: str) -> dict[str, int]:
    """The length of each loop; 0 for the one that the number of lines decides."""
    parts = [part.partition("=") for part in text.replace(" ", "").split(",")]
    names, sizes = parse_axes([each[0].lower() for each in parts]), [each[2] for each in parts]
    are_names = set(names) <= set(_LOOPS) and len(set(names)) == len(names) and "y" in names
    are_sizes = all(not size or (size.isdecimal() and 0 < int(size) < 2**16) for size in sizes)
    if not are_names or not are_sizes or sizes.count("") > 1:
        raise InputError(
            "`line_order` names the loops y, slice, echo and time, outermost first, and gives the "
            f"length of all but one, as in time,slice=3,y=64; not {text!r}."
        )
    return {name: int(size or 0) for name, size in zip(names, sizes, strict=True)}


def _count_lines(file: LineFile, order: str, navigators: str) -> None:
    table, loops = file.table, _loops(order)
    if not navigators.isdecimal():
        raise InputError(
            "For a raw file, `navigators` is the number of lines that come before each echo "
            f"train, not {navigators!r}."
        )
    extra, imaging = int(navigators), np.flatnonzero(file.having(IMAGE))
    loops["y"] += extra if loops["y"] else 0
    known = math.prod(size for size in loops.values() if size)
    shape = [size or -(-len(imaging) // known) for size in loops.values()]
    # Only an open loop over time may stop early.
    may_stop = next(iter(loops.items())) == ("time", 0) and len(imaging) >= known
    if (math.prod(shape) != len(imaging) and not may_stop) or max(shape) >= 2**16:
        raise InputError(
            f"`line_order` {order} does not fit the {len(imaging)} lines of {file.path.name}. "
            "Check its lengths, and `navigators`."
        )
    for counter in (*_LOOPS.values(), *FRAME_COUNTERS, "partition", "segment", "centre_line"):
        table[counter][imaging] = 0
    for name, values in zip(loops, np.unravel_index(np.arange(len(imaging)), shape), strict=True):
        table[_LOOPS[name]][imaging] = values
    is_navigator = table["line"][imaging] < extra
    table["role"][imaging[is_navigator]] ^= IMAGE | NAVIGATOR
    table["line"][imaging[~is_navigator]] -= min(extra, 2**16 - 1)
    file.assumptions.append(f"The lines follow the loops {order}, with rows in ascending order.")
