"""Which format a file has, judged by its first bytes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from ammust import InputError

_SUPPORTED = "Give an ISMRMRD .h5, NumPy .npy or .npz, MATLAB .mat or BART .cfl file."


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever a library raises on a damaged file into one message."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Check its permissions.") from error
    except MemoryError as error:
        raise InputError(f"{path.name} does not fit in memory. Check its header.") from error
    except Exception as error:
        raise InputError(
            f"{path.name} is truncated or damaged ({type(error).__name__}: {str(error)[:120]}). "
            "Copy or export it again."
        ) from error


def cfl_paths(path: Path) -> tuple[Path, Path]:
    """The data and the header of a BART array, from either name or their common stem."""
    stem = path.with_suffix("") if path.suffix in (".cfl", ".hdr") else path
    return Path(f"{stem}.cfl"), Path(f"{stem}.hdr")


def detect_format(path: Path) -> str:
    if cfl_paths(path)[0].is_file() and (path.suffix in (".cfl", ".hdr") or not path.exists()):
        return "BART"
    if not path.is_file():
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
    if path.suffix.lower() == ".dat":
        raise InputError(
            f"{path.name} looks like a Siemens twix file, which is not supported yet. "
            "Convert it with siemens_to_ismrmrd."
        )
    if path.name.lower().endswith((".nii", ".nii.gz", ".dcm", ".ima")):
        raise InputError(f"{path.name} holds finished images, not raw coil data. {_SUPPORTED}")
    raise InputError(f"{path.name} is not in a known format. {_SUPPORTED}")


def _hdf5_format(path: Path) -> str:
    with h5py.File(path, "r") as file:
        if "ismrmrd_header" in file and "kspace" in file:
            raise InputError(
                f"{path.name} is a fastMRI file, which is not supported yet. Save its k-space as "
                ".npy and give --axes slice,coil,x,y."
            )
        if any(isinstance(group, h5py.Group) and "xml" in group for group in file.values()):
            return "ISMRMRD"
    raise InputError(f"{path.name} is HDF5, but has no ISMRMRD header. {_SUPPORTED}")
