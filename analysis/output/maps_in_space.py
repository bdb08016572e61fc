"""Maps of the run's own grid, written again in the space of the regions."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from ammust.lazy import xr
from ammust.threads import parallel_map
from analysis.output import outputs
from analysis.output.nifti import write_map
from analysis.preprocessing.grids import TargetMap


def write_in_target(
    folder: Path, stem: str, maps: Mapping[str, xr.DataArray], target: TargetMap
) -> None:
    """`maps` are named by the ending of their files, without the extension."""

    def write(ending: str) -> None:
        result = maps[ending]
        if "stat-q" in ending:
            # A q-value is not interpolated, and is 1 outside the image.
            values = 1 + target.of_map(result.values - 1, order=0)
        else:
            values = target.of_map(result.values, order=0 if result.dtype == bool else 1)
        path = folder / outputs.IN_SPACE.name(stem, space=target.name, map=ending)
        write_map(path, values, target.geometry, result.attrs["obtained"], "aligned")

    parallel_map(write, list(maps))
