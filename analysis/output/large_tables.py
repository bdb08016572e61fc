"""Tables of millions of numbers, with the text of `write_table`, made by array operations.

A cell is a fixed-width byte string in which zero bytes, anywhere, stand for nothing.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from ammust.arrays import Array
from analysis.files.tables import MISSING, as_cells

# About this many numbers are turned into text at a time.
BLOCK_VALUES = 30_000
_DIGITS = 8
_SMALLEST_EXPONENT = -99
# As in C's %g, a smaller exponent is written out.
_LEAST_PLAIN_EXPONENT = -4
# The pieces of text are held as integers, which NumPy copies faster than strings.
_NUMBER = np.dtype([("head", "u8"), ("middle", "u4"), ("last", "u4"), ("exponent", "u4")])


def write_blocks(path: Path, columns: Sequence[str], blocks: Iterable[Sequence[Array]]) -> None:
    """Each block is some rows: a list of cells, as (row,) or (row, column), from left to right."""
    with path.open("wb") as file:
        file.write(b"\t".join(cells_of(np.array(columns))) + b"\n")
        for block in blocks:
            lines = np.hstack([_with_tabs(each) for each in block])
            lines[:, -1] = ord("\n")
            file.write(lines.tobytes().translate(None, b"\0"))


def _with_tabs(cells: Array) -> Array:
    letters = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1, cells.itemsize)
    tabs = np.full((*letters.shape[:2], 1), ord("\t"), np.uint8)
    return np.concatenate([letters, tabs], axis=2).reshape(len(cells), -1)


def cells_of(values: Array) -> Array:
    if values.dtype.kind == "f":
        return _numbers(values.astype(float).ravel()).reshape(values.shape)
    if values.dtype.kind == "b":
        return np.where(values, b"true", b"false")
    return _plain_cells(values.ravel()).reshape(values.shape)


def _plain_cells(values: Array) -> Array:
    return np.array([text.encode("utf-8") for text in as_cells(values)], bytes)


def _numbers(values: Array) -> Array:
    """Those below 10, such as correlations and p-values, are put together from tables of digits."""
    sizes = np.abs(values)
    is_tabled = (sizes < 9.9) & (sizes > 10.0 ** (_SMALLEST_EXPONENT + 1))
    sizes[~is_tabled] = 1
    heads, middles, lasts, exponents, powers = _pieces()
    zeros = -np.floor(np.log10(sizes)).astype(np.int32)
    digits = np.rint(sizes * powers.take(zeros)).astype(np.int32)
    rounded_up = digits == 10**_DIGITS
    digits[rounded_up] //= 10
    zeros[rounded_up] -= 1

    # np.divmod is slower.
    first = digits // 10 ** (_DIGITS - 1)
    rest = digits - first * 10 ** (_DIGITS - 1)
    middle = rest // 10_000
    last = rest - middle * 10_000
    first[values == 0] = 0
    form = np.where(zeros > -_LEAST_PLAIN_EXPONENT, 0, zeros)
    pieces = np.empty(len(values), _NUMBER)
    pieces["head"] = heads.take(((form * 10 + first) * 2 + np.signbit(values)) * 2 + (rest > 0))
    pieces["middle"] = middles.take(middle * 2 + (last > 0))
    pieces["last"] = lasts.take(last)
    pieces["exponent"] = exponents.take(zeros)

    cells = pieces.view(f"S{_NUMBER.itemsize}")
    is_missing = np.isnan(values)
    cells[is_missing] = MISSING
    others = ~(is_tabled | is_missing | (values == 0))
    cells[others] = _plain_cells(values[others])
    return cells


@cache
def _pieces() -> tuple[Array, Array, Array, Array, Array]:
    """The text up to the second digit, of the next three digits, of the last four, and of the
    exponent; and the powers that make eight whole digits. Zeros at the end are left off."""
    heads = np.empty((1 - _LEAST_PLAIN_EXPONENT, 10, 2, 2), "S8")
    for zeros, digit, is_negative, goes_on in np.ndindex(heads.shape):
        sign = "-" if is_negative else ""
        if zeros:
            text = f"0.{digit:0{zeros}}"
        elif goes_on:
            text = f"{digit}."
        else:
            text = str(digit)
        heads[zeros, digit, is_negative, goes_on] = sign + text
    middles = np.array([(f"{each:03}".rstrip("0"), f"{each:03}") for each in range(1000)], "S4")
    lasts = np.array([f"{each:04}".rstrip("0") for each in range(10_000)], "S4")
    counts = np.arange(1 - _SMALLEST_EXPONENT)
    exponents = [f"e-{each:02}" if each > -_LEAST_PLAIN_EXPONENT else "" for each in counts]
    return (
        heads.view("u8"),
        middles.view("u4"),
        lasts.view("u4"),
        np.array(exponents, "S4").view("u4"),
        10.0 ** (counts + _DIGITS - 1),
    )
