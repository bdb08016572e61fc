"""The record of a finished run: what it was made from, and which files it made.

Whether a run is audited again, and with which others it is pooled, follows from its record.
"""

import json
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import ammust
from ammust import InputError
from analysis.output.json_files import write_json
from analysis.output.locking import LockedError, locked
from analysis.output.staging import recover
from analysis.settings.audit import DECLARED
from analysis.studies.inputs import (
    INPUT,
    Atlas,
    Fingerprint,
    atlases_in,
    checksum,
    content_of,
    files_read,
    with_companions,
)
from analysis.studies.values import Values, without_folders

RECORD_FORMAT_VERSION = 2
RECORD = "record.json"
RUN_LOCK = ".ammust-run-lock"
_FAILED = ".ammust-run-failed"
SUMMARY = "_summary.json"
ARRAYS = "_connectome.npz"
TABLE = "_connectivity.tsv"
REGIONS = "_regions.tsv"
ACTIVATION = "_activation.tsv"
_SUMMED_UP = (SUMMARY, ARRAYS, TABLE, REGIONS, ACTIVATION)


@dataclass(frozen=True)
class Record:
    """`settings` are those that differ from their defaults, with files by their names.

    `acquisition` is by the stem of each echo's files. Version 1 lacks it, and the files that the
    audit found by itself.
    """

    format_version: int
    ammust_version: str
    settings: Values
    inputs: list[Fingerprint]
    atlases: list[Atlas]
    acquisition: dict[str, dict[str, Any]]
    outputs: dict[str, Any]
    written_ns: int

    @property
    def stems(self) -> list[str]:
        return [name.removesuffix(SUMMARY) for name in self.outputs if name.endswith(SUMMARY)]

    def as_recorded(self, settings: Values) -> Values:
        # Version 1 does not know the files in a folder, so there the folder's path counts.
        return without_folders(settings, keep_folders=self.format_version == 1)

    def has_settings(self, settings: Values) -> bool:
        return self.settings == self.as_recorded(settings)

    def is_current(self, source: Path, settings: Values) -> bool:
        """Whether an audit would give the same results."""
        if self.ammust_version != ammust.__version__ or not self.has_settings(settings):
            return False
        unmatched = list(self.inputs)
        for role, name, path in files_read(source, settings):
            known = next(
                (each for each in unmatched if (each.role, each.name) == (role, name)), None
            )
            if known is not None:
                unmatched.remove(known)
                if not known.fits(path):
                    return False
            elif self.format_version > 1 or path.stat().st_mtime_ns > self.written_ns:
                return False
        return not unmatched

    def has_changed_inputs(self, source: Path, settings: Values) -> bool:
        """Of those that are at hand. A file with the recorded size and time is not read."""
        known = {(each.role, each.name): each for each in self.inputs}
        return any(
            not (known[role, name].is_untouched(path) or known[role, name].fits(path))
            for role, name, path in files_read(source, settings)
            if (role, name) in known
        )


def write_record(
    folder: Path,
    prefix: str,
    settings: Values,
    inputs: list[Fingerprint],
    acquisition: Mapping[str, Mapping[str, Any]],
) -> None:
    defaults = {name: each.default for name, each in DECLARED.items()}
    content = {
        "format_version": RECORD_FORMAT_VERSION,
        "ammust_version": ammust.__version__,
        "settings": defaults | without_folders(settings),
        "acquisition": acquisition,
        "inputs": [asdict(each) for each in inputs],
        "atlases": [asdict(each) for each in atlases_in(settings)],
        "outputs": {path.name: output_mark(path) for path in sorted(folder.iterdir())},
    }
    write_json(folder / f"{prefix}{RECORD}", content)


def read_record(folder: Path, prefix: str = "") -> Record | None:
    """None where there is none, or it is damaged."""
    clear_leftovers(folder, prefix)
    path = folder / f"{prefix}{RECORD}"
    try:
        stored = json.loads(path.read_text("utf-8"))
        if (version := stored["format_version"]) <= RECORD_FORMAT_VERSION:
            return _record_of(_migrated(stored) if version == 1 else stored, path)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None
    raise InputError(f"A newer AMMUST wrote {path}. Upgrade, or write elsewhere.")


def finished_record(folder: Path, prefix: str = "") -> Record | None:
    """The record, if all of its outputs are still as they were written."""
    record = read_record(folder, prefix)
    if record is None or not record.stems:
        return None
    return record if are_intact(folder, record.outputs) else None


