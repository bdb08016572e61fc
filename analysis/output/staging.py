"""Outputs that appear whole or not at all.

A command writes into a hidden stage, whose lock it holds while it lives. Then, under the folder's
lock, it lists its files in a journal, sets the earlier results aside and moves its own into place.
Until the last step of that, it or the next command can undo every move.
"""

import json
import re
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ammust import InputError
from analysis.output.locking import LockedError, locked
from recon.files.writing import check_folder, check_replaceable, writing_to

JOURNAL_FORMAT_VERSION = 1
_STAGE, _LOCK = ".ammust-partial-", ".ammust-lock"
_NEW, _EARLIER, _JOURNAL = "unfinished", "earlier", "journal.json"
# Where there are no locks, only time tells that a command is dead.
_LONGEST_MOVE_S, _LONGEST_SILENCE_S = 5, 86_400


def earlier_results(folder: Path, owned: str, overwrite: bool) -> list[Path]:
    """The files whose names match `owned`. Without `overwrite`, there must be none."""
    check_folder(folder)
    recover(folder)
    return _matching(folder, owned, overwrite)


def recover(folder: Path) -> None:
    """Undo and clear what killed commands left, and wait for one that is moving its files."""
    if any(folder.glob(f"{_STAGE}*")) or any(folder.glob(_LOCK)):
        # A folder that we may only read stays as it is.
        with suppress(OSError), locked(folder / _LOCK):
            _clear_abandoned(folder)


def version_of(path: Path) -> list[int] | None:
    """What changes when a file is replaced, but not when it is moved."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return [status.st_size, status.st_mtime_ns]


@contextmanager
def staged(
    folder: Path, owned: str, overwrite: bool, based_on: Mapping[Path, object] | None = None
) -> Iterator[Path]:
    """A hidden folder to write into. On success its files replace the earlier results.

    Files that add to other results name those in `based_on`, with their `version_of` when read.
    """
    earlier_results(folder, owned, overwrite)
    with writing_to(folder), _stage_in(folder) as stage:
        yield stage / _NEW
        with locked(folder / _LOCK):
            _clear_abandoned(folder, but=stage)
            for path, version in (based_on or {}).items():
                if version_of(path) != version:
                    raise InputError(f"Another command replaced {path} meanwhile. Try again.")
            _move_into_place(stage, owned, overwrite)


def _matching(folder: Path, owned: str, overwrite: bool) -> list[Path]:
    found = sorted(path for path in folder.glob("*") if re.fullmatch(owned, path.name))
    check_replaceable(found, overwrite)
    return found


@contextmanager
def _stage_in(folder: Path) -> Iterator[Path]:
    stage = folder / f"{_STAGE}{uuid.uuid4().hex[:12]}"
    try:
        with ExitStack() as alive:
            folder.mkdir(parents=True, exist_ok=True)
            with locked(folder / _LOCK):
                (stage / _NEW).mkdir(parents=True)
                alive.enter_context(locked(stage / _LOCK))
            yield stage
    finally:
        _remove(stage)


def _move_into_place(stage: Path, owned: str, overwrite: bool) -> None:
    """Old and new results never stand side by side, and the last file written is the first to
    leave and the last to arrive: where a summary stands, the rest is there too."""
    folder, written = stage.parent, _oldest_first(list((stage / _NEW).iterdir()))
    names = [owned, *(re.escape(path.name) for path in written)]
    earlier = _oldest_first(_matching(folder, "|".join(names), overwrite))
    files = {path.name: version_of(path) for path in written}
    journal = {"format_version": JOURNAL_FORMAT_VERSION, "files": files}
    (stage / _JOURNAL).write_text(json.dumps(journal))
    try:
        (stage / _EARLIER).mkdir()
        for path in reversed(earlier):
            path.replace(stage / _EARLIER / path.name)
        for path in written:
            path.replace(folder / path.name)
        (stage / _EARLIER).replace(stage / "replaced")
    finally:
        _undo(stage)


def _oldest_first(paths: list[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: (path.lstat().st_mtime_ns, path.name))


def _undo(stage: Path) -> None:
    """Restore the results from before an unfinished move. It may be interrupted and repeated."""
    folder, aside = stage.parent, stage / _EARLIER
    if not aside.is_dir():
        return
    if (stage / _JOURNAL).exists():
        journal = json.loads((stage / _JOURNAL).read_text())
        if journal["format_version"] > JOURNAL_FORMAT_VERSION:
            raise InputError(f"A newer AMMUST was stopped in {folder}. Upgrade, to recover it.")
        for name, version in reversed(journal["files"].items()):
            if not (stage / _NEW / name).exists() and version_of(folder / name) == version:
                (folder / name).unlink()
        (stage / _JOURNAL).unlink()
    for path in _oldest_first(list(aside.iterdir())):
        if not (folder / path.name).exists():
            path.replace(folder / path.name)
    aside.replace(stage / "replaced")


def _clear_abandoned(folder: Path, but: Path | None = None) -> None:
    for stage in [each for each in folder.glob(f"{_STAGE}*") if each != but]:
        with suppress(LockedError, PermissionError, FileNotFoundError, NotADirectoryError):
            with locked(stage / _LOCK, wait=False) as certain:
                if not (certain or _seems_abandoned(stage)):
                    continue
                _undo(stage)
            # Where locks hold on one machine only, a live owner now fails as a whole.
            _remove(stage.replace(folder / f"{_STAGE}{uuid.uuid4().hex[:12]}"))


def _seems_abandoned(stage: Path) -> bool:
    if (stage / _EARLIER).exists():
        time.sleep(_LONGEST_MOVE_S)
        return (stage / _EARLIER).exists()
    times = [path.stat().st_mtime for path in stage.rglob("*") if path.name != _LOCK]
    return time.time() - max(times, default=0) > _LONGEST_SILENCE_S


def _remove(stage: Path) -> None:
    # Earlier results that could not be put back wait there for the next command.
    if not (stage / _EARLIER).exists():
        shutil.rmtree(stage, ignore_errors=True)
