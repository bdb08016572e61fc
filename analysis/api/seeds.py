"""The maps of one seed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from nibabel.affines import apply_affine

from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import xr
from ammust.space import voxel_indices
from ammust.statistics.moments import KINDS
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.seed_maps import Voxel, locate_seed, observed_correlations
from analysis.audits.seed_voxels import VoxelStatistics, describe_voxels, judge_seed
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.grids import TargetMap
from analysis.timeseries.series import FEWEST_FRAMES_TO_CORRELATE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SeedTests:
    """The tests of one run's seeds. What they share is computed for the first, and then kept."""

    def __init__(self, cleaned: Callable[[], CleanedRun]) -> None:
        self._cleaned = cleaned

    @cached_property
    def statistics(self) -> VoxelStatistics:
        return describe_voxels(self._cleaned())


def seed_voxel(
    noisy: NoisySeries,
    target: TargetMap | None,
    voxel: Sequence[int] | None,
    mm: Sequence[float] | None,
    to_run: Callable[[Array], Array] | None = None,
) -> Voxel:
    """Millimetres are those of the `target`. Beyond its grid, only `to_run` can place them."""
    if target is None or mm is None or np.shape(mm) != (3,) or not np.isfinite(mm).all():
        return locate_seed(noisy.space, noisy.geometry, voxel, mm)
    point = np.array(mm, float)
    if (indices := target.in_run(point)) is not None:
        point = apply_affine(noisy.geometry.affine, indices[::-1])
    elif to_run is not None:
        point = to_run(point[None])[0]
    else:
        raise InputError(
            f"The seed {','.join(f'{each:g}' for each in point)} lies outside the grid of "
            f"{target.name} that this audit stores. Give `seed_voxel`, or give the seed to the "
            "audit."
        )
    return locate_seed(noisy.space, noisy.geometry, voxel, point.tolist())


class SeedMaps:
    """The correlation of one voxel with all others, as (slice, y, x). Made by `Audit.seed`.

    The kind "mag" is that of the magnitudes. From raw data there are also "mag2", of their squares,
    and "rr", "ii", "ri" and "ir", of the real and imaginary parts.

    Parameters
    ----------
    field : NoisySeries
        The audit's series with its noise model.
    voxel : tuple of 3 int
        The seed's NIfTI indices (i, j, k), from 0.
    courses : SeedTests or None
        The audit's cleaned voxels. Without them there is no `connectivity`.
    """

    def __init__(self, field: NoisySeries, voxel: Voxel, courses: SeedTests | None) -> None:
        if not field.noise.variance[voxel[::-1]] > 0:
            raise InputError(
                f"The seed at voxel {','.join(map(str, voxel))} lies outside the sensitivity "
                "maps, where the image is zero. Choose a voxel in the object."
            )
        self._noisy = field
        self.voxel = voxel
        self._tests = courses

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
        if series.frames < FEWEST_FRAMES_TO_CORRELATE:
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
        coords = {**voxel_indices(self._noisy.space), **errors}
        return xr.Dataset(
            {kind: (dims, each, labels) for kind, each in maps.items()}, coords, attrs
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
        return judge_seed(self._tests.statistics, self.voxel[::-1]) if self._tests else None

    def plot(self, kinds: Sequence[str] = tuple(KINDS)) -> Figure:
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
