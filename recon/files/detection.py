"""Which format a file has, judged by its first bytes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from ammust import InputError
from recon.files.foreign import foreign_format

_SUPPORTED = (
    "Give a Siemens .dat, an ISMRMRD or fastMRI .h5, a NumPy .npy or .npz, a MATLAB .mat or a "
    "BART .cfl file."
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever a library raises on a damaged file into one message.

    The library's own words stay out of it, and out of the traceback: they may quote the header.
    """
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Check its permissions.") from error
    except MemoryError as error:
        raise InputError(f"{path.name} does not fit in memory. Check its header.") from error
    except Exception as error:
        number = error.errno if isinstance(error, OSError) else None
        cause = os.strerror(number) if number else type(error).__name__
        raise InputError(
            f"{path.name} is truncated or damaged ({cause}). Copy or export it again."
        ) from None


def cfl_paths(path: Path) -> tuple[Path, Path]:
    """The data and the header of a BART array, from either name or their common stem."""
    stem = path.with_suffix("") if path.suffix in (".cfl", ".hdr") else path
    return Path(f"{stem}.cfl"), Path(f"{stem}.hdr")


def detect_format(path: Path) -> str:
    if cfl_paths(path)[0].is_file() and (path.suffix in (".cfl", ".hdr") or not path.exists()):
        return "BART"
    if not path.is_file():
        if path.is_dir():
            _refuse_foreign(path)
        problem = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Check the name. {_SUPPORTED}")
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise InputError(f"{path.name} is empty. Copy or export it again.")
    if start.startswith(b"\x93NUMPY"):
        return "NumPy"
    if start.startswith(b"PK\x03\x04"):
        return "NumPy archive"
    if h5py.is_hdf5(path):
        return "MATLAB v7.3" if start.startswith(b"MATLAB") else _hdf5_format(path)
    if start.startswith(b"MATLAB") or start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB v5"
    if _is_mrd_stream(start):
        return "ISMRMRD stream"
    if path.suffix.lower() == ".dat" or _is_twix(start):
        return "Siemens twix"
    _refuse_foreign(path)
    if path.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{path.name} holds finished images, not raw coil data. {_SUPPORTED}")
    raise InputError(f"{path.name} is not in a known format. {_SUPPORTED}")


def _refuse_foreign(path: Path) -> None:
    if what := foreign_format(path):
        raise InputError(f"{path.name} {what}")


def _is_mrd_stream(start: bytes) -> bool:
    """It opens with its XML header, or with the name or text of a configuration."""
    kind, name = int.from_bytes(start[:2], "little"), start[2:].rstrip(b"\0")
    is_name = kind == 1 and len(name) > 2 and name.isascii() and name.decode().isprintable()
    return is_name or (kind in (2, 3, 5) and start[6:].lstrip()[:1] in (b"<", b"{"))


def _is_twix(start: bytes) -> bool:
    """VB starts with its protocol, and later versions put the first measurement at byte 10,240."""
    return start[8:15] == b"Config\0" or (start[:4] + start[16:24]) == bytes(5) + b"\x28" + bytes(6)


def _hdf5_format(path: Path) -> str:
    with h5py.File(path, "r") as file:
        if "ismrmrd_header" in file and "kspace" in file:
            return "fastMRI"
        if any(isinstance(group, h5py.Group) and "xml" in group for group in file.values()):
            return "ISMRMRD"
    _refuse_foreign(path)
    raise InputError(f"{path.name} is HDF5, but has no ISMRMRD header. {_SUPPORTED}")
