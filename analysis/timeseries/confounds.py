"""Nuisance time courses from a table, such as fMRIPrep's or a file of motion parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.files.tables import (
    Table,
    is_missing,
    listed,
    looks_numeric,
    numbers_in,
    read_table,
    without_totals,
)

# Motion, then tissue means, as fMRIPrep names them now and as it did before version 1.2.
_FMRIPREP_DEFAULTS = (
    (("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"), ("white_matter", "csf")),
    (("X", "Y", "Z", "RotX", "RotY", "RotZ"), ("WhiteMatter", "CSF")),
)


@dataclass(frozen=True, eq=False)
class Confounds:
    """`values` is (frame, confound), and has no gaps."""

    names: tuple[str, ...]
    values: Array
    assumptions: tuple[str, ...] = ()


def read_confounds(
    path: Path | str | Table, columns: Sequence[str], frames: int, empty_frames: Sequence[int] = ()
) -> Confounds:
    """`columns` are names or patterns such as `trans_*`; without a heading, numbers from 1.

    With none, an fMRIPrep table gives its six motion parameters, white matter and CSF, and any
    other table every column of numbers. Each frame has a row, even one that is dropped.
    """
    name = "the table of motion" if isinstance(path, Table) else Path(path).name
    table = (
        path
        if isinstance(path, Table)
        else without_totals(_with_headings(read_table(path, spaces=True)), name)
    )
    assumptions = list(table.assumptions)
    if len(table.rows) == frames - len(empty_frames):
        # The table was made after the frames without signal were removed.
        nearest = np.cumsum(~np.isin(np.arange(frames), empty_frames)).clip(1) - 1
        table = Table(table.columns, [table.rows[at] for at in nearest])
    if len(table.rows) != frames:
        raise InputError(
            f"{name} has {len(table.rows)} rows of values, but the run has {frames} frames. Give "
            "the table of this run, with one row for each frame, including any that are dropped."
        )
    patterns = [columns] if isinstance(columns, str) else columns
    chosen = _matching(table, patterns, name) if patterns else _default(table)
    if not patterns:
        given = listed([table.columns[index] for index in chosen])
        assumptions.append(f"No confound columns were chosen, so {name} gives these: {given}.")
        others = [each for at, each in enumerate(table.columns) if each and at not in chosen]
        assumptions += [f"Its other columns are not used: {listed(others)}."] * bool(others)
    names, courses, filled, empty = [], [], [], []
    for index in chosen:
        column = table.columns[index]
        cells = [row[index] for row in table.rows]
        values = np.array(numbers_in(cells, f"column {column!r} in {name}"))
        known = np.flatnonzero(~np.isnan(values))
        if not known.size:
            empty.append(column)
            continue
        if known.size < frames:
            filled.append(f"{column} ({frames - known.size})")
        names.append(column)
        courses.append(np.interp(np.arange(frames), known, values[known]))
    if not names:
        raise InputError(f"The chosen columns of {name} hold no numbers. Choose others.")
    if filled:
        assumptions.append(
            "Missing confound values are interpolated between their neighbours in time, and take "
            f"the nearest value at either end of the run: {listed(filled)}."
        )
    if empty:
        assumptions.append(f"Confounds without any value are left out: {listed(empty)}.")
    return Confounds(tuple(names), np.column_stack(courses), tuple(assumptions))


def _with_headings(table: Table) -> Table:
    """Motion files of SPM, FSL and AFNI begin with their first row of values."""
    if not all(looks_numeric(cell) or is_missing(cell) for cell in table.columns):
        return table
    numbered = tuple(str(number + 1) for number in range(len(table.columns)))
    return Table(numbered, [list(table.columns), *table.rows], table.assumptions)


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


def _matching(table: Table, patterns: Sequence[str], name: str) -> list[int]:
    chosen: list[int] = []
    words = (w for each in patterns for w in ([each] if each in table.columns else each.split(",")))
    for pattern in filter(None, map(str.strip, words)):
        found = [index for index, column in enumerate(table.columns) if column == pattern] or [
            index
            for index, column in enumerate(table.columns)
            if column and fnmatchcase(column.lower(), pattern.lower())
        ]
        if not found:
            offered = get_close_matches(pattern, table.columns, 5) or table.columns
            raise InputError(
                f"No column of {name} matches {pattern!r}. It has, for example, {listed(offered)}."
            )
        chosen += found
    return list(dict.fromkeys(chosen))
