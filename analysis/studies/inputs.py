"""Every file that a run's audit reads, named or found, and whether one has changed."""

import hashlib
import os
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from analysis.files.inheritance import inherited_files
from analysis.preprocessing.fmriprep import files_of_run
from analysis.regions.choices import atlases_of
from analysis.settings.audit import DECLARED, Settings
from analysis.sources.applicable import kind_of
from analysis.studies.values import Values, file_in, folder_in, values_in

# A larger file is read again only if its size or time differs from the recorded one.
LARGEST_ALWAYS_READ = 32_000_000
# Files of the same name that readers open as well: BART's and Analyze's pairs, BIDS sidecars.
_COMPANIONS = {"cfl": ["hdr"], "hdr": ["cfl", "img"], "img": ["hdr"], "nii": ["json"]}
INPUT = "input"


@dataclass(frozen=True)
class Fingerprint:
    """`role` is the setting that led to the file. `name` is relative, so a study can be moved.

    A record of version 1 has either the checksum, or the size and the time.
    """

    role: str
    name: str
    sha256: str | None = None
    size: int | None = None
    modified_ns: int | None = None

    def is_untouched(self, path: Path) -> bool:
        status = path.stat()
        return (self.size, self.modified_ns) == (status.st_size, status.st_mtime_ns)

    def fits(self, path: Path) -> bool:
        try:
            size = path.stat().st_size
            if size > LARGEST_ALWAYS_READ and self.is_untouched(path):
                return True
            return self.size in (None, size) and checksum(path) == self.sha256
        except OSError:
            return False


@dataclass(frozen=True)
class Atlas:
    """A set of regions. `name` is that in its outputs, if any. `content` tells it from others."""

    name: str | None
    file: str
    content: str


def atlases_in(settings: Values) -> list[Atlas]:
    """Of an audit that has succeeded, so that their files exist."""
    if "spheres" in settings:
        return [_atlas(None, settings["spheres"], None)]
    return [_atlas(each.label, each.atlas, each.names) for each in atlases_of(Settings(**settings))]


def content_of(marks: Iterable[object]) -> str:
    """One text for the checksums of an atlas's files."""
    return "+".join(map(str, marks))


def _atlas(label: str | None, image: Any, names: Any) -> Atlas:
    paths = [each for file in (image, names) if file for each in with_companions(Path(file))]
    held = [each for each in paths if each.is_file() and each.suffix != ".json"]
    return Atlas(label, Path(image).name, content_of(map(checksum, held)))


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprints(source: Path, settings: Values) -> list[Fingerprint]:
    found = []
    for role, name, path in files_read(source, settings):
        # If the audit needs a file that cannot be read, it says so itself.
        with suppress(OSError):
            status = path.stat()
            found.append(
                Fingerprint(role, name, checksum(path), status.st_size, status.st_mtime_ns)
            )
    return found


def files_read(source: Path, settings: Values) -> list[tuple[str, str, Path]]:
    """The role, name and path of each file that exists."""
    found = {}
    for role, base, path in _candidates(source, settings):
        if path.is_file() and os.access(path, os.R_OK):
            found[role, path] = Path(os.path.relpath(path, base)).as_posix()
    return [(role, name, path) for (role, path), name in found.items()]


def with_companions(path: Path) -> list[Path]:
    stem, _, ending = re.sub(r"\.gz$", "", str(path)).rpartition(".")
    return [path, *(Path(f"{stem}.{each}") for each in _COMPANIONS.get(ending.lower(), ()))]


def _candidates(source: Path, settings: Values) -> Iterator[tuple[str, Path, Path]]:
    """The role, the folder that the name is relative to, and the path."""
    own = with_companions(file_in(str(source)) or source)
    if kind_of(source) == "images":
        own += inherited_files(source, "bold", ".json")
    for path in own:
        yield INPUT, source.parent, path
    for role, value in values_in(settings):
        if file := file_in(value):
            yield from ((role, file.parent, path) for path in with_companions(file))
        elif DECLARED[role].runs_code:
            yield from ((role, path.parent, path) for path in _files_named_in(value))
        elif folder := folder_in(value):
            is_fmriprep = role == "fmriprep"
            paths = files_of_run(folder, source.name) if is_fmriprep else sorted(folder.iterdir())
            yield from ((role, folder, path) for path in paths)


def _files_named_in(command: str) -> list[Path]:
    """Such as a script, or a network's weights."""
    try:
        words = shlex.split(command)
    except ValueError:
        return []
    paths = (file_in(str(Path(word.rpartition("=")[2]).absolute())) for word in words)
    return [path for path in paths if path]
