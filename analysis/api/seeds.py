"""The maps of one seed, and their files."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ammust import InputError
from ammust.statistics.moments import KINDS
from analysis.audits.findings import counts
from analysis.audits.seed_maps import FEWEST_FRAMES, Voxel, observed_correlations
from analysis.audits.seed_voxels import SeedTests
from analysis.noise.noisy_series import NoisySeries
from analysis.output.connectivity_files import MATRICES
from analysis.output.json_files import write_json
from analysis.output.nifti import write_map, write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEED_FORMAT_VERSION = 1
_TEST_MAPS = {name: name for name in MATRICES} | {
    "only_uncorrected": "onlyUncorrected",
    "leakage_could_explain": "leakageCouldExplain",
}


class SeedMaps:
    """The correlation of one voxel with all others, as (slice, y, x). Made by `Audit.seed`.

    The kind "mag" is that of the magnitudes. From raw data there are also "mag2", of their squares,
    and "rr", "ii", "ri" and "ir", of the real and imaginary parts.
    """

    def __init__(self, field: NoisySeries, voxel: Voxel, courses: SeedTests | None) -> None:
        if not field.noise.variance[voxel[::-1]] > 0:
            raise InputError(
                f"The seed at voxel {','.join(map(str, voxel))} lies outside the sensitivity "
                "maps, where the image is zero. Choose a voxel in the object."
            )
        self._noisy, self.voxel, self._tests = field, voxel, courses

    @property
    def mm(self) -> tuple[float, ...] | None:
        """The seed's scanner coordinates (RAS) in mm, or None without geometry."""
        affine = self._noisy.geometry.affine
        return None if affine is None else tuple((affine @ [*self.voxel, 1])[:3].round(3).tolist())

    @cached_property
    def induced(self) -> xr.Dataset:
        """What thermal noise alone would show."""
        return self._noisy.labelled(self._noisy.noise.seed_correlations(self.voxel[::-1]))

    @cached_property
    def observed(self) -> xr.Dataset | None:
        """The Pearson correlation over the series, or None if that has under four frames."""
        series, attrs = self._noisy.series, self._noisy.geometry.attrs
        if series.frames < FEWEST_FRAMES:
            return None
        dims = self._noisy.space.dims
        maps = observed_correlations(
            series, self.voxel[::-1], list(map(str, self.induced)), self._noisy.empty
        )
        errors = {
            f"{kind}_standard_error": (dims, (1 - values**2) / np.sqrt(series.frames - 1))
            for kind, values in maps.items()
        }
        labels = {"obtained": "sampled", **attrs}
        return xr.Dataset(
            {kind: (dims, each, labels) for kind, each in maps.items()}, errors, attrs
        )

    @cached_property
    def leakage(self) -> xr.DataArray | None:
        """Each voxel's change in magnitude when the seed's true magnitude changes by 1.

        None where there are no sensitivities, or a saved audit could not store its chain.
        """
        noisy, path = self._noisy, self._noisy.signal_path
        if path is None:
            return None
        return noisy.image(
            path.magnitude_change(noisy.mean, self.voxel[::-1]), "leakage", path.obtained
        )

    @cached_property
    def connectivity(self) -> xr.Dataset | None:
        """The columns of the connectivity table as maps, after the audit's pipeline.

        None where the run is too short to test, or the scale of its noise is unknown.
        """
        return self._tests.judge(self.voxel[::-1]) if self._tests else None

    def plot(self, kinds: Sequence[str] = tuple(KINDS)) -> "Figure":
        """Draw the seed's slice, induced beside observed.

        Parameters
        ----------
        kinds : sequence of str
            Any of "rr", "ii", "ri", "ir", "mag" and "mag2".

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each.
        """
        from analysis.report.plots import seed_figure

        kinds = [kinds] if isinstance(kinds, str) else kinds
        return seed_figure(self.induced, self.observed, self._noisy, self.voxel[::-1], kinds)

    def __repr__(self) -> str:
        return f"SeedMaps(voxel={self.voxel}, mm={self.mm})"


def write_seed(
    folder: Path, stem: str, number: int, seed: SeedMaps, noisy: NoisySeries
) -> dict[str, Any]:
    from analysis.report.plots import as_png, leakage_figure

    prefix, geometry = f"{stem}_seed-{number}", noisy.geometry
    for kind, induced in seed.induced.items():
        name = f"{prefix}_stat-{kind}_desc-"
        write_result(folder, f"{name}induced_corr", induced, f"{kind}_standard_error", geometry)
        if seed.observed is not None:
            write_map(folder / f"{name}observed_corr.nii.gz", seed.observed[kind].values, geometry)
    (folder / f"{prefix}.png").write_bytes(as_png(seed.plot()))
    description: dict[str, Any] = {
        "number": number,
        "voxel": list(seed.voxel),
        "mm": seed.mm and list(seed.mm),
        "in_object": bool(noisy.mask[seed.voxel[::-1]]),
        "obtained": {kind: each.attrs["obtained"] for kind, each in seed.induced.items()},
    }
    if seed.leakage is not None and noisy.signal_path is not None:
        change, index = seed.leakage.values, seed.voxel[::-1]
        write_map(folder / f"{prefix}_desc-leakage.nii.gz", change, geometry)
        (folder / f"{prefix}_desc-leakage.png").write_bytes(
            as_png(leakage_figure(change, noisy, index))
        )
        description["leakage"] = noisy.signal_path.figures(change, noisy.mask, index)
        description["obtained"]["leakage"] = noisy.signal_path.obtained
    if (tests := seed.connectivity) is not None:
        for name, label in _TEST_MAPS.items():
            write_map(
                folder / f"{prefix}_stat-{label}_connectivity.nii.gz",
                tests[name].values,
                geometry,
                tests[name].attrs["obtained"],
            )
        description["connectivity"] = counts(tests)
    write_json(folder / f"{prefix}.json", {"format_version": SEED_FORMAT_VERSION, **description})
    return description
