"""STEM_pipeline.json: the cleaning, with which later seeds are tested."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ammust import InputError
from analysis.output.json_files import write_json
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.confounds import Confounds
from analysis.workflow.results import Results
from recon.files.detection import reading

FORMAT_VERSION = 3
_PLAIN = [each.name for each in fields(Cleaning) if each.name not in ("confounds", "global_series")]


def write_pipeline(path: Path, results: Results) -> None:
    assert results.voxels is not None and results.motion is not None
    cleaning = results.voxels.cleaning
    motion = results.motion.matrices
    samples = results.run.noise_samples
    content = {
        "format_version": FORMAT_VERSION,
        "noise_samples": None if samples is None else int(samples),
        **{name: np.asarray(getattr(cleaning, name)).tolist() for name in _PLAIN},
        "motion": None if motion is None else motion.tolist(),
        "smooth": results.plan.settings.smooth,
        "interpolation": results.plan.settings.interpolation,
        "space": results.target.name if results.target else None,
        "confound_names": cleaning.confounds.names,
        "confounds": cleaning.confounds.values.tolist(),
    }
    write_json(path, content)


def read_pipeline(path: Path) -> tuple[Cleaning, dict[str, Any]]:
    """The cleaning, and all that is stored."""
    with reading(path):
        stored = json.loads(path.read_text("utf-8"))
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path.name} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade AMMUST."
            )
        confounds = Confounds(tuple(stored["confound_names"]), np.array(stored["confounds"], float))
        # Versions 1 and 2 lack fields that have defaults.
        plain = {name: stored[name] for name in _PLAIN if name in stored}
        plain |= {name: tuple(each) for name, each in plain.items() if isinstance(each, list)}
        return Cleaning(confounds=confounds, **plain), stored
