"""Tables of text, read as spreadsheets save them and written so that text stays text."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array

MISSING = "n/a"
_MISSING_SPELLINGS = {"", MISSING, "na", "nan", "#n/a", "null", "none"}
_MOST_BYTES = 500_000_000
# The marks of UTF-32 begin like those of UTF-16, so they come first.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = "\t;,|"
_NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+−]?[0-9]+)?")
_TOTAL = re.compile(
    r"(?i)((sub|grand )?totals?|sum(me)?|mean|average|gesamt(ergebnis)?|mittelwert|total général)\b"
    r"( of .*| ?\(.*\))?:?"
)
# What a spreadsheet would run as a formula, and what reading would trim.
_NEEDS_GUARD = re.compile(r"'*([-+=@\s]|.*\s\Z)", re.DOTALL)


@dataclass(frozen=True)
class Table:
    """Every row has one cell for each column. `assumptions` say what reading had to guess.

    The file `ends_unbroken` if no line break follows its last row. `last_row_is_cut` if it then
    lacks cells that all other rows have, or if it lacks several of them in any case.
    """

    columns: tuple[str, ...]
    rows: list[list[str]]
    assumptions: tuple[str, ...] = ()
    ends_unbroken: bool = False
    last_row_is_cut: bool = False

    def find(self, *names: str) -> int | None:
        """The position of the first of these lower-case names that heads a column."""
        heads = [column.lower() for column in self.columns]
        return next((heads.index(name) for name in names if name in heads), None)


def read_table(path: Path | str, *, spaces: bool = False) -> Table:
    """The first row names the columns. With `spaces`, those may separate the cells too."""
    text, assumptions = read_text(Path(path))
    rows = split_rows(text, Path(path).name, spaces)
    width = len(rows[0])
    for position, row in enumerate(rows):
        if len(row) > width:
            raise InputError(
                f"Row {position + 1} of {Path(path).name}, which begins with {row[0][:40]!r}, has "
                f"{len(row)} cells, but the first row has {width}. Give every column a heading, "
                "and put quotation marks around cells that hold the separator."
            )
    filled = [row + [""] * (width - len(row)) for row in rows[1:]]
    ends_unbroken = not text.rstrip(" \t").endswith(("\n", "\r"))
    # Cells up to the last that holds anything. A spreadsheet may leave out empty ones after it.
    lengths = [max(at for at, cell in enumerate(row, 1) if cell) for row in rows]
    lacking = min(lengths[:-1], default=0) - lengths[-1]
    is_cut = lacking > 0 and (ends_unbroken or len(rows[-1]) < width - 1)
    return Table(tuple(rows[0]), filled, assumptions, ends_unbroken, is_cut)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Tab-separated UTF-8. Text that a spreadsheet would run gets a leading apostrophe."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_line(columns))
        file.writelines(map(_line, rows))


def as_cells(values: Array) -> Array:
    """The text that `write_table` would give each of many values."""
    flat = values.ravel()
    if values.dtype.kind == "f":
        cells = np.array(("%.8g " * len(flat) % tuple(flat.tolist())).split(), object)
        cells[np.isnan(flat)] = MISSING
    else:
        distinct, places = np.unique(flat, return_inverse=True)
        cells = np.array(list(map(_cell, distinct.tolist())), object)[places]
    return cells.reshape(values.shape)


def write_cells(path: Path, columns: Sequence[str], cells: Array) -> None:
    """`cells` is (row, column), from `as_cells`."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_line(columns))
        file.writelines("\t".join(row) + "\n" for row in cells.tolist())


