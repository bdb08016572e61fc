"""A few files that appear whole or not at all."""

import glob
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ammust import InputError


def check_replaceable(found: Sequence[Path], overwrite: bool) -> None:
    """`found` are the paths that stand where new files belong."""
    if found and not overwrite:
        raise InputError(
            f"{found[0]} exists already. Add `overwrite` to replace it, or write elsewhere."
        )
    if folders := [path for path in found if path.is_dir()]:
        raise InputError(f"{folders[0]} is a folder, where a file belongs. Move it away.")


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Choose another place for the output.")


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turns a failed write into one message, and leaves no new folder that stayed empty."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        yield
    except (OSError, RuntimeError) as error:
        # HDF5 reports some failed writes as a RuntimeError.
        from_hdf5 = re.search(r"error message = '(.+?)'", str(error))
        if not (from_hdf5 or isinstance(error, OSError)):
            raise
        reason = from_hdf5[1] if from_hdf5 else getattr(error, "strerror", None) or error
        raise InputError(
            f"Could not write to {folder}: {reason}. "
            "Free some space, or choose a folder that you may write to."
        ) from error
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def written_whole(paths: Sequence[Path], overwrite: bool) -> Iterator[Path]:
    """A hidden folder to write files of these names into. On success they move into place.

    The last path is the first to leave and the last to arrive: where it stands, the rest match it.
    """
    folder, prefix = paths[-1].parent, f".{paths[-1].name}.partial-"
    check_folder(folder)
    check_replaceable([path for path in paths if path.exists()], overwrite)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # Left by a writer of the same files that was killed. One that lives fails as a whole.
        for abandoned in folder.glob(f"{glob.escape(prefix)}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=folder) as stage:
            yield Path(stage)
            check_replaceable([path for path in paths if path.exists()], overwrite)
            paths[-1].unlink(missing_ok=True)
            for path in paths:
                Path(stage, path.name).replace(path)
