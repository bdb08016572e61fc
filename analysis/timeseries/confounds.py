"""Nuisance time series from a table, such as fMRIPrep's or a file of motion parameters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.files.annex import require_content
from analysis.files.tables import (
    Table,
    as_cells,
    is_missing,
    is_number,
    listed,
    looks_numeric,
    numbers_in,
    read_table,
    without_totals,
)

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
EXPANSIONS = ("_derivative1", "_power2", "_derivative1_power2")
_EXPANDED = (*MOTION, "white_matter", "csf", "global_signal")
# Motion, then tissue means, as fMRIPrep names them now and as it did before version 1.2.
_FMRIPREP_DEFAULTS = (
    (MOTION, ("white_matter", "csf")),
    (("X", "Y", "Z", "RotX", "RotY", "RotZ"), ("WhiteMatter", "CSF")),
)
# fMRIPrep writes these only for a run that has outliers, or is long enough to have a drift.
_OCCASIONAL = ("motion_outlier", "non_steady_state_outlier", "cosine")


@dataclass(frozen=True, eq=False)
class Confounds:
    """`values` is (frame, confound), and has no gaps."""

    names: tuple[str, ...]
    values: Array
    assumptions: tuple[str, ...] = ()

    def joined(self, other: "Confounds") -> "Confounds":
        """With those of `other` that these do not repeat."""
        own = dict(zip(self.names, self.values.T, strict=True))
        added = [
            at
            for at, name in enumerate(other.names)
            if not (name in own and np.array_equal(own[name], other.values[:, at]))
        ]
        return Confounds(
            (*self.names, *(other.names[at] for at in added)),
            np.hstack([self.values, other.values[:, added]]),
            tuple(dict.fromkeys((*self.assumptions, *other.assumptions))),
        )


class MissingColumnError(InputError):
    """Another table may have the column."""


def read_confounds(
    path: Path | str | Table,
    columns: Sequence[str],
    frames: int,
    empty_frames: Sequence[int] = (),
    missing_as_zero: bool = False,
) -> Confounds:
    """`columns` are names or patterns such as `trans_*`; without a heading, numbers from 1.

    With none, an fMRIPrep table gives its six motion parameters, white matter and CSF, and any
    other table every column of numbers. Each frame has a row, even one that is dropped.
    Derivatives and squares that the table lacks are computed for the patterns that name them.
    """
    name = "the table of motion" if isinstance(path, Table) else Path(path).name
    table = path if isinstance(path, Table) else _read_whole(Path(path))
    assumptions = list(table.assumptions)
    table = _row_for_each_frame(table, name, frames, empty_frames)
    patterns = _patterns(table, [columns] if isinstance(columns, str) else columns)
    chosen: dict[str, list[str]] = {}
    for pattern in patterns:
        found = _matching(table, pattern)
        if re.search("(?i)derivative|power", pattern):
            found |= _matching(with_expansions(table, name), pattern)
        if not found and (isinstance(path, Table) or not _is_occasional(table, pattern)):
            offered = get_close_matches(pattern, table.columns, 5) or table.columns
            raise MissingColumnError(
                f"No column of {name} matches {pattern!r}. It has, for example, {listed(offered)}."
            )
        if not found:
            assumptions.append(f"fMRIPrep wrote no column like {pattern!r}: this run needed none.")
        chosen |= found
    if not patterns:
        chosen = _cells(table, _default(table))
        given = listed(list(chosen))
        assumptions.append(f"No confound columns were chosen, so {name} gives these: {given}.")
        if others := [each for each in table.columns if each and each not in chosen]:
            assumptions.append(f"Its other columns are not used: {listed(others)}.")
    if patterns and not chosen:
        return Confounds((), np.zeros((frames, 0)), tuple(assumptions))
    if not isinstance(path, Table):
        _check_last_cell(Path(path), table, chosen)
    return _as_numbers(chosen, name, missing_as_zero, assumptions)


def _read_whole(path: Path) -> Table:
    require_content(path)
    table = without_totals(_with_headings(read_table(path, spaces=True)), path.name)
    if table.last_row_is_cut:
        raise InputError(
            f"The last row of {path.name} ends before its last column, so the file was cut off. "
            "Copy it again, or write n/a for values that are missing."
        )
    return table


def _check_last_cell(path: Path, table: Table, chosen: dict[str, list[str]]) -> None:
    """A file that ends without a line break may have been cut within its very last number."""
    *others, last = chosen.get(table.columns[-1]) or [""]
    lengths = [len(each) for each in others if is_number(each)]
    if table.ends_unbroken and is_number(last) and len(last) + 1 < min(lengths, default=0):
        raise InputError(
            f"{path.name} ends in {last!r}, which is much shorter than the values above it, so it "
            "seems cut off. Copy it again, or end it with a line break if it is whole."
        )


def _row_for_each_frame(table: Table, name: str, frames: int, empty: Sequence[int]) -> Table:
    if len(table.rows) == frames - len(empty):
        # The table was made after the frames without signal were removed.
        nearest = np.cumsum(~np.isin(np.arange(frames), empty)).clip(1) - 1
        return replace(table, rows=[table.rows[at] for at in nearest])
    if len(table.rows) != frames:
        raise InputError(
            f"{name} has {len(table.rows)} rows of values, but the run has {frames} frames. Give "
            "the table of this run, with one row for each frame, including any that are dropped."
        )
    return table


def _as_numbers(
    chosen: dict[str, list[str]], name: str, missing_as_zero: bool, assumptions: list[str]
) -> Confounds:
    series, filled, empty = {}, [], []
    for column, cells in chosen.items():
        values = np.array(numbers_in(cells, f"column {column!r} in {name}"))
        known = np.flatnonzero(~np.isnan(values))
        if not known.size:
            empty.append(column)
            continue
        if known.size < len(values):
            filled.append(f"{column} ({len(values) - known.size})")
        if missing_as_zero:
            series[column] = np.nan_to_num(values)
        else:
            series[column] = np.interp(np.arange(len(values)), known, values[known])
    if not series:
        raise InputError(f"The chosen columns of {name} hold no numbers. Choose others.")
    notes = list(assumptions)
    if filled and missing_as_zero:
        notes.append(f"Missing confound values are zero, as in XCP-D: {listed(filled)}.")
    elif filled:
        notes.append(
            "Missing confound values are interpolated between their neighbours in time, and take "
            f"the nearest value at either end of the run: {listed(filled)}."
        )
    if empty:
        notes.append(f"Confounds without any value are left out: {listed(empty)}.")
    return Confounds(tuple(series), np.column_stack(list(series.values())), tuple(notes))


def with_expansions(table: Table, name: str = "the table") -> Table:
    """With the backward differences and squares of motion and tissue signals, as fMRIPrep's."""
    added: dict[str, Array] = {}
    for column in _EXPANDED:
        headings = [column + ending for ending in EXPANSIONS]
        if column in table.columns and not set(headings) <= set(table.columns):
            cells = [row[table.columns.index(column)] for row in table.rows]
            values = np.array(numbers_in(cells, f"column {column!r} in {name}"))
            changes = np.diff(values, prepend=np.nan)
            added |= dict(zip(headings, (changes, values**2, changes**2), strict=True))
    added = {heading: each for heading, each in added.items() if heading not in table.columns}
    if not added:
        return table
    more = as_cells(np.column_stack(list(added.values()))).tolist()
    rows = [row + cells for row, cells in zip(table.rows, more, strict=True)]
    return replace(table, columns=(*table.columns, *added), rows=rows)


