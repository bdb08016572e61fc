"""The arrays in NumPy, MATLAB and BART files, listed without loading them."""

from __future__ import annotations

import codecs
import math
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy
from numpy.typing import ArrayLike

from ammust import InputError
from ammust.arrays import Array
from ammust.errors import describe_bytes
from ammust.lazy import is_labelled
from recon.data.limits import check_loadable
from recon.files.detection import cfl_paths, detect_format, reading
from recon.files.hdf5_heap import check_type
from recon.files.mat5_check import check_mat5

Index = tuple[Any, ...]
_BART_AXES = {3: "coil", 10: "time", 13: "slice"}
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


@dataclass(frozen=True)
class StoredArray:
    """An array that is read when indexed. `axes` names its dimensions, where the file does."""

    format: str
    shape: tuple[int, ...]
    get: Callable[[Index], Array]
    axes: tuple[str, ...] | None = None

    def whole(self, name: str) -> Array:
        check_loadable(name, 16.0 * math.prod(self.shape))
        return self.get((slice(None),) * len(self.shape))

    @classmethod
    def in_memory(cls, values: ArrayLike) -> StoredArray:
        array = np.asarray(values)
        if array.dtype.kind not in "iufc":
            raise InputError(f"Expected a file name or an array of numbers, not {array.dtype}.")
        named = tuple(map(str, values.dims)) if is_labelled(values) else None
        return cls("array", array.shape, array.__getitem__, named)


def arrays_in(path: Path, kind: str) -> dict[str, StoredArray]:
    if kind not in _LISTERS:
        raise InputError(f"{path.name} is {kind}, not an array. Give a NumPy, MATLAB or BART file.")

    def guarded(get: Callable[[Index], Array], index: Index) -> Array:
        with reading(path):
            return get(index)

    return {
        name: replace(array, format=kind, get=partial(guarded, array.get))
        for name, array in _LISTERS[kind](path)
    }


def choose_array(
    path: Path,
    arrays: dict[str, StoredArray],
    variable: str | None,
    remedy: str = "`variable=NAME`",
) -> StoredArray:
    listing = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "none"
    if variable is not None:
        if variable not in arrays:
            raise InputError(
                f"{path.name} has no variable {variable!r}. Its arrays are: {listing}."
            )
        return arrays[variable]
    large = [array for array in arrays.values() if sum(size > 1 for size in array.shape) > 1]
    if len(large) == 1 or len(arrays) == 1:
        return (large or list(arrays.values()))[0]
    if not arrays:
        raise InputError(f"{path.name} holds no array of numbers. Check the file.")
    raise InputError(f"{path.name} holds several arrays: {listing}. Choose one with {remedy}.")


def open_auxiliary(
    location: str | Path, usual_name: str, names: Collection[str] = ()
) -> StoredArray:
    """An array given as FILE or FILE:VARIABLE, where one of `names` might have been meant."""
    path, variable = Path(location), None
    if not path.exists() and ":" in path.name:
        name, variable = path.name.rsplit(":", 1)
        path = path.with_name(name)
    if names and not path.exists() and not cfl_paths(path)[0].exists():
        raise InputError(f"{path} does not exist. Give a file, or one of: {', '.join(names)}.")
    with reading(path):
        arrays = arrays_in(path, detect_format(path))
    variable = variable or (usual_name if usual_name in arrays else None)
    return choose_array(path, arrays, variable, f"{path.name}:NAME")


def _check_length(path: Path, shape: Sequence[int], claimed: int, held: int) -> None:
    if claimed > held:
        raise InputError(
            f"The header of {path.name} claims an array of {tuple(shape)} "
            f"({describe_bytes(claimed)}), but the file holds {describe_bytes(held)}. "
            "It is truncated: copy or export it again."
        )


def check_stored(path: Path, dataset: h5py.Dataset) -> None:
    """HDF5 makes up zeros for what was never written. Deflate packs 1,000 to 1 at most."""
    check_type(path, dataset.dtype)
    held = min(dataset.id.get_storage_size(), path.stat().st_size)
    if dataset.nbytes > held * (1 if dataset.chunks is None else 1100):
        _check_length(path, dataset.shape, dataset.nbytes, held)


