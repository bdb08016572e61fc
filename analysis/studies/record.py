"""The record of a finished run: what it was made from, and which files it made."""

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import ammust
from ammust import InputError
from analysis.output.locking import LockedError, locked
from analysis.output.staging import recover, version_of
from analysis.studies.values import Values, file_in, values_in

RECORD_FORMAT_VERSION = 1
RECORD, RUN_LOCK = "record.json", ".ammust-run-lock"
_LARGEST_HASHED = 32_000_000
# Files of the same name that readers open as well: BART's and Analyze's pairs, BIDS sidecars.
_COMPANIONS = {"cfl": ["hdr"], "hdr": ["cfl", "img"], "img": ["hdr"], "nii": ["json"]}
_SUMMARY = "_summary.json"
_READ_BY_THE_STUDY = (_SUMMARY, "_connectivity.tsv")


def fingerprint(path: Path) -> object:
    """The content of a small file. For a large one, its size and time stand in."""
    try:
        if path.stat().st_size > _LARGEST_HASHED or not path.is_file():
            return version_of(path)
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def origin_of(source: Path, settings: Values, of: Callable[[Path], object]) -> dict[str, Any]:
    """All that decides a run's results, with files by their fingerprints `of`. It names no
    folder, so a study can be moved."""

    def described(value: Any) -> Any:
        if (path := file_in(value)) is None:
            return value
        stem, _, ending = re.sub(r"\.gz$", "", str(path)).rpartition(".")
        companions = [Path(f"{stem}.{each}") for each in _COMPANIONS.get(ending.lower(), ())]
        return [value.replace(str(path.parent), "", 1), *map(of, [path, *companions])]

    # Version 1 of the record has this name for the method's settings.
    settings = {key.removeprefix("method_"): value for key, value in settings.items()}
    return {
        "ammust_version": ammust.__version__,
        "input": described(str(source)),
        "settings": [[name, described(value)] for name, value in values_in(settings)],
    }


def write_record(folder: Path, origin: dict[str, Any], prefix: str = "") -> None:
    outputs = {path.name: _output_mark(path) for path in sorted(folder.iterdir())}
    record = {"format_version": RECORD_FORMAT_VERSION, "origin": origin, "outputs": outputs}
    (folder / f"{prefix}{RECORD}").write_text(json.dumps(record, indent=2) + "\n")


def clear_leftovers(folder: Path, prefix: str = "") -> None:
    """Those of a run's process that was killed."""
    recover(folder)
    if (folder / f"{RUN_LOCK}{prefix}").exists():
        with suppress(LockedError, OSError), locked(folder / f"{RUN_LOCK}{prefix}", wait=False):
            pass


def read_record(folder: Path, prefix: str = "") -> dict[str, Any] | None:
    """None where there is none, or it is damaged."""
    clear_leftovers(folder, prefix)
    try:
        record = json.loads((folder / f"{prefix}{RECORD}").read_text())
        is_newer = record["format_version"] > RECORD_FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if is_newer:
        raise InputError(
            f"A newer AMMUST wrote {folder / (prefix + RECORD)}. Upgrade, or write elsewhere."
        )
    return record if "origin" in record and isinstance(record.get("outputs"), dict) else None


def finished_stems(folder: Path, origin: dict[str, Any] | None, prefix: str = "") -> list[str]:
    """The stem of each echo's files, or nothing if the run must be audited (again).

    With no `origin`, any finished audit will do.
    """
    record = read_record(folder, prefix)
    if record is None or origin not in (None, record["origin"]):
        return []
    outputs = record["outputs"]
    if any(_output_mark(folder / name) != mark for name, mark in outputs.items()):
        return []
    return [name.removesuffix(_SUMMARY) for name in outputs if name.endswith(_SUMMARY)]


def _output_mark(path: Path) -> object:
    if not path.is_file():
        return None
    is_hashed = path.name.endswith(_READ_BY_THE_STUDY) and path.stat().st_size <= _LARGEST_HASHED
    return fingerprint(path) if is_hashed else path.stat().st_size