def read_text(path: Path) -> tuple[str, tuple[str, ...]]:
    """The file's text, and the assumption about its encoding if it needed one."""
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check the path.") from error
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path.name} is a workbook or an archive. Save it as CSV or TSV.")
    encoding = next((name for marks, name in _MARKS.items() if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    assumptions: tuple[str, ...] = ()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text, read_as = data.decode(encoding, errors="replace"), "Unicode with damaged letters"
        if sum(not letter.isascii() for letter in text) <= 2 * text.count("\ufffd"):
            text, read_as = data.decode("cp1252", errors="replace"), "Western European"
        assumptions = (
            f"The encoding of {path.name} is not certain, and it was read as {read_as}. "
            "If its letters look wrong, save it as UTF-8.",
        )
    text = text.replace("\ufeff", "").rstrip("\x1a")
    # A table that was copied from a web page or a chat.
    text = re.sub(r"(?m)^```\w*\s*$", "", text).replace("\xa0", " ")
    if len(data) > _MOST_BYTES or re.search(r"[\x00-\x08]", text):
        raise InputError(f"{path.name} is not a table of text. Save it as CSV or TSV.")
    return text, assumptions


def split_rows(text: str, name: str, spaces: bool = False) -> list[list[str]]:
    """Trimmed cells, without blank rows or columns, or a title or comments above the table."""
    separators = _SEPARATORS
    if declared := re.match(r'"?sep=(.)"?[\r\n]+', text):
        separators, text = declared[1], text[declared.end() :]
    if comments := re.match(r"(\s*#( [^\r\n]*|#*)[\r\n]+)+", text):
        text = text[comments.end() :]
    try:
        rows = _cells(text, _separator(text, separators, spaces))
    except csv.Error as error:
        raise InputError(
            f"{name} is not a table that can be read ({error}). Check its quotation marks."
        ) from error
    if not rows:
        raise InputError(f"{name} is empty. Give a table with at least one row.")
    used = {index for row in rows for index, cell in enumerate(row) if cell}
    rows = [[cell for index, cell in enumerate(row) if index in used] for row in rows]
    return rows[_title_rows(rows) :]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_SPELLINGS


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def looks_numeric(cell: str) -> bool:
    """Also with grouped thousands, a unit, or whatever else a spreadsheet puts around a number."""
    return (
        re.fullmatch(
            r"[-+−(]?\W{0,2}[0-9][0-9\s.,'’_]*([eE][-+]?[0-9]+)?\W{0,2}[a-zA-Z]{0,3}\)?", cell
        )
        is not None
    )


def without_totals(table: Table, name: str) -> Table:
    """Spreadsheets add rows of sums and means below a table. They are no part of it."""
    rows, notes = list(table.rows), list[str]()
    while rows and (label := next((each for each in rows[-1] if _TOTAL.fullmatch(each)), None)):
        notes.append(f"The row {label!r} at the end of {name} is a summary, and was left out.")
        rows.pop()
    for row in rows:
        if label := next(
            (each for each in row if re.fullmatch(r"(?i)(sub|grand )?total:?", each)), None
        ):
            raise InputError(f"{name} has a row {label!r} among its entries. Remove or rename it.")
    if not notes:
        return table
    return Table(table.columns, rows, (*table.assumptions, *notes))


def _ungrouped(cells: Sequence[str]) -> Sequence[str]:
    """Without marks between thousands, where some cell shows beyond doubt which mark that is."""
    cells = [re.sub(r"(?<=[0-9])[\s'’_](?=[0-9]{3}(?![0-9]))", "", cell) for cell in cells]
    for mark, point in (",", "."), (".", ","):
        group, rest = rf"\{mark}[0-9]{{3}}", rf"(\{point}[0-9]*)"
        start = r"[-+−]?[1-9][0-9]{0,2}"
        marked = [cell for cell in cells if mark in cell]
        is_certain = any(
            re.fullmatch(rf"{start}({group})+({group}|{rest})", each) for each in marked
        )
        if is_certain and all(re.fullmatch(rf"{start}({group})+{rest}?", each) for each in marked):
            return [cell.replace(mark, "") for cell in cells]
    return cells


def numbers_in(cells: Sequence[str], where: str) -> list[float]:
    """One column, with a decimal point or a decimal comma. Missing cells are NaN."""
    cells = _ungrouped(cells)
    has_points = any("." in cell for cell in cells)
    values = []
    for position, cell in enumerate(cells, 1):
        value = float(cell.replace(",", ".").replace("−", "-")) if is_number(cell) else math.nan
        # Beside decimal points, a comma may group thousands.
        if not is_missing(cell) and (not math.isfinite(value) or (has_points and "," in cell)):
            raise InputError(
                f"Value {position} of {where} is {cell[:40]!r}. Write a plain number there, with "
                "one kind of decimal mark and no grouping of thousands."
            )
        values.append(value)
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    has_hundreds = any(re.fullmatch(r"[-+−]?[1-9][0-9]{2}", cell) for cell in cells)
    if (
        marked
        and has_hundreds
        and all(re.fullmatch(r"[-+−]?[1-9][0-9]?[.,][0-9]{3}", c) for c in marked)
    ):
        raise InputError(
            f"In {where}, {marked[0]!r} may have decimals or grouped thousands. Save the numbers "
            "without grouping."
        )
    return values


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _separator(text: str, candidates: str, spaces: bool) -> str | None:
    """The one that splits most of the first rows alike. A tie goes to the earlier candidate,
    since commas also occur in names and numbers. None stands for a single column."""
    sample = "\n".join(re.split(r"[\r\n]+", text, maxsplit=50)[:50])
    best, most = None, 0.0
    for separator in f"{candidates} " if spaces else candidates:
        rows = _cells(sample, separator)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        # Under a lone heading, numbers with decimal commas are one column.
        if not widths or (len(rows[0]) == 1 and _title_rows(rows) == 0):
            continue
        share = (widths.total() + max(widths.values())) / (2 * len(rows))
        if share > most + 0.2:
            best, most = separator, share
    return best


def _cells(text: str, separator: str | None) -> list[list[str]]:
    if separator == " ":
        text = "\n".join(" ".join(line.split()) for line in text.splitlines())
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator or "\0", skipinitialspace=True
    )
    rows = ([_unguarded(cell) for cell in row] for row in reader)
    return [row for row in rows if any(row)]


def _title_rows(rows: list[list[str]]) -> int:
    """Rows of one cell that stand above a row of several headings, and its table."""
    for position, (row, below) in enumerate(pairwise(rows[:6])):
        if len(cells := [cell for cell in row if cell]) > 1:
            has_values = any(is_number(cell) or is_missing(cell) for cell in cells)
            return 0 if has_values or len(below) < 2 else position
    return 0


def _unguarded(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _NEEDS_GUARD.match(cell[1:]) else cell.strip()


def _line(values: Sequence[object]) -> str:
    return "\t".join(map(_cell, values)) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return MISSING if math.isnan(value) else f"{value:.8g}"
    text = MISSING if value is None else str(value)
    if _NEEDS_GUARD.match(text) and not is_number(text):
        text = f"'{text}"
    # Quoted, a separator of another kind cannot start a cell of its own either.
    return '"' + text.replace('"', '""') + '"' if re.search(r'["\t\r\n;,|]', text) else text
