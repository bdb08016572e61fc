"""A NIfTI series and its BIDS sidecars."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from ammust import InputError, Space
from ammust.arrays import Array
from analysis.files.images import UNREADABLE
from analysis.files.inheritance import inherited_files
from analysis.files.tables import read_text
from analysis.timeseries.series import frames_per_block
from recon.data.geometry import Geometry
from recon.data.limits import check_size

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


class ImageFile:
    """`space` is (slice, y, x) for the file's axes k, j and i, whichever way they were encoded."""

    def __init__(self, path: Path) -> None:
        self.path, self.name = path, path.name
        self.stem = re.sub(r"(?i)\.nii(\.gz)?$", "", path.name)
        with self._reading():
            image = nib.load(path)
        if not isinstance(image, nib.Nifti1Image):
            raise InputError(f"{self.name} is not a NIfTI volume. Give a .nii or .nii.gz series.")
        self._image, self.header = image, image.header
        shape = image.shape[:3] + tuple(size for size in image.shape[3:] if size != 1)
        if len(shape) != 4 or min(shape) < 1 or image.get_data_dtype().kind not in "iufc":
            raise InputError(
                f"{self.name} has the shape {image.shape}, so it is not a series of volumes. "
                "Give the whole run as one 4D file."
            )
        check_size(self.name, shape[1], shape[0], 1, shape[2])
        self.space, self.frames = Space(slice=shape[2], y=shape[1], x=shape[0]), int(shape[3])
        self.entities = _entities(self.stem)
        self.sidecar, self.sidecar_names = _inherited(path.absolute(), self.stem)

    @property
    def geometry(self) -> Geometry:
        x, y, z = (abs(float(size)) * self._unit for size in self.header.get_zooms()[:3])
        is_placed = self.header["sform_code"] or self.header["qform_code"]
        has_size = all(0 < size < math.inf for size in (x, y, z))
        affine = self._image.affine
        is_valid = np.isfinite(affine).all() and np.linalg.matrix_rank(affine) == 4
        return Geometry((x, y, z) if has_size else None, affine if is_placed and is_valid else None)

    @property
    def _unit(self) -> float:
        return _MILLIMETRES.get(self._units[0], 1.0)

    @property
    def _units(self) -> tuple[str, str]:
        try:
            return self.header.get_xyzt_units()
        except KeyError:
            return "unknown", "unknown"

    @property
    def repetition_time(self) -> float | None:
        """The header's is believed only with a unit, since many programs leave a 1 there."""
        return self.number("RepetitionTime") or self._time_step

    @property
    def _time_step(self) -> float | None:
        step = float(self.header["pixdim"][4]) * _SECONDS.get(self._units[1], 0.0)
        return step if 0 < step < math.inf else None

    @property
    def repetition_time_warnings(self) -> list[str]:
        stated, step = self.number("RepetitionTime"), self._time_step
        if not stated or step is None or step == 1 or math.isclose(stated, step, rel_tol=0.01):
            return []
        return [
            f"The sidecar gives a repetition time of {stated:g} s, and the header {step:g} s. The "
            "sidecar's is used. If that is wrong, give `tr`."
        ]

    def number(self, field: str) -> float | None:
        """A field of the sidecar that cannot be negative."""
        value = self.sidecar.get(field)
        if value in (None, "n/a"):
            return None
        try:
            if 0 <= float(value) < math.inf:
                return float(value)
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"The sidecar of {self.name} gives {field} as {str(value)[:40]!r}. Give a number."
        )

    @property
    def exact_type(self) -> np.dtype[Any]:
        """The smallest that is sure to hold the values of `blocks`."""
        stored: Any = self._image.dataobj
        is_short = stored.dtype.kind in "iu" and stored.dtype.itemsize <= 2
        if is_short and (stored.slope, stored.inter) == (1, 0):
            return np.dtype(stored.dtype.newbyteorder("="))
        return np.dtype(np.float32)

    def blocks(self) -> Iterator[Array]:
        """All frames in order, a few at a time, as real (time, k, j, i)."""
        stored: Any = self._image.dataobj
        step, size = frames_per_block(self.space), self.space.size * stored.dtype.itemsize
        is_plain = (stored.slope, stored.inter) == (1, 0)
        opener: Any = igzip.open if self.name.lower().endswith(".gz") else open
        with self._reading(), opener(self.path, "rb") as file:
            file.seek(stored.offset)
            for start in range(0, self.frames, step):
                count = min(step, self.frames - start)
                if len(data := file.read(count * size)) < count * size:
                    raise EOFError("it ends before its last frame")
                values = np.frombuffer(data, stored.dtype).reshape(count, *self.space.shape)
                values = np.abs(values) if values.dtype.kind == "c" else values
                with np.errstate(over="ignore", invalid="ignore"):
                    scaled = (
                        values if is_plain else values * float(stored.slope) + float(stored.inter)
                    ).astype(np.float32)
                yield scaled

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except UNREADABLE as error:
            raise InputError(
                f"Could not read {self.path} as NIfTI: {error}. Check the path, or copy it again."
            ) from error


def _entities(stem: str) -> dict[str, str]:
    return dict(part.split("-", 1) for part in stem.split("_") if "-" in part)


def _inherited(path: Path, stem: str) -> tuple[dict[str, Any], list[str]]:
    """The fields of the sidecars that BIDS lets the image inherit, and last of its own."""
    own = path.with_name(f"{stem}.json")
    files = [each for each in inherited_files(path, stem.split("_")[-1], ".json") if each != own]
    if own.is_file():
        files.append(own)
    fields: dict[str, Any] = {}
    for file in files:
        fields |= _read_json(file)
    return fields, [file.name for file in files]


def _read_json(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(read_text(path)[0], strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"The sidecar {path} is not valid JSON ({error}). Mend it.") from error
    if not isinstance(fields, dict):
        raise InputError(f"The sidecar {path} does not hold named fields. Mend it.")
    return fields
