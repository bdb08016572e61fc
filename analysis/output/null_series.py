"""A series of thermal noise alone, for other pipelines."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import ammust
from ammust import InputError
from analysis.noise.noisy_series import NoisySeries
from analysis.output.json_files import write_json
from analysis.output.nifti import NiftiStream
from recon.files.writing import written_whole

_FRAMES_AT_A_TIME = 16


def with_stated(fields: Mapping[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """A run's BIDS fields, as the user's options corrected them."""
    merged = {**fields, **stated}
    axis = stated.get("PhaseEncodingAxis")
    if axis and not str(merged.get("PhaseEncodingDirection", axis)).startswith(axis):
        del merged["PhaseEncodingDirection"]
    return merged


def write_null(
    path: Path, noisy: NoisySeries, fields: dict[str, Any], frames: int, seed: int, overwrite: bool
) -> Path:
    if not path.name.endswith(".nii.gz") or frames < 1 or seed < 0:
        raise InputError(
            f"Give a name that ends in .nii.gz, not {path.name!r}, at least one frame, and a seed "
            "from 0."
        )
    sidecar = path.with_name(f"{path.name.removesuffix('.nii.gz')}.json")
    rng = np.random.default_rng(seed)
    shape = (frames, *noisy.space.shape)
    period = fields.get("RepetitionTime")
    with written_whole([sidecar, path], overwrite) as stage, (stage / path.name).open("wb") as file:
        stream = NiftiStream(
            file,
            shape,
            np.dtype(np.float32),
            noisy.geometry,
            period,
            "simulated: thermal noise alone",
        )
        for start in range(0, frames, _FRAMES_AT_A_TIME):
            stream.write(
                np.abs(noisy.mean + noisy.noise.draw(min(_FRAMES_AT_A_TIME, frames - start), rng))
            )
        stream.finish()
        about = {
            "Description": f"Simulated: the mean image plus {noisy.noise.obtained} thermal noise.",
            "GeneratedBy": [{"Name": "ammust", "Version": ammust.__version__}],
        }
        write_json(
            stage / sidecar.name,
            {key: each for key, each in fields.items() if each is not None} | about,
        )
    return path
