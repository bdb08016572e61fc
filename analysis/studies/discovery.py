"""Which files under a folder are raw runs."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from ammust import InputError
from recon.files.array_files import arrays_in
from recon.files.detection import detect_format, reading
from recon.readers.registry import raw_endings

_ARRAYS = (".npy", ".npz", ".mat", ".cfl")
_NOT_A_RUN = re.compile(
    r"(?:.*[_.])?(noise(?:_?cov\w*|_?scan)?|atlas|mask|maps|sens|sensitivities|adj(?:coil|q)\w*)",
    re.IGNORECASE,
)
_NOISE_FLAG = 1 << 18


def find_runs(folder: Path, auxiliary: Collection[Path]) -> tuple[list[Path], dict[Path, str]]:
    """The runs, and the reason why each other file with a raw ending is none."""
    runs = []
    left_out: dict[Path, str] = {}
    seen = {path.resolve(): "an option names it" for path in auxiliary}
    for path in _candidates(folder, left_out):
        if reason := seen.get(path.resolve()) or _why_not_a_run(path):
            left_out[path] = reason
        else:
            runs.append(path)
            seen[path.resolve()] = f"it is the same file as {path.relative_to(folder)}"
    return runs, left_out


def _candidates(folder: Path, left_out: dict[Path, str]) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        left_out[Path(error.filename)] = f"it cannot be listed ({error.strerror})"

    visited = set()
    for parent, folders, files in os.walk(folder, onerror=unreadable, followlinks=True):
        is_new = (real := Path(parent).resolve()) not in visited
        visited.add(real)
        folders[:] = sorted(each for each in folders if is_new and not each.startswith("."))
        for name in sorted(files) if is_new else ():
            is_raw = name.lower().endswith(raw_endings()) and not name.endswith("_truth.npz")
            if is_raw and not name.startswith("."):
                yield Path(parent, name)


def _why_not_a_run(path: Path) -> str | None:
    if named := _NOT_A_RUN.fullmatch(path.stem):
        return f"its name ends in {named[1]!r}"
    # A file that cannot be read counts as a run, so that its audit reports the damage.
    with suppress(InputError), reading(path):
        kind = detect_format(path)
        if kind == "ISMRMRD" and _holds_only_noise(path):
            return "it holds only a noise scan"
        if path.suffix.lower() in _ARRAYS:
            shapes = [array.shape for array in arrays_in(path, kind).values()]
            if not any(sum(size > 1 for size in shape) > 2 for shape in shapes):
                return "it holds no array with two image axes and coils"
    return None


def _holds_only_noise(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        datasets = [each["data"] for each in file.values() if "data" in each]
        return bool(datasets) and all(
            data[index]["head"]["flags"] & _NOISE_FLAG
            for data in datasets
            for index in np.linspace(0, len(data) - 1, 16).astype(int)
        )
