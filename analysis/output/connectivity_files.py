"""The tables of connections, and STEM_pipeline.json, from which later seeds are tested."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ammust import InputError
from analysis.audits.prepared_run import PreparedRun
from analysis.audits.region_pairs import PAIR
from analysis.files.tables import as_cells, write_cells
from analysis.output.json_files import write_json
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.confounds import Confounds
from recon.files.detection import reading

PIPELINE_FORMAT_VERSION = 2
MATRICES = ("observed", "induced", "corrected", "p", "q")
_PLAIN = [each.name for each in fields(Cleaning) if each.name not in ("confounds", "global_course")]


def write_connectivity(folder: Path, stem: str, tests: xr.Dataset) -> None:
    names, count = as_cells(tests.region_a.values), tests.sizes["region_a"]
    first, second = np.triu_indices(count, 1)
    pairs = {
        str(name): as_cells(each.values[first, second])
        for name, each in tests.items()
        if each.dims == PAIR
    }
    own = {str(name): as_cells(each.values) for name, each in tests.items() if each.ndim == 1}
    # Tables from raw data have no such column: their summary says how each map was obtained.
    note = {"obtained": "estimated"} if tests.attrs["obtained"] == "estimated" else {}
    for ending, columns in (
        (
            "connectivity",
            dict(zip(PAIR, (names[first], names[second]), strict=True)) | pairs | note,
        ),
        ("regions", {"region": names} | own | note),
    ):
        cells = np.column_stack(np.broadcast_arrays(*columns.values()))
        write_cells(folder / f"{stem}_{ending}.tsv", list(columns), cells)
    for name in (*MATRICES, "disattenuated"):
        square = np.diag(as_cells(np.diag(tests[name].values)))
        square[first, second] = square[second, first] = pairs[name]
        headings = ["region", *tests.region_a.values.tolist()]
        write_cells(
            folder / f"{stem}_stat-{name}_relmat.tsv", headings, np.column_stack([names, square])
        )


def write_pipeline(path: Path, run: PreparedRun, samples: int | None) -> None:
    cleaning, steps, motion = run.views.before, run.plan.steps, run.motion.matrices
    confounds = cleaning.confounds
    content = {
        "format_version": PIPELINE_FORMAT_VERSION,
        "noise_samples": samples and int(samples),
        **{name: np.asarray(getattr(cleaning, name)).tolist() for name in _PLAIN},
        "motion": None if motion is None else motion.tolist(),
        "smooth": steps.settings.smooth,
        "interpolation": steps.settings.interpolation,
        "space": steps.target and steps.target.name,
        "confound_names": confounds.names,
        "confounds": confounds.values.tolist(),
    }
    write_json(path, content)


def read_pipeline(path: Path) -> tuple[Cleaning, dict[str, Any]]:
    """The cleaning, and all that is stored."""
    with reading(path):
        stored = json.loads(path.read_text("utf-8"))
        if (version := stored["format_version"]) > PIPELINE_FORMAT_VERSION:
            raise InputError(
                f"{path.name} has format version {version}, and this release reads up to "
                f"{PIPELINE_FORMAT_VERSION}. Upgrade AMMUST."
            )
        confounds = Confounds(tuple(stored["confound_names"]), np.array(stored["confounds"], float))
        # Version 1 lacks the fields that have defaults.
        plain = {name: stored[name] for name in _PLAIN if name in stored}
        plain |= {name: tuple(each) for name, each in plain.items() if isinstance(each, list)}
        cleaning = Cleaning(confounds=confounds, **plain)
        return cleaning, stored