def _with_headings(table: Table) -> Table:
    """Motion files of SPM, FSL and AFNI begin with their first row of values."""
    if not all(looks_numeric(cell) or is_missing(cell) for cell in table.columns):
        return table
    numbered = tuple(str(number + 1) for number in range(len(table.columns)))
    return replace(table, columns=numbered, rows=[list(table.columns), *table.rows])


def _default(table: Table) -> list[int]:
    for motion, tissues in _FMRIPREP_DEFAULTS:
        if set(motion) <= set(table.columns):
            return [table.columns.index(each) for each in motion + tissues if each in table.columns]
    # pandas and R write the row numbers in a column without a heading.
    return [
        index
        for index, column in enumerate(table.columns)
        if column and any(looks_numeric(row[index]) for row in table.rows)
    ]


def _patterns(table: Table, given: Sequence[str]) -> list[str]:
    """Commas separate them, unless a column is named so."""
    words = (
        word for each in given for word in ([each] if each in table.columns else each.split(","))
    )
    return list(filter(None, map(str.strip, words)))


def _matching(table: Table, pattern: str) -> dict[str, list[str]]:
    exact = [at for at, column in enumerate(table.columns) if column == pattern]
    alike = [
        at
        for at, column in enumerate(table.columns)
        if column and fnmatchcase(column.lower(), pattern.lower())
    ]
    return _cells(table, exact or alike)


def _cells(table: Table, places: Sequence[int]) -> dict[str, list[str]]:
    """By heading. A heading that is repeated gets its column's number."""
    cells = {}
    for at in places:
        heading = table.columns[at]
        if table.columns.index(heading) != at:
            heading = f"{heading} ({at + 1})"
        cells[heading] = [row[at] for row in table.rows]
    return cells


def _is_occasional(table: Table, pattern: str) -> bool:
    headings = (
        f"{name}{mark}{at:02}" for name in _OCCASIONAL for mark in ("", "_") for at in range(100)
    )
    is_fmripreps = set(MOTION) <= set(table.columns)
    return is_fmripreps and any(fnmatchcase(each, pattern.lower()) for each in headings)
