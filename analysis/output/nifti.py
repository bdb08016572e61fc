"""NIfTI files with the scanner's geometry, written and read a few frames at a time."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from ammust import InputError, Space
from ammust.arrays import Array
from ammust.lazy import xr
from analysis.timeseries.series import frames_per_block
from recon.data.geometry import Geometry
from recon.files.detection import reading

_NIFTI1_LONGEST = 32767
_GZIP_WINDOW = 31


def _header(
    shape: tuple[int, ...],
    dtype: np.dtype,
    geometry: Geometry,
    repetition_time: float | None,
    code: str,
) -> nib.Nifti1Header:
    """What is unknown stays marked as unknown: codes 0 for the affines, and no unit."""
    header = nib.Nifti1Header() if max(shape) <= _NIFTI1_LONGEST else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    header.set_dim_info(freq=0, phase=1, slice=2)
    if geometry.affine is not None:
        header.set_qform(geometry.affine, code)
        header.set_sform(geometry.affine, code)
    header.set_zooms((*(geometry.voxel_size or (1, 1, 1)), repetition_time or 0)[: len(shape)])
    header.set_xyzt_units("mm" if geometry.voxel_size else None, "sec" if repetition_time else None)
    return header


class NiftiStream:
    """Writes a gzipped image from arrays in the order (time, slice, y, x)."""

    def __init__(
        self,
        file: IO[bytes],
        shape: tuple[int, ...],
        dtype: np.dtype,
        geometry: Geometry,
        repetition_time: float | None = None,
        description: str = "",
        code: str = "scanner",
    ) -> None:
        self._file, self._dtype = file, dtype
        # On noisy numbers, ISA-L is four times as fast as zlib's fastest setting, at the same size.
        self._compressor = isal_zlib.compressobj(2, isal_zlib.DEFLATED, _GZIP_WINDOW)
        header = _header(shape[::-1], dtype, geometry, repetition_time, code)
        header["descrip"] = description.encode()
        file.write(self._compressor.compress(header.binaryblock + bytes(4)))

    def write(self, values: Array) -> None:
        self._file.write(self._compressor.compress(np.ascontiguousarray(values, self._dtype).data))

    def finish(self) -> None:
        self._file.write(self._compressor.flush())


def write_map(
    path: Path,
    values: Array,
    geometry: Geometry,
    obtained: str | None = None,
    code: str = "scanner",
) -> None:
    with path.open("wb") as file:
        dtype = np.dtype(np.uint8 if values.dtype == bool else np.float32)
        stream = NiftiStream(
            file,
            values.shape,
            dtype,
            geometry,
            None,
            f"obtained: {obtained}" if obtained else "",
            code,
        )
        stream.write(values)
        stream.finish()


class NiftiSeries:
    """The complex series that a magnitude and a phase file hold."""

    def __init__(self, magnitude: Path, phase: Path, space: Space, frames: int) -> None:
        self._paths, self._space, self.frames = (magnitude, phase), space, frames

    def _blocks_of(self, path: Path) -> Iterator[Array]:
        if not path.is_file():
            raise InputError(f"{path} is missing, and observed maps need it. Put it back.")
        with reading(path), igzip.open(path) as file:
            header = nib.load(path).header
            assert isinstance(header, nib.Nifti1Header)
            shape = (*self._space.shape[::-1], self.frames)
            if header.get_data_shape() != shape or header.get_data_dtype() != np.float32:
                raise InputError(
                    f"{path.name} is not the series that was audited. Audit the run again."
                )
            file.read(header.single_vox_offset)
            step = frames_per_block(self._space)
            for start in range(0, self.frames, step):
                count = min(step, self.frames - start)
                values = np.frombuffer(file.read(4 * count * self._space.size), np.float32)
                yield values.reshape(count, *self._space.shape)

    def blocks(self) -> Iterator[Array]:
        for magnitude, phase in zip(*map(self._blocks_of, self._paths), strict=True):
            yield magnitude * np.exp(1j * phase)


def write_result(path: Path, result: xr.DataArray, error: str, geometry: Geometry) -> None:
    """With the standard error beside it, if `result` has the coordinate `error`."""
    write_map(path, result.values, geometry, result.attrs.get("obtained"))
    if error in result.coords:
        beside = path.with_name(f"{path.name.removesuffix('.nii.gz')}_se.nii.gz")
        write_map(beside, result[error].values, geometry)
