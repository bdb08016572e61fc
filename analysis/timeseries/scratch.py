"""Room for values that are written once and read many times: a temporary file, or memory."""

import os
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from ammust import InputError
from ammust.arrays import Array

_MOST_BYTES_IN_MEMORY = 250_000_000
_FOLDER_ON_DISK = "/var/tmp"
_MOUNTS = Path("/proc/self/mounts")


def _is_memory(folder: str) -> bool:
    """Whether files there take up RAM, as those in /tmp do on many Linux systems."""
    with suppress(OSError):
        mounts = [line.split()[1:3] for line in _MOUNTS.read_text(errors="replace").splitlines()]
        kinds = {Path(point.replace(r"\040", " ")): kind for point, kind in mounts}
        path = Path(folder).resolve()
        kind = next((kinds[each] for each in (path, *path.parents) if each in kinds), None)
        return kind in ("tmpfs", "ramfs")
    return False


def _close(file: IO[bytes]) -> None:
    # On a full disk, closing repeats the error that was already reported.
    with suppress(OSError):
        file.close()


def spool_folder() -> str:
    usual = tempfile.gettempdir()
    usable = (each for each in (usual, _FOLDER_ON_DISK) if os.access(each, os.W_OK))
    return next((each for each in usable if not _is_memory(each)), usual)


class Scratch:
    """A temporary file. It has no name, so not even a kill leaves it behind."""

    def __init__(self) -> None:
        self._folder = spool_folder()
        self._room = _MOST_BYTES_IN_MEMORY if _is_memory(self._folder) else np.inf
        self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, _close, self._file)

    def write(self, start: int, values: Array) -> None:
        if start + values.nbytes > self._room:
            raise InputError(
                f"The series would fill the memory, because the temporary folder {self._folder} "
                "is held there. Set TMPDIR to a folder on a disk."
            )
        try:
            with self._lock:
                self._file.seek(start)
                self._file.write(values.data.cast("B"))
                self._file.flush()
        except OSError as error:
            raise InputError(
                f"The series does not fit in {self._folder}: {error.strerror}. "
                "Set TMPDIR to a folder with more space."
            ) from error

    def read(self, start: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        values = np.empty(shape, dtype)
        with self._lock:
            self._file.seek(start)
            self._file.readinto(values.data.cast("B"))
        return values


class HeldScratch:
    """The same in memory, which is faster."""

    def __init__(self, size: int) -> None:
        self._bytes = np.empty(size, np.uint8)

    def write(self, start: int, values: Array) -> None:
        self._bytes[start : start + values.nbytes] = values.ravel().view(np.uint8)

    def read(self, start: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return np.ndarray(shape, dtype, self._bytes, start).copy()


def scratch_for(size: int | None, share: float = 1.0) -> Scratch | HeldScratch:
    """`size` is in bytes, if it is known. It may take this `share` of the allowed memory."""
    if size is not None and size <= share * _MOST_BYTES_IN_MEMORY:
        return HeldScratch(size)
    return Scratch()
