"""The runs of a study, from a folder or from a table."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from ammust import InputError
from analysis.files.tables import MISSING, listed, read_table, without_totals
from analysis.output.names import stem_of
from analysis.settings.audit import BY_FLAG, declared_as
from analysis.studies.discovery import find_runs
from analysis.studies.values import (
    Values,
    absolute,
    file_in,
    parsed,
    settings_from,
    values_in,
)
from recon.readers.registry import raw_endings

_INPUT_HEADINGS = ("input", "file", "path")
_SUBJECT_HEADINGS = ("subject", "participant_id")


@dataclass(frozen=True)
class Run:
    """`name` is the run's folder within the study's, and unique."""

    name: str
    source: Path
    subject: str
    settings: Values
    # Where runs share a folder: that folder, and what begins the name of this run's record.
    shared_folder: str | None = None
    prefix: str = ""
    # The table's other columns.
    facts: dict[str, str] = field(default_factory=dict)

    @property
    def folder(self) -> str:
        return self.shared_folder or self.name


@dataclass(frozen=True)
class Listing:
    runs: list[Run]
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def list_runs(source: Path, common: Values) -> Listing:
    if not source.exists():
        raise InputError(f"{source} does not exist. Give a folder of raw runs, or a table of them.")
    if source.is_file() and source.suffix.lower() in raw_endings():
        raise InputError(f"{source} is one run. Give its folder, or use `ammust audit`.")
    return (_from_folder if source.is_dir() else _from_table)(absolute(source), common)


def _from_folder(folder: Path, common: Values) -> Listing:
    auxiliary = [path for _, value in values_in(common) if (path := file_in(value))]
    paths, left_out = find_runs(folder, auxiliary)
    reasons = {path.relative_to(folder).as_posix(): why for path, why in left_out.items()}
    if not paths:
        passed = [f"{name}, as {why}" for name, why in reasons.items()]
        raise InputError(
            f"{folder} holds no raw run ({', '.join(raw_endings())}). "
            + (f"Left out: {listed(passed, 3)}. " if passed else "")
            + "Give another folder, or a table with the files in a column 'input'."
        )
    named = zip(_names(paths, folder), paths, strict=True)
    return Listing([Run(name, path, _subject(name), common) for name, path in named], reasons)


def _from_table(path: Path, common: Values) -> Listing:
    table, base = without_totals(read_table(path), path.name), path.parent
    own = [table.find(*each) for each in (_INPUT_HEADINGS, ["name"], _SUBJECT_HEADINGS)]
    if own[0] is None or not table.rows:
        raise InputError(
            f"{path.name} lists no runs. It needs a column 'input' with a file in each row; its "
            f"columns are {listed(table.columns)}."
        )
    options = {index: declared_as(each) for index, each in enumerate(table.columns)}
    unknown = [table.columns[at] for at, option in options.items() if not option and at not in own]
    for heading in unknown:
        if close := difflib.get_close_matches(heading.lower(), BY_FLAG, 1, 0.8):
            raise InputError(
                f"The column {heading!r} of {path.name} is no option. Call it {close[0]!r}, or "
                "something less like that."
            )
    # Unlike in a table of numbers, "none" is a value here.
    rows = [["" if cell.lower() == MISSING else cell for cell in row] for row in table.rows]
    files, names, subjects = ([row[at] if at is not None else "" for row in rows] for at in own)
    sources = [absolute(base / Path(each).expanduser()) for each in files]
    runs = []
    for number, (row, usual) in enumerate(zip(rows, _names(sources, base), strict=True)):
        try:
            if not files[number]:
                raise InputError("it names no input. Fill it in, or remove the row.")
            cells = [(option, row[at]) for at, option in options.items() if option and row[at]]
            values = {option.name: parsed(option, text) for option, text in cells}
            name = _checked_name(names[number]) if names[number] else usual
        except InputError as error:
            raise InputError(f"Row {number + 2} of {path.name}: {error}") from error
        subject = subjects[number] or _subject(usual)
        runs.append(
            Run(
                name,
                sources[number],
                subject,
                settings_from(values, base, common),
                facts=dict(zip(table.columns, row, strict=True)),
            )
        )
    if repeated := _repeated([run.name for run in runs]):
        raise InputError(
            f"Several rows of {path.name} would write to {min(repeated)!r}. Give each its own text "
            "in a column 'name'."
        )
    ignored = [f"These columns of {path.name} are no options, and were ignored: {listed(unknown)}."]
    return Listing(runs, warnings=[*table.assumptions, *ignored * bool(unknown)])


def _names(paths: Sequence[Path], base: Path) -> list[str]:
    """Each path below what it shares with `base`, without its ending unless that tells it apart."""
    below = []
    for path in paths:
        shared = next(each for each in (base, *base.parents) if each in path.parents)
        below.append(PurePosixPath(path.relative_to(shared).as_posix()))
    stems = [str(each.with_name(stem_of(each.name))) for each in below]
    repeated = _repeated(stems)
    return [
        f"{stem}_{each.suffix[1:]}" if stem.casefold() in repeated else stem
        for stem, each in zip(stems, below, strict=True)
    ]


def _repeated(names: Sequence[str]) -> set[str]:
    # Some file systems do not tell capitals from small letters.
    return {name for name, count in Counter(map(str.casefold, names)).items() if count > 1}


def _checked_name(name: str) -> str:
    if any(not part or part.startswith(".") for part in re.split(r"[/\\]", name)):
        raise InputError(f"the name {name[:40]!r} is no folder within the output. Choose another.")
    return name


def _subject(name: str) -> str:
    """The BIDS subject, or else the run itself."""
    found = re.search(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+", name)
    return found[0] if found else name
