"""Further seed maps from a saved audit, without the raw data."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ammust import InputError, Space
from analysis.api.seeds import SeedMaps, write_seed
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.seed_maps import locate_seed
from analysis.audits.seed_voxels import SeedTests
from analysis.output import names
from analysis.output.connectivity_files import read_pipeline
from analysis.output.model_file import read_model
from analysis.output.nifti import NiftiSeries
from analysis.output.null_series import write_null
from analysis.output.staging import staged
from analysis.preprocessing.following import Views
from analysis.preprocessing.steps import SpatialSteps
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
        cleaning, stored = read_pipeline(pipeline) if pipeline.exists() else (None, {})
        self._noisy = read_model(model_path, self._open_series, stored.get("noise_samples"))
        if cleaning and cleaning.frames != self._noisy.series.frames:
            raise InputError(f"{pipeline.name} belongs to another run. Audit this one again.")
        view, motion, self._space = self._noisy, stored.get("motion"), stored.get("space")
        if cleaning and (motion or stored.get("smooth")):
            steps = SpatialSteps(
                Settings(smooth=stored["smooth"], interpolation=stored["interpolation"])
            )
            views = Views(steps, view, np.array(motion) if motion else None, cleaning)
            view, cleaning = views.on_own_grid(None)[0], views.cleaning
        self._tests = SeedTests(CleanedRun(view, cleaning)) if cleaning else None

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
        """The maps of one seed.

        Parameters
        ----------
        voxel : sequence of 3 int, optional
            NIfTI indices (i, j, k), from 0.
        mm : sequence of 3 float, optional
            RAS coordinates in mm, in place of `voxel`.

        Returns
        -------
        SeedMaps
            Its induced, observed and corrected correlations.
        """
        noisy = self._noisy
        if mm is not None and self._space:
            raise InputError(
                f"This audit's millimetres are those of {self._space}, whose transforms it does "
                "not store. Give `seed_voxel`, or give the seed to the audit."
            )
        return SeedMaps(noisy, locate_seed(noisy.space, noisy.geometry, voxel, mm), self._tests)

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
        owned = rf"{re.escape(self._stem)}_seed-({'|'.join(map(str, numbers))})[_.].*"
        with staged(self._folder, owned, overwrite=False) as stage:
            for number, seed in zip(numbers, seeds, strict=True):
                write_seed(stage, self._stem, number, seed, self._noisy)
        return [self._folder / f"{self._stem}_seed-{number}.png" for number in numbers]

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
        sidecar, image = (
            self._folder / f"{self._stem}_part-mag_bold.json",
            getattr(self._noisy.series, "image", None),
        )
        fields = json.loads(sidecar.read_text("utf-8")) if image is None else image.sidecar
        fields = {"RepetitionTime": image and image.repetition_time} | fields
        return write_null(
            Path(path), self._noisy, fields, frames or self._noisy.series.frames, seed, overwrite
        )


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
            f"{path} holds no STEM{_MODEL_SUFFIX}. Give a folder that `ammust audit` wrote."
        )
    if len(found) > 1:
        raise InputError(
            f"{path} holds {len(found)} audits. Give one model file, such as {found[0]}."
        )
    return SavedAudit(found[0])
