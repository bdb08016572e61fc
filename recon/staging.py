"""Outputs that appear whole or not at all."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ammust import InputError


def earlier_results(folder: Path, owned: str, overwrite: bool) -> list[Path]:
    """The files whose names match `owned`. Without `overwrite`, there must be none."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Choose another place for the output.")
    found = sorted(path for path in folder.glob("*") if re.fullmatch(owned, path.name))
    if found and not overwrite:
        raise InputError(
            f"{found[0]} exists already. Add --overwrite to replace it, or write elsewhere."
        )
    return found


@contextmanager
def staged(folder: Path, owned: str, overwrite: bool) -> Iterator[Path]:
    """A hidden folder to write into. On success its files replace the earlier results."""
    earlier_results(folder, owned, overwrite)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    stage = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".ammust-partial-", dir=folder))
        yield stage
        _move_into_place(stage, folder, earlier_results(folder, owned, overwrite))
    except OSError as error:
        raise InputError(
            f"Could not write to {folder}: {error.strerror or error}. "
            "Free some space, or choose a folder that you may write to."
        ) from error
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)
        for path in created:
            with suppress(OSError):
                path.rmdir()


def _move_into_place(stage: Path, folder: Path, earlier: list[Path]) -> None:
    """Old and new results never stand side by side, and an interruption restores the old."""
    written = sorted(stage.iterdir(), key=lambda path: path.stat().st_mtime_ns)
    aside = Path(tempfile.mkdtemp(prefix="earlier-", dir=stage))
    moves = [(path, aside / path.name) for path in earlier]
    moves += [(path, folder / path.name) for path in written]
    started = 0
    try:
        for source, target in moves:
            started += 1
            source.replace(target)
    except BaseException:
        for source, target in reversed(moves[:started]):
            if not source.exists():
                target.replace(source)
        raise
