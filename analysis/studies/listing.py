"""The runs of a study, from a folder or from a table."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from ammust import InputError
from analysis.audits.headline import counted
from analysis.files.tables import MISSING, is_number, listed, numbers_in, read_table, without_totals
from analysis.output.names import stem_of
from analysis.settings.audit import BY_FLAG, declared_as
from analysis.settings.declaring import Declared
from analysis.sources.applicable import kind_of
from analysis.studies.discovery import find_runs
from analysis.studies.values import (
    Values,
    absolute,
    file_in,
    parsed,
    settings_from,
    suited,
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
    # From the table. Otherwise the file's name gives it.
    task: str | None = None

    @property
    def folder(self) -> str:
        return self.shared_folder or self.name

    @property
    def title(self) -> str:
        names_subject = self.subject == self.name or _subject(self.name) == self.subject
        return self.name if names_subject else f"subject {self.subject}, {self.name}"


@dataclass(frozen=True)
class Listing:
    runs: list[Run]
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def list_runs(source: Path, common: Values, group_by: str | None = None) -> Listing:
    if not source.exists():
        raise InputError(f"{source} does not exist. Give a folder of raw runs, or a table of them.")
    if source.is_file() and source.suffix.lower() in raw_endings():
        raise InputError(f"{source} is one run. Give its folder, or use `ammust audit`.")
    if source.is_dir():
        return _from_folder(absolute(source), common)
    return _from_table(absolute(source), common, group_by)


def _from_folder(folder: Path, common: Values) -> Listing:
    auxiliary = [path for _, value in values_in(common) if (path := file_in(value))]
    paths, left_out = find_runs(folder, auxiliary)
    reasons = {path.relative_to(folder).as_posix(): why for path, why in left_out.items()}
    if not paths:
        passed = [f"{name}, as {why}" for name, why in reasons.items()]
        left_out_note = f"Left out: {listed(passed, 3)}. " if passed else ""
        raise InputError(
            f"{folder} holds no raw run ({', '.join(raw_endings())}). {left_out_note}"
            "Give another folder, or a table with the files in a column 'input'."
        )
    named = zip(_names(paths, folder), paths, strict=True)
    return Listing([Run(name, path, _subject(name), common) for name, path in named], reasons)


def _from_table(path: Path, common: Values, group_by: str | None) -> Listing:
    table = without_totals(read_table(path), path.name)
    own = [table.find(*each) for each in (_INPUT_HEADINGS, ["name"], _SUBJECT_HEADINGS, ["task"])]
    if own[0] is None or not table.rows:
        raise InputError(
            f"{path.name} lists no runs. It needs a column 'input' with a file in each row; its "
            f"columns are {listed(table.columns)}."
        )
    options = _options_in(table.columns, path.name)
    used = {*own, *options, table.find((group_by or "").lower())}
    ignored = [heading for at, heading in enumerate(table.columns) if at not in used]
    for heading in ignored:
        if close := difflib.get_close_matches(heading.lower(), BY_FLAG, 1, 0.8):
            raise InputError(
                f"The column {heading!r} of {path.name} is no option. Call it {close[0]!r}, or "
                "something less like that."
            )
    # Unlike in a table of numbers, "none" is a value here.
    rows = [["" if cell.lower() == MISSING else cell for cell in row] for row in table.rows]
    files, names, subjects, tasks = (
        [row[at] if at is not None else "" for row in rows] for at in own
    )
    sources = [absolute(path.parent / Path(each).expanduser()) for each in files]
    has_both_kinds = len(set(map(kind_of, sources))) > 1
    runs = []
    for number, (row, usual) in enumerate(zip(rows, _names(sources, path.parent), strict=True)):
        try:
            if not files[number]:
                raise InputError("it names no input. Fill it in, or remove the row.")
            cells = [(option, row[at]) for at, option in options.items() if row[at]]
            values = {option.name: parsed(option, text) for option, text in cells}
            name = _checked_name(names[number]) if names[number] else usual
        except InputError as error:
            raise InputError(f"Row {number + 2} of {path.name}: {error}") from error
        shared = suited(common, sources[number]) if has_both_kinds else common
        runs.append(
            Run(
                name,
                sources[number],
                subjects[number] or _subject(usual),
                settings_from(values, path.parent, shared),
                facts=dict(zip(table.columns, row, strict=True)),
                task=tasks[number] or None,
            )
        )
    if repeated := _repeated([run.name for run in runs]):
        raise InputError(
            f"Several rows of {path.name} would write to {min(repeated)!r}. Give each its own text "
            "in a column 'name'."
        )
    warnings = list(table.assumptions)
    if ignored:
        warnings.append(
            f"These columns of {path.name} are no options, and were ignored: {listed(ignored)}."
        )
    if has_both_kinds:
        warnings += unsuited_warnings(common, runs)
    warnings += lookalike_warnings([run.subject for run in runs], "subjects")
    warnings += lookalike_warnings(tasks, "tasks")
    return Listing(runs, warnings=warnings)


def _options_in(headings: Sequence[str], file_name: str) -> dict[int, Declared]:
    """By the position of their column."""
    options: dict[int, Declared] = {}
    for at, heading in enumerate(headings):
        if (option := declared_as(heading)) is None:
            continue
        if option.runs_code:
            raise InputError(
                f"The column {heading!r} of {file_name} would run a program, which no table may "
                f"do. Remove the column, and give `{option.name}` on the command line or in Python."
            )
        if option in options.values():
            raise InputError(f"{file_name} has two columns for `{option.name}`. Remove one.")
        options[at] = option
    return options


def unsuited_warnings(common: Values, runs: Sequence[Run]) -> list[str]:
    """Which of the command's settings some runs go without."""
    warnings = []
    for kind, noun in ("images", "NIfTI run"), ("raw", "raw run"):
        if own := [run for run in runs if kind_of(run.source) == kind]:
            kept = suited(common, own[0].source)
            if names := [f"`{name}`" for name in common if name not in kept]:
                needed = "raw data" if kind == "images" else "a NIfTI series"
                warnings.append(
                    f"Left out for {counted(len(own), noun)}, for want of {needed}: "
                    f"{listed(names)}."
                )
    return warnings


def lookalike_warnings(values: Iterable[str], plural: str) -> list[str]:
    """Of values that differ only in capitals, spaces, punctuation or the form of a number."""
    spellings: dict[object, list[str]] = {}
    for value in dict.fromkeys(filter(None, values)):
        key: object = re.sub(r"[\s._-]", "", unicodedata.normalize("NFKC", value).casefold())
        if is_number(value):
            key = numbers_in([value], plural)[0]
        spellings.setdefault(key, []).append(value)
    return [
        f"{' and '.join(map(repr, alike))} are taken as different {plural}. If they are one, "
        "spell them alike."
        for alike in spellings.values()
        if len(alike) > 1
    ]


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
