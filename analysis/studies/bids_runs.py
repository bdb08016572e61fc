"""The chosen runs of a BIDS dataset, each with the settings that suit it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ammust import InputError
from analysis.files.bids import entities_of
from analysis.files.tables import listed, read_table, read_text
from analysis.output.names import stem_of
from analysis.sources.applicable import kind_of
from analysis.studies.bids_events import with_events
from analysis.studies.listing import Listing, Run, unsuited_warnings
from analysis.studies.values import Values, absolute, suited
from recon.readers.registry import raw_endings

# PyBIDS's names for entities, where they are not those in a file's name.
_ENTITIES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
_OF_EVERY_RUN = ("datatype", "suffix", "extension")
# How PyBIDS's queries are written in a filter file.
_ABSENT = (None, "<Query.NONE: 1>")
_PRESENT = ("*", "<Query.ANY: 2>", "<Query.REQUIRED: 2>")
_EITHER = "<Query.OPTIONAL: 3>"


@dataclass(frozen=True)
class Selection:
    """`labels` are those of subjects."""

    root: Path
    labels: Sequence[str] = ()
    filter_file: Path | None = None
    sessions: Sequence[str] = ()

    def images(self) -> list[Path]:
        if not (self.root / "dataset_description.json").is_file():
            raise InputError(
                f"{self.root} has no dataset_description.json. Give a BIDS dataset's top folder."
            )
        subjects = [each.removeprefix("sub-") for each in self.labels]
        if missing := [each for each in subjects if not (self.root / f"sub-{each}").is_dir()]:
            raise InputError(
                f"{self.root} has no subject {listed(missing)}. Check `participant_label`."
            )
        sessions = [each.removeprefix("ses-") for each in self.sessions]
        known = {each.name.removeprefix("ses-") for each in self.root.glob("sub-*/ses-*")}
        if missing := [each for each in sessions if each not in known]:
            raise InputError(
                f"{self.root} has no session {listed(missing)}. Check `session_label`."
            )
        labels = {key: each for key, each in (("sub", subjects), ("ses", sessions)) if each}
        query = self._query()
        paths = [
            *self.root.glob("sub-*/func/sub-*_bold.nii*"),
            *self.root.glob("sub-*/ses-*/func/sub-*_bold.nii*"),
        ]
        found = [
            each
            for each in sorted(paths)
            if kind_of(each) == "images"
            and _matches(each.name, query)
            and _matches(each.name, labels)
        ]
        if not found:
            raise InputError(
                f"No BOLD run of {self.root} is selected. Check the dataset, the labels and "
                "`bids_filter_file`."
            )
        return found

    def listing(self, values: Values) -> Listing:
        participants = self._participants()
        runs = []
        by_image, warnings = with_events(self.images(), values)
        for image, own in by_image.items():
            folder = image.parent.relative_to(self.root).as_posix()
            stem = stem_of(image.name)
            subject = folder.split("/")[0]
            source = self._raw_file(folder, stem) or image
            settings = suited(own, source)
            facts = participants.get(subject, {})
            runs.append(Run(stem, absolute(source), subject, settings, folder, f"{stem}_", facts))
        return Listing(runs, warnings=[*unsuited_warnings(values, runs), *warnings])

    def _raw_file(self, folder: str, stem: str) -> Path | None:
        places = (
            base / folder / f"{stem}{ending}"
            for base in (self.root / "sourcedata", self.root)
            for ending in raw_endings()
        )
        return next(filter(Path.is_file, places), None)

    def _query(self) -> dict[str, Any]:
        if self.filter_file is None:
            return {}
        try:
            queries = json.loads(read_text(self.filter_file)[0])
        except json.JSONDecodeError:
            queries = None
        if not (isinstance(queries, dict) and all(isinstance(q, dict) for q in queries.values())):
            raise InputError(
                f'{self.filter_file} must be JSON such as {{"bold": {{"task": "rest"}}}}. Mend it.'
            )
        return {
            _ENTITIES.get(key, key): each
            for key, each in queries.get("bold", {}).items()
            if key not in _OF_EVERY_RUN
        }

    def _participants(self) -> dict[str, dict[str, str]]:
        """Where a subject's rows disagree, as with a row for each session, the cell is empty."""
        if not (path := self.root / "participants.tsv").is_file():
            return {}
        table = read_table(path)
        at = table.find("participant_id") or 0
        participants: dict[str, dict[str, str]] = {}
        for row in table.rows:
            facts = participants.setdefault(f"sub-{row[at].removeprefix('sub-')}", {})
            for column, cell in zip(table.columns, row, strict=True):
                if facts.setdefault(column, cell) != cell:
                    facts[column] = ""
        return participants


def _matches(name: str, query: Mapping[str, Any]) -> bool:
    """As in PyBIDS: null wants the entity absent, "*" present, and a list any of its values."""
    found = entities_of(name)

    def fits(key: str, value: Any) -> bool:
        if isinstance(value, list):
            return any(fits(key, each) for each in value)
        if value == _EITHER:
            return True
        if value in _ABSENT:
            return key not in found
        if value in _PRESENT:
            return key in found
        return found.get(key) == entities_of(f"{key}-{value}").get(key)

    is_magnitude = found.get("part", "mag") == "mag"
    return is_magnitude and all(fits(key, value) for key, value in query.items())
