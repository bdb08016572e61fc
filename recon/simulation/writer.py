"""A simulated run as an ISMRMRD file, with its truth beside it."""

import json
import shutil
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ammust import InputError
from ammust.errors import describe_bytes
from recon.files.writing import written_whole
from recon.simulation.run import SimulatedRun
from recon.simulation.settings import OF_TASK, Simulation

# Version 2 adds the task. A run without one is written as version 1, which holds all of it.
TRUTH_FORMAT_VERSION = 2


def truth_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_truth.npz")


def events_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_events.tsv")


def simulate(
    path: str | Path,
    settings: Simulation | None = None,
    *,
    overwrite: bool = False,
    progress: Callable[[int], None] | None = None,
) -> Path:
    """Write a simulated run as ISMRMRD, with its truth beside it.

    Parameters
    ----------
    path : str or Path
        The file to write, ending in .h5.
    settings : Simulation, optional
        The object, coils and protocol.
    overwrite : bool
        Replace earlier results. Otherwise they raise `InputError`.
    progress : callable, optional
        It is called with the number of frames that were just written.

    Returns
    -------
    Path
        That of the truth, STEM_truth.npz. A task's events are in STEM_events.tsv.
    """
    # Imported here because the ismrmrd package takes a quarter of a second, and only this needs it.
    from recon.simulation.acquisitions import write_run

    path, settings = Path(path), settings or Simulation()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file, such as {path / 'run.h5'}.")
    beside = [truth_path(path), events_path(path)] if settings.task else [truth_path(path)]
    with written_whole([*beside, path], overwrite) as stage:
        if (needed := _bytes_needed(settings)) > shutil.disk_usage(stage).free:
            raise InputError(f"The run needs {describe_bytes(needed)} of disk. Simulate less.")
        run = SimulatedRun(settings)
        _write_truth(truth_path(stage / path.name), run)
        if run.task:
            events_path(stage / path.name).write_text(run.task.events_table(), encoding="utf-8")
        with h5py.File(stage / path.name, "w") as file:
            write_run(file, run, progress)
    return truth_path(path)


def _bytes_needed(settings: Simulation) -> float:
    grid, frames = settings.grid, settings.frames + settings.dummy_frames
    lines = grid.rows * settings.partial_fourier / settings.acceleration
    if settings.epi:
        lines += settings.navigators * settings.shots
    return 8 * grid.columns * settings.coils * lines * settings.slices / settings.multiband * frames


def _write_truth(path: Path, run: SimulatedRun) -> None:
    settings = asdict(run.settings)
    of_task: dict[str, Any] = {}
    if run.task:
        of_task = {"activation": run.task.activation, "task_response": run.task.response}
    else:
        for name in ("task", *OF_TASK):
            del settings[name]
    still = np.tile(np.eye(4), (run.settings.frames, 1, 1))
    np.savez_compressed(
        path,
        format_version=TRUTH_FORMAT_VERSION if run.task else 1,
        settings=json.dumps(settings),
        affine=run.stack.affine,
        object=run.object.astype(np.complex64),
        sensitivities=run.sensitivities.astype(np.complex64),
        sensitivities_axes="slice,coil,y,x",
        noise_covariance=run.noise.matrix,
        regions=run.regions,
        region_network=run.region_network,
        time_courses=run.time_courses,
        slice_groups=run.stack.bands.groups,
        ghosts=run.ghosts,
        motion=run.movement.matrices if run.movement else still,
        **of_task,
    )
