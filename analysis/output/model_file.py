"""STEM_model.nc: the audited chains and their noise, from which further seed maps follow."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

import ammust
from ammust import InputError, Propagation, Space
from ammust.arrays import Array
from ammust.records import from_record, to_record
from ammust.statistics.moments import Mixture
from analysis.seeds import NoiseField
from analysis.series import Series
from recon.limits import check_loadable
from recon.readers.detection import reading
from recon.scan import Geometry

FORMAT = "ammust-model"
FORMAT_VERSION = 1


def write_model(path: Path, field: NoiseField) -> None:
    assert isinstance(field.moments, Mixture)
    parts = [part for part in field.moments.parts if isinstance(part, Propagation)]
    arrays: list[Array] = []
    content = {
        "chains": [part.operator for part in parts],
        "shares": field.moments.shares,
        "noise": parts[0].noise,
        "mean": field.mean,
        "mask": field.mask,
        "frames": field.series.frames,
        "voxel_size": field.geometry.voxel_size,
        "affine": field.geometry.affine,
    }
    record = json.dumps(to_record(content, arrays))
    variables = {f"array_{index}": _variable(index, array) for index, array in enumerate(arrays)}
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "ammust_version": ammust.__version__,
    }
    xr.Dataset(variables, attrs=attrs | {"record": record}).to_netcdf(path, engine="h5netcdf")


def _variable(index: int, array: Array) -> xr.Variable:
    dims = [f"array_{index}_axis_{axis}" for axis in range(array.ndim)]
    if np.iscomplexobj(array):
        # netCDF has no complex type.
        return xr.Variable([*dims, "part"], np.stack([array.real, array.imag], axis=-1))
    return xr.Variable(dims, array)


def _array(variable: xr.DataArray) -> Array:
    values = variable.values
    return values[..., 0] + 1j * values[..., 1] if "part" in variable.dims else values


def read_model(path: Path, open_series: Callable[[Space, int], Series]) -> NoiseField:
    with reading(path):
        with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort") as stored:
            if stored.attrs.get("format") != FORMAT:
                raise InputError(
                    f"{path.name} is not an AMMUST model. Give the folder of an audit."
                )
            if (version := stored.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path.name} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade AMMUST."
                )
            check_loadable(path.name, stored.nbytes)
            arrays = [_array(stored[f"array_{index}"]) for index in range(len(stored.data_vars))]
            content = from_record(json.loads(stored.attrs["record"]), arrays)
        mean, size = content["mean"], content["voxel_size"]
        parts = [
            ammust.propagate(each, content["noise"], output_mean=mean) for each in content["chains"]
        ]
        return NoiseField(
            Mixture(parts, content["shares"]),
            open_series(parts[0].space, content["frames"]),
            mean,
            content["mask"],
            Geometry(size and tuple(size), content["affine"]),
        )