def _mapped(path: Path, **layout: Any) -> Callable[[Index], Array]:
    # Mapped anew at each read, so that pages of earlier frames do not pile up in memory.
    return lambda index: np.array(np.memmap(path, mode="r", **layout)[index])


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _npy(path: Path) -> Iterator[tuple[str, StoredArray]]:
    with path.open("rb") as file:
        shape, by_column, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.kind in "iufc":
        _check_length(path, shape, math.prod(shape) * dtype.itemsize, path.stat().st_size - offset)
        get = _mapped(path, dtype=dtype, shape=shape, offset=offset, order="CF"[by_column])
        yield path.stem, StoredArray("", shape, get)


def _npz(path: Path) -> Iterator[tuple[str, StoredArray]]:
    @cache
    def load(name: str, size: int) -> Array:
        check_loadable(path.name, size)
        with np.load(path) as archive:
            return archive[name]

    def get(name: str, size: int, index: Index) -> Array:
        return load(name, size)[index]

    with zipfile.ZipFile(path) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        for member in (each for each in sizes if each.endswith(".npy")):
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            if dtype.kind in "biufc":
                _check_length(path, shape, math.prod(shape) * dtype.itemsize, sizes[member])
                axes = None
                if size := sizes.get(f"{name}_axes.npy"):
                    axes = tuple(str(load(f"{name}_axes", size)).split(","))
                yield name, StoredArray("", shape, partial(get, name, sizes[member]), axes)


def _cfl_shape(header: Path) -> tuple[int, ...]:
    with header.open("rb") as file:
        raw = file.read(65536)
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8", errors="replace")
    if not (found := re.search(r"#\s*Dimensions\s+(\d[\d \t]*)", text)):
        raise InputError(f"{header.name} has no line of sizes under '# Dimensions'. Copy it again.")
    return tuple(map(int, found[1].split()))


def _cfl(path: Path) -> Iterator[tuple[str, StoredArray]]:
    data, header = cfl_paths(path)
    if not header.is_file():
        raise InputError(f"{data.name} needs its header {header.name} beside it. Copy that too.")
    shape = _cfl_shape(header)
    claimed, held = 8 * math.prod(shape), data.stat().st_size
    _check_length(data, shape, claimed, held)
    if claimed != held or min(shape) < 1:
        raise InputError(f"{header.name} gives {shape}, which does not fit {data.name}. Pair them.")
    spatial = [axis for axis, size in enumerate(shape[:3]) if size > 1]
    names = dict(zip(spatial, ("x", "y", "z"), strict=False)) | _BART_AXES
    axes = tuple(names.get(axis, f"BART dimension {axis}") for axis in range(len(shape)))
    yield (
        data.stem,
        StoredArray("", shape, _mapped(data, dtype="<c8", shape=shape, order="F"), axes),
    )


def _mat5(path: Path) -> Iterator[tuple[str, StoredArray]]:
    @cache
    def load(name: str, shape: tuple[int, ...]) -> Array:
        check_loadable(path.name, 16.0 * math.prod(shape))
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    def get(name: str, shape: tuple[int, ...], index: Index) -> Array:
        return load(name, shape)[index]

    def fields_of(name: str, value: Array) -> Iterator[tuple[str, StoredArray]]:
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields_of(f"{name}.{field}", np.asarray(value[field].item()))
        elif value.dtype.kind in "iufc":
            yield name, StoredArray.in_memory(value)

    check_mat5(path)
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind == "struct":
            yield from fields_of(name, load(name, shape))
        elif kind.startswith(_MATLAB_NUMBERS):
            yield name, StoredArray("", shape, partial(get, name, shape))


def _mat73(path: Path) -> Iterator[tuple[str, StoredArray]]:
    def get(name: str, index: Index) -> Array:
        with h5py.File(path, "r") as file:
            dataset = file[name]
            check_stored(path, dataset)
            values = dataset[index[::-1]].T
        with np.errstate(invalid="ignore"):
            return values["real"] + 1j * values["imag"] if values.dtype.names else values

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or name.startswith("#"):
                continue
            kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
            if kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs:
                yield name.replace("/", "."), StoredArray("", item.shape[::-1], partial(get, name))


_LISTERS = {
    "NumPy": _npy,
    "NumPy archive": _npz,
    "BART": _cfl,
    "MATLAB v5": _mat5,
    "MATLAB v7.3": _mat73,
}
