"""A task's maps and tables. The maps are named as nilearn names them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from ammust.lazy import xr
from ammust.threads import parallel_map
from analysis.files.tables import write_table
from analysis.output import outputs
from analysis.output.maps_in_space import write_in_target
from analysis.output.nifti import write_map
from analysis.preprocessing.grids import TargetMap
from analysis.task.activation import TaskResult
from analysis.task.design import Design

_STATISTICS = {
    "effect": (outputs.TASK_MAP, "effect"),
    "variance": (outputs.TASK_MAP, "variance"),
    "t": (outputs.TASK_MAP, "t"),
    "z": (outputs.TASK_MAP, "z"),
    "p": (outputs.TASK_MAP, "p"),
    "q": (outputs.TASK_MAP, "q"),
    "thermal_share": (outputs.TASK_MAP, "thermalShare"),
    "leakage_could_explain": (outputs.TASK_MAP, "leakageCouldExplain"),
    "cluster": (outputs.TASK_MAP, "cluster"),
    "complex_effect": (outputs.COMPLEX_TASK_MAP, "effect"),
    "complex_z": (outputs.COMPLEX_TASK_MAP, "z"),
    "complex_q": (outputs.COMPLEX_TASK_MAP, "q"),
}
_IN_TARGET_TOO = ("effect", "z", "q", "thermal_share", "leakage_could_explain")


def _write_design(folder: Path, stem: str, design: Design) -> None:
    rows = ((time, *values) for time, values in zip(design.times, design.regressors, strict=True))
    write_table(folder / outputs.DESIGN.name(stem), ("time", *design.events.conditions), rows)


def write_task(
    folder: Path,
    stem: str,
    task: TaskResult,
    pictures: Mapping[str, bytes],
    atlases: Sequence[str | None],
    target: TargetMap | None,
) -> None:
    """`pictures` go by the contrasts' labels, and `atlases` label the sets of regions."""
    _write_design(folder, stem, task.design)
    for label, clusters in task.voxels.clusters.items():
        (folder / outputs.TASK_PICTURE.name(stem, contrast=label)).write_bytes(pictures[label])
        _write_maps(folder, stem, label, task, target)
        _write_rows(folder / outputs.CLUSTERS.name(stem, contrast=label), clusters, ["cluster"])
    for atlas, table in zip(atlases, task.regions, strict=True):
        own_stem = f"{stem}_atlas-{atlas}" if atlas else stem
        _write_rows(
            folder / outputs.REGION_ACTIVATION.name(own_stem), table, ["contrast", "region"]
        )


def _write_maps(
    folder: Path, stem: str, label: str, task: TaskResult, target: TargetMap | None
) -> None:
    maps = task.voxels.maps.sel(contrast=label)
    names = [name for name in _STATISTICS if name in maps]

    def write(name: str) -> None:
        output, column = _STATISTICS[name]
        path = folder / output.name(stem, contrast=label, column=column)
        write_map(path, maps[name].values, task.geometry)

    parallel_map(write, names)
    if target is not None:
        by_ending = {}
        for name in (each for each in names if each in _IN_TARGET_TOO):
            output, column = _STATISTICS[name]
            ending = output.ending(contrast=label, column=column)
            by_ending[ending] = maps[name].assign_attrs(obtained=None)
        write_in_target(folder, stem, by_ending, target)


def _write_rows(path: Path, table: xr.Dataset, dims: list[str]) -> None:
    names = [*dims, *map(str, table.data_vars)]
    columns = xr.broadcast(*(table[name] for name in names))
    values = [each.transpose(*dims).values.ravel().tolist() for each in columns]
    write_table(path, names, zip(*values, strict=True))
