"""Further seed maps and null series from a saved audit, without the raw data."""

import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ammust import InputError, Operator, Space
from analysis.api.seed_files import seed_maps_for_target, write_seed
from analysis.api.seeds import SeedMaps, SeedTests, seed_voxel
from analysis.audits.cleaned_run import CleanedRun, clean
from analysis.output import names, outputs
from analysis.output.maps_in_space import write_in_target
from analysis.output.model_file import read_model
from analysis.output.nifti import NiftiSeries
from analysis.output.null_series import with_stated, write_null
from analysis.output.pipeline_file import read_pipeline
from analysis.output.staging import staged
from analysis.preprocessing.grids import Grid, own_grid
from analysis.preprocessing.steps import SpatialSteps
from analysis.settings.audit import DECLARED, Settings
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.image_series import AuditedImage
from analysis.timeseries.series import Series
from recon.files.detection import reading

_MODEL_SUFFIX = outputs.MODEL.name("")


class SavedAudit:
    """An audit's folder. Made by `load`.

    Parameters
    ----------
    model_path : Path
        The audit's STEM_model.nc, with its other files beside it.
    """

    def __init__(self, model_path: Path) -> None:
        self._folder = model_path.parent
        self._stem = model_path.name.removesuffix(_MODEL_SUFFIX)
        pipeline = self._folder / outputs.PIPELINE.name(self._stem)
        self._cleaning: Cleaning | None = None
        self._pipeline: dict[str, Any] = {}
        if pipeline.exists():
            self._cleaning, self._pipeline = read_pipeline(pipeline)
        samples = self._pipeline.get("noise_samples")
        self._noisy, self._steps = read_model(model_path, self._open_series, samples)
        if self._cleaning and self._cleaning.frames != self._noisy.series.frames:
            raise InputError(f"{pipeline.name} belongs to another run. Audit this one again.")
        self._target = self._steps.target if self._steps else None
        self._tests = SeedTests(self._cleaned) if self._cleaning else None

    @property
    def settings(self) -> Settings | None:
        """Those of the audit, with files by their names alone. None if its summary has none.

        A command to run is never taken from a file, and is left out.
        """
        stored = self._summary().get("audit_settings")
        if stored is None:
            return None
        return Settings(
            **{key: each for key, each in stored.items() if not DECLARED[key].runs_code}
        )

    @property
    def warnings(self) -> list[str]:
        """Where its seeds and null series fall short of the audit's own."""
        return list(self._steps.warnings) if self._steps else []

    @property
    def chain(self) -> Operator | None:
        """The audit's steps from the magnitudes to the regions' time series, if it stored them."""
        return self._steps.chains[0] if self._steps and self._steps.chains else None

    def _summary(self) -> dict[str, Any]:
        with reading(path := self._folder / outputs.SUMMARY.name(self._stem)):
            return json.loads(path.read_text("utf-8"))

    def _cleaned(self) -> CleanedRun:
        assert self._cleaning is not None
        noisy = self._noisy
        if self._steps is None:
            return clean(noisy, self._grid_from_pipeline(), self._cleaning)
        grid = Grid(tuple(self._steps.own_grid), noisy.mask, noisy.geometry)
        return clean(noisy, grid, self._cleaning)

    def _grid_from_pipeline(self) -> Grid:
        """Models of versions 1 and 2 hold no steps. Their pipeline has all but a field map."""
        assert self._cleaning is not None
        stored = {
            key: self._pipeline[key] for key in ("smooth", "interpolation") if key in self._pipeline
        }
        motion = self._pipeline.get("motion")
        has_summary = (self._folder / outputs.SUMMARY.name(self._stem)).exists()
        if motion and has_summary and "fmriprep" in self._summary().get("audit_settings", {}):
            warnings.warn(
                f"{self._stem} was audited by a release that stored no field map. If fMRIPrep "
                "corrected its distortion, these seeds' tests lack that. Audit the run again.",
                stacklevel=2,
            )
        spatial = SpatialSteps(Settings(**stored))
        return own_grid(spatial, self._noisy, np.array(motion) if motion else None, self._cleaning)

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
        """The maps of one seed.

        Parameters
        ----------
        voxel : sequence of 3 int, optional
            NIfTI indices (i, j, k), from 0.
        mm : sequence of 3 float, optional
            RAS coordinates in mm, in the regions' space, in place of `voxel`.

        Returns
        -------
        SeedMaps
            Its induced, observed and corrected correlations.
        """
        space = self._pipeline.get("space")
        if mm is not None and space and self._target is None:
            raise InputError(
                f"This audit's millimetres are those of {space}, whose transforms its release did "
                "not store. Give `seed_voxel`, or audit the run again."
            )
        return SeedMaps(self._noisy, seed_voxel(self._noisy, self._target, voxel, mm), self._tests)

    def save_seeds(self, seeds: Sequence[SeedMaps]) -> list[Path]:
        """Write seed maps into the audit's folder, under the next free numbers.

        Parameters
        ----------
        seeds : sequence of SeedMaps
            From `seed`.

        Returns
        -------
        list of Path
            Their pictures.
        """
        first = names.next_seed_number(self._folder, self._stem)
        numbers = range(first, first + len(seeds))
        chosen = "|".join(map(str, numbers))
        owned = rf"{re.escape(self._stem)}_(space-[A-Za-z0-9]+_)?seed-({chosen})[_.].*"
        with staged(self._folder, owned, overwrite=False) as stage:
            for number, seed in zip(numbers, seeds, strict=True):
                write_seed(stage, self._stem, number, seed, self._noisy)
                if self._target is not None:
                    maps = seed_maps_for_target(number, seed)
                    write_in_target(stage, self._stem, maps, self._target)
        return [self._folder / outputs.SEED_PICTURE.name(self._stem, seed=n) for n in numbers]

    def save_null(
        self, path: str | Path, *, frames: int | None = None, seed: int = 0, overwrite: bool = False
    ) -> Path:
        """Write the mean image plus thermal noise alone, with a sidecar.

        Whatever connects in it after another pipeline is an artefact.

        Parameters
        ----------
        path : str or Path
            A name that ends in .nii.gz.
        frames : int, optional
            By default as many as the run has.
        seed : int
            Of the random numbers.
        overwrite : bool
            Whether to replace earlier files.

        Returns
        -------
        Path
            That of the series.
        """
        series = self._noisy.series
        if isinstance(series, AuditedImage):
            fields = {"RepetitionTime": series.image.repetition_time} | series.image.sidecar
        else:
            with reading(sidecar := self._folder / outputs.SIDECAR.name(self._stem, part="mag")):
                fields = json.loads(sidecar.read_text("utf-8"))
        if self._steps is not None:
            fields = with_stated(fields, self._steps.stated)
        elif self._cleaning is not None and self._cleaning.repetition_time:
            fields["RepetitionTime"] = self._cleaning.repetition_time
        return write_null(Path(path), self._noisy, fields, frames or series.frames, seed, overwrite)


def load(location: str | Path) -> SavedAudit:
    """Open a saved audit.

    Parameters
    ----------
    location : str or Path
        Its folder, or its STEM_model.nc where a folder holds several.

    Returns
    -------
    SavedAudit
        It makes further seed maps and null series, without the raw data.

    Examples
    --------
    >>> import analysis, recon
    >>> truth = recon.simulate("run.h5", recon.Simulation(frames=20))
    >>> report = analysis.audit_run("run.h5").save("results")
    >>> analysis.load("results").seed(mm=(0, 40, 0)).induced["mag"].dims
    ('slice', 'y', 'x')
    """
    path = Path(location)
    found = [path] if path.is_file() else sorted(path.glob(f"*{_MODEL_SUFFIX}"))
    if not found:
        raise InputError(
            f"{path} holds no STEM{_MODEL_SUFFIX}. Give a folder that `ammust audit` wrote. An "
            "audit writes none if its noise is unknown, or is of a model that cannot be stored."
        )
    if len(found) > 1:
        raise InputError(
            f"{path} holds {len(found)} audits. Give one model file, such as {found[0]}."
        )
    return SavedAudit(found[0])