def record_to_sum_up(folder: Path, prefix: str = "") -> Record | None:
    """The record, if what the group level reads is intact. Users may delete the large files."""
    record = read_record(folder, prefix)
    if record is None or not record.stems:
        return None
    needed = {name: mark for name, mark in record.outputs.items() if name.endswith(_SUMMED_UP)}
    if any(name.endswith(ARRAYS) for name in needed):
        needed = {name: mark for name, mark in needed.items() if not name.endswith(TABLE)}
    return record if are_intact(folder, needed) else None


def note_outcome(folder: Path, prefix: str, has_failed: bool) -> None:
    """Marks earlier results that a later audit of the run failed to replace."""
    mark = folder / f"{_FAILED}{prefix}"
    with suppress(OSError):
        if has_failed and (folder / f"{prefix}{RECORD}").exists():
            mark.touch()
        else:
            mark.unlink()


def has_failed_since(folder: Path, prefix: str) -> bool:
    return (folder / f"{_FAILED}{prefix}").exists()


def clear_leftovers(folder: Path, prefix: str = "") -> None:
    """Those of a run's process that was killed."""
    recover(folder)
    if (folder / f"{RUN_LOCK}{prefix}").exists():
        with suppress(LockedError, OSError), locked(folder / f"{RUN_LOCK}{prefix}", wait=False):
            pass


def output_mark(path: Path) -> object:
    """The content of what the group level reads, and the size of the rest."""
    if path.name.endswith((SUMMARY, ACTIVATION)):
        return checksum(path)
    if path.suffix == ".npz":
        # The archive lists a checksum of each array, so the arrays need not be read.
        with zipfile.ZipFile(path) as archive:
            return [each.CRC for each in archive.infolist()]
    return path.stat().st_size


def are_intact(folder: Path, marks: Mapping[str, object]) -> bool:
    def is_intact(path: Path, mark: object) -> bool:
        if isinstance(mark, str):
            return checksum(path) == mark
        return (path.stat().st_size if isinstance(mark, int) else output_mark(path)) == mark

    try:
        return all(is_intact(folder / name, mark) for name, mark in marks.items())
    except (OSError, zipfile.BadZipFile):
        return False


def _record_of(stored: Mapping[str, Any], path: Path) -> Record:
    settings = {
        name: value
        for name, value in stored["settings"].items()
        if name in DECLARED and not DECLARED[name].is_default(value)
    }
    return Record(
        stored["format_version"],
        stored["ammust_version"],
        settings,
        [Fingerprint(**each) for each in stored["inputs"]],
        [Atlas(**each) for each in stored["atlases"]],
        dict(stored["acquisition"]),
        dict(stored["outputs"].items()),
        path.stat().st_mtime_ns,
    )


def _migrated(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Version 1 lists each value of a setting apart, and a file as ["/NAME", its mark, ...]."""
    origin = stored["origin"]
    settings: Values = {}
    inputs = _migrated_files(INPUT, origin["input"])
    for key, value in origin["settings"]:
        name = "method_settings" if key == "settings" else key
        if isinstance(value, list):
            inputs += _migrated_files(name, value)
            value = re.sub(r"^(\w+=)?[/\\]", r"\1", value[0])
        if DECLARED[name].is_repeatable:
            settings.setdefault(name, []).append(value)
        else:
            settings[name] = value
    files = [
        each
        for each in inputs
        if each["role"] in ("atlas", "atlas_names", "spheres")
        and not each["name"].endswith(".json")
    ]
    content = content_of(each.get("sha256") or each["size"] for each in files)
    atlases = [{"name": None, "file": files[0]["name"], "content": content}] if files else []
    return {
        **stored,
        "ammust_version": origin["ammust_version"],
        "settings": settings,
        "inputs": inputs,
        "atlases": atlases,
        "acquisition": {},
    }


def _migrated_files(role: str, described: list[Any]) -> list[dict[str, Any]]:
    text, *marks = described
    name = re.sub(r"^(\w+=)?[/\\]|:[\w.]+$", "", text)
    paths = with_companions(Path(name))
    if len(paths) != len(marks):
        # BART's pair of files, given without an ending.
        paths = with_companions(Path(f"{name}.cfl"))
    files = []
    for path, mark in zip(paths, marks, strict=True):
        if isinstance(mark, str):
            files.append({"role": role, "name": path.name, "sha256": mark})
        elif mark is not None:
            files.append({"role": role, "name": path.name, "size": mark[0], "modified_ns": mark[1]})
    return files
