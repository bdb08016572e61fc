"""Further seed maps from a saved audit, without the raw data."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from ammust import InputError, Space
from analysis.api.seeds import SeedMaps, write_seed
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.seed_maps import locate_seed
from analysis.audits.seed_voxels import SeedTests
from analysis.output import names
from analysis.output.connectivity_files import read_pipeline
from analysis.output.model_file import read_model
from analysis.output.nifti import NiftiSeries
from analysis.output.staging import staged
from analysis.settings.audit import Settings
from analysis.timeseries.image_series import AuditedImage
from analysis.timeseries.series import Series
from recon.files.detection import reading

_MODEL_SUFFIX = f"_{names.MODEL}"


class SavedAudit:
    """An audit's folder. Made by `load`."""

    def __init__(self, model_path: Path) -> None:
        self._folder, self._stem = model_path.parent, model_path.name.removesuffix(_MODEL_SUFFIX)
        pipeline = self._folder / f"{self._stem}_{names.PIPELINE}"
        cleaning, samples = read_pipeline(pipeline) if pipeline.exists() else (None, None)
        self._noisy = read_model(model_path, self._open_series, samples)
        if cleaning and cleaning.frames != self._noisy.series.frames:
            raise InputError(f"{pipeline.name} belongs to another run. Audit this one again.")
        self._tests = SeedTests(CleanedRun(self._noisy, cleaning)) if cleaning else None

    @property
    def settings(self) -> Settings | None:
        """Those of the audit, with files by their names alone. None if its summary has none."""
        with reading(path := self._folder / f"{self._stem}_summary.json"):
            stored = json.loads(path.read_text("utf-8")).get("audit_settings")
        return None if stored is None else Settings(**stored)

    def _open_series(self, space: Space, frames: int, image: str | None) -> Series:
        if image is not None:
            return AuditedImage(
                [Path(image), self._folder / Path(image).name], lambda: self._noisy.mean, frames
            )
        paths = [self._folder / names.series_name(self._stem, part) for part in ("mag", "phase")]
        return NiftiSeries(paths[0], paths[1], space, frames)

    def seed(
        self, voxel: Sequence[int] | None = None, *, mm: Sequence[float] | None = None
    ) -> SeedMaps:
        """The maps of a seed at NIfTI indices or RAS mm."""
        noisy = self._noisy
        return SeedMaps(noisy, locate_seed(noisy.space, noisy.geometry, voxel, mm), self._tests)

    def save_seeds(self, seeds: Sequence[SeedMaps]) -> list[Path]:
        """Write seed maps under the next free numbers. Returns the paths of their pictures."""
        first = names.next_seed_number(self._folder, self._stem)
        numbers = range(first, first + len(seeds))
        owned = rf"{re.escape(self._stem)}_seed-({'|'.join(map(str, numbers))})[_.].*"
        with staged(self._folder, owned, overwrite=False) as stage:
            for number, seed in zip(numbers, seeds, strict=True):
                write_seed(stage, self._stem, number, seed, self._noisy)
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
