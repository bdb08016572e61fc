"""Further seed maps from a saved audit, without the raw data."""

import re
from collections.abc import Sequence
from pathlib import Path

from ammust import InputError, Space
from analysis.connectivity.seed_voxels import VoxelCourses
from analysis.connectivity.seeds import SeedMaps
from analysis.output import names
from analysis.output.connectivity_files import read_pipeline
from analysis.output.model_file import read_model
from analysis.output.nifti import NiftiSeries
from analysis.output.results import write_seed
from analysis.output.staging import staged

_MODEL_SUFFIX = f"_{names.MODEL}"


class SavedAudit:
    """An audit's folder. Made by `load`."""

    def __init__(self, model_path: Path) -> None:
        self._folder, self._stem = model_path.parent, model_path.name.removesuffix(_MODEL_SUFFIX)
        self._field = read_model(model_path, self._open_series)
        pipeline = self._folder / f"{self._stem}_{names.PIPELINE}"
        self._voxels = (
            VoxelCourses(read_pipeline(pipeline, self._field)) if pipeline.exists() else None
        )

    def _open_series(self, space: Space, frames: int) -> NiftiSeries:
        paths = [self._folder / names.series_name(self._stem, part) for part in ("mag", "phase")]
        return NiftiSeries(paths[0], paths[1], space, frames)

    def seed(
        self, voxel: Sequence[int] | None = None, *, mm: Sequence[float] | None = None
    ) -> SeedMaps:
        """The maps of a seed at NIfTI indices or RAS mm."""
        return SeedMaps(self._field, self._field.seed(voxel, mm).voxel, self._voxels)

    def save_seeds(self, seeds: Sequence[SeedMaps]) -> list[Path]:
        """Write seed maps under the next free numbers. Returns the paths of their pictures."""
        first = names.next_seed_number(self._folder, self._stem)
        numbers = range(first, first + len(seeds))
        owned = rf"{re.escape(self._stem)}_seed-({'|'.join(map(str, numbers))})[_.].*"
        with staged(self._folder, owned, overwrite=False) as stage:
            for number, seed in zip(numbers, seeds, strict=True):
                write_seed(stage, self._stem, number, seed, self._field)
        return [self._folder / f"{self._stem}_seed-{number}.png" for number in numbers]


def load(location: str | Path) -> SavedAudit:
    """Open an audit from its folder, or from its STEM_model.nc where a folder holds several."""
    path = Path(location)
    found = [path] if path.is_file() else sorted(path.glob(f"*{_MODEL_SUFFIX}"))
    if not found:
        raise InputError(
            f"{path} holds no STEM{_MODEL_SUFFIX}. Give a folder that `ammust audit` wrote."
        )
    if len(found) > 1:
        raise InputError(
            f"{path} holds {len(found)} audits. Give one model file, such as {found[0]}."
        )
    return SavedAudit(found[0])
