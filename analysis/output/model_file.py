"""STEM_model.nc: the audited chains and their noise, from which further seed maps follow."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

import ammust
from ammust import InputError, Operator, Space, TooLargeError
from ammust.arrays import Array
from ammust.lazy import xr
from ammust.records import from_record, to_record
from ammust.statistics.replicas import Replicas
from analysis.noise.estimated import EstimatedNoise
from analysis.noise.leakage import SignalPath
from analysis.noise.model import NoiseModel
from analysis.noise.noisy_series import NoisySeries
from analysis.noise.propagated import PropagatedNoise, SampledNoise
from analysis.preprocessing.grids import TargetMap
from analysis.timeseries.series import Series
from recon.data.geometry import Geometry
from recon.data.limits import check_loadable
from recon.files.detection import reading

FORMAT = "ammust-model"
FORMAT_VERSION = 3


@dataclass(frozen=True, eq=False)
class StoredSteps:
    """The operators that the audit ran on the magnitudes: those onto the run's `own_grid`, and the
    whole chain to each set of regions. `stated` are the BIDS fields that the user's options gave.
    """

    own_grid: Sequence[Operator] = ()
    chains: Sequence[Operator] = ()
    target: TargetMap | None = None
    stated: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def write_model(
    path: Path,
    noisy: NoisySeries,
    replicas: Callable[[], NoiseModel | None],
    series: Path | None = None,
    steps: StoredSteps | None = None,
) -> list[str]:
    """Where a chain cannot be stored, replicas stand in for it, and leakage is left out. Returns
    the warnings of what later seeds will lack.

    `series` is the audited file, where the folder holds no copy of it.
    """
    arrays: list[Array] = []

    def storable(content: dict[str, Any]) -> dict[str, Any]:
        attempt = list(arrays)
        try:
            record = to_record(content, attempt)
        except (NotImplementedError, TooLargeError):
            return {}
        arrays[:] = attempt
        return record["mapping"]

    content = storable(
        {
            "mean": noisy.mean,
            "mask": noisy.mask,
            "frames": noisy.series.frames,
            "voxel_size": noisy.geometry.voxel_size,
            "empty": noisy.empty,
            "series": series and str(series.absolute()),
            "affine": noisy.geometry.affine,
        }
    )
    stored = storable(noisy.noise.record() or {})
    warnings = []
    if not stored and (sampled := replicas()):
        stored = storable(sampled.record() or {})
        warnings.append(
            f"This reconstruction could not be stored, so {sampled.draws} replicas stand in for "
            "it. Later seeds and null series come from those, and their correlations have an error "
            f"of about {(sampled.draws or 1) ** -0.5:.2f} each. Give seeds to the audit itself."
        )
    if not stored:
        return ["This noise model cannot be stored, so no seeds or null series can be added later."]
    content |= stored
    if noisy.signal_path:
        content |= storable({"signal_path": vars(noisy.signal_path)})
    if steps is not None:
        # What cannot be stored here would change later seeds, so it is an error and no omission.
        content["steps"] = to_record(_plain_steps(replace(steps, warnings=warnings)), arrays)
    record = json.dumps({"mapping": content})
    # Xarray's own writer would load all of Dask, where that is installed.
    with h5netcdf.File(path, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["ammust_version"] = ammust.__version__
        file.attrs["record"] = record
        for index, array in enumerate(arrays):
            _write_array(file, f"array_{index}", array)
    return warnings


def _plain_steps(steps: StoredSteps) -> dict[str, Any]:
    target = None
    if steps.target is not None:
        target = vars(steps.target) | {"geometry": steps.target.geometry.affine}
    return vars(steps) | {"target": target}


def _restored_steps(plain: dict[str, Any]) -> StoredSteps:
    target = None
    if (stored := plain["target"]) is not None:
        affine = stored["geometry"]
        x, y, z = np.linalg.norm(affine[:3, :3], axis=0).tolist()
        geometry = Geometry((x, y, z), affine)
        target = TargetMap(stored["name"], geometry, stored["points"], tuple(stored["run_shape"]))
    return StoredSteps(
        plain["own_grid"], plain["chains"], target, plain["stated"], plain["warnings"]
    )


def _write_array(file: h5netcdf.File, name: str, array: Array) -> None:
    """netCDF has neither a complex type nor a Boolean one. Xarray's convention marks the latter."""
    dims = [f"{name}_axis_{axis}" for axis in range(array.ndim)]
    is_boolean = array.dtype == bool
    if is_boolean:
        array = array.astype(np.int8)
    if np.iscomplexobj(array):
        dims.append("part")
        array = array[..., np.newaxis].view(array.real.dtype)
    for dim, size in zip(dims, array.shape, strict=True):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    variable = file.create_variable(name, tuple(dims), array.dtype, array)
    if is_boolean:
        variable.attrs["dtype"] = "bool"


def _array(variable: xr.DataArray) -> Array:
    values = variable.values
    if "part" not in variable.dims:
        return values
    return np.ascontiguousarray(values).view(np.result_type(values, np.complex64))[..., 0]


def read_model(
    path: Path, open_series: Callable[[Space, int, str | None], Series], samples: int | None = None
) -> tuple[NoisySeries, StoredSteps | None]:
    """Versions 1 and 2 have no steps."""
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
        space = Space(dict(zip(("slice", "y", "x"), mean.shape, strict=True)))
        noisy = NoisySeries(
            _noise(content, space, samples),
            open_series(space, content["frames"], content.get("series")),
            mean,
            content["mask"],
            Geometry(size and tuple(size), content["affine"]),
            SignalPath(**content["signal_path"]) if "signal_path" in content else None,
            empty=tuple(content.get("empty", ())),
        )
        return noisy, _restored_steps(content["steps"]) if "steps" in content else None


def _noise(content: dict[str, Any], space: Space, samples: int | None) -> NoiseModel:
    if "estimated" in content:
        return EstimatedNoise(
            **content["estimated"] | {"offsets": list(map(tuple, content["estimated"]["offsets"]))}
        )
    if "replicas" in content:
        return SampledNoise(Replicas(space, content["replicas"]), samples)
    return PropagatedNoise.restored(content, samples)
