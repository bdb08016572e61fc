"""The voxels and the regions that lie at the aliases' offsets from each other."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from analysis.aliasing.findings import Finding
from analysis.aliasing.residuals import residuals_of
from analysis.audits.region_pairs import PAIR
from analysis.audits.regional import RegionalSeries
from analysis.noise.estimated import EstimatedNoise, Offset, region
from analysis.sources.images.source import ImageRun
from analysis.timeseries.cleaning import Cleaning

# An alias between two rows counts in each row that is at most this far from it.
_NEAR_ROWS = 0.75


@dataclass(frozen=True, eq=False)
class AliasPairs:
    """Over the file's (k, j, i): each voxel's strongest `correlation` with one of its aliases.

    `regions` runs over (region_a, region_b), and is None without regions on the run's own grid.
    """

    correlation: xr.DataArray
    regions: xr.Dataset | None

    def table(self) -> dict[str, Array]:
        """The columns of a table with a row for each pair of regions."""
        if self.regions is None:
            return {}
        names = self.regions["region_a"].values
        first, second = np.triu_indices(len(names), 1)
        values = {str(name): each.values[first, second] for name, each in self.regions.items()}
        return {"region_a": names[first], "region_b": names[second]} | values


def alias_pairs(
    run: ImageRun, findings: Sequence[Finding], cleaning: Cleaning, series: RegionalSeries | None
) -> AliasPairs:
    shape = run.series.space.shape
    correlations = _correlations(run, steps_to_aliases(run, findings), cleaning)
    strongest = np.zeros(shape, np.float32)
    for step, values in correlations.items():
        for side in (1, -1):
            known = strongest[region(step, shape, side)]
            np.copyto(known, values, where=np.abs(values) > np.abs(known))
    correlation = xr.DataArray(
        strongest,
        dims=("k", "j", "i"),
        name="estimated_alias_correlation",
        attrs={"obtained": "estimated", **run.image.geometry.attrs},
    )
    if series is None or series.regions.space_name is not None:
        return AliasPairs(correlation, None)
    return AliasPairs(correlation, _of_regions(series, correlations, shape))


def steps_to_aliases(run: ImageRun, findings: Sequence[Finding]) -> list[Offset]:
    """In whole voxels along the file's (k, j, i)."""
    to_file = np.argsort(run.protocol.order)
    steps = {
        (0, offset.slices, rows)
        for finding in findings
        for offset in finding.offsets
        for rows in (math.floor(offset.rows), math.ceil(offset.rows))
        if abs(rows - offset.rows) < _NEAR_ROWS
    }
    return [(step[to_file[0]], step[to_file[1]], step[to_file[2]]) for step in sorted(steps)]


def linked_regions(
    series: RegionalSeries, steps: Sequence[Offset], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The aliased pairs of voxels between two regions; and the share of one's voxels that have an
    alias in the other, taken the larger way round."""
    members = _members(series)
    reached = _linking(dict.fromkeys(steps, np.ones(())), shape) @ members.T
    share = (members @ (reached > 0)).toarray() / members.sum(axis=1)[:, None]
    return (members @ reached).toarray(), np.maximum(share, share.T)


def _correlations(
    run: ImageRun, steps: Sequence[Offset], cleaning: Cleaning
) -> dict[Offset, Array]:
    """For each step, over the voxels from which it stays in the image."""
    noise = run.noisy.noise
    mask = run.noisy.mask
    if not steps:
        return {}
    if not isinstance(noise, EstimatedNoise):
        return _observed_correlations(run, steps, cleaning)
    correlations = {step: np.zeros(mask[region(step, mask.shape)].shape) for step in steps}
    for step, values in noise.bands(neighbours=False):
        opposite = (-step[0], -step[1], -step[2])
        for known in {step, opposite} & correlations.keys():
            in_head = mask[region(step, mask.shape)] & mask[region(step, mask.shape, -1)]
            correlations[known] += values * in_head
    return correlations


def _observed_correlations(
    run: ImageRun, steps: Sequence[Offset], cleaning: Cleaning
) -> dict[Offset, Array]:
    """For a series without an estimate of its noise."""
    residuals = residuals_of(run, cleaning)
    order = run.protocol.order
    shape = residuals.mask.shape
    by_column: dict[Offset, list[Array]] = {step: [] for step in steps}
    for index in range(shape[0]):
        values = residuals.column(index)
        for step, columns in by_column.items():
            turned = (0, step[order[1]], step[order[2]])
            one, other = (values[region(turned, shape, side)[1:]] for side in (1, -1))
            columns.append(np.vecdot(one, other))
    return {step: np.stack(each).transpose(np.argsort(order)) for step, each in by_column.items()}


def _of_regions(
    series: RegionalSeries, correlations: dict[Offset, Array], shape: tuple[int, ...]
) -> xr.Dataset:
    count, share = linked_regions(series, list(correlations), shape)
    members = _members(series)
    total = (members @ _linking(correlations, shape) @ members.T).toarray()
    deviations = np.sqrt(np.diag(series.observed))
    values = {
        "observed": (series.observed / np.outer(deviations, deviations)).clip(-1, 1),
        "on_alias_offset": count > 0,
        "aliased_share": share,
        "estimated_alias_correlation": np.where(count > 0, divide_or_zero(total, count), np.nan),
    }
    return xr.Dataset(
        {name: (PAIR, each) for name, each in values.items()},
        dict.fromkeys(PAIR, np.array(series.regions.names)),
        {"obtained": "estimated"},
    )


def _members(series: RegionalSeries) -> sparse.csr_array:
    return (series.regions.weights > 0).astype(float)


def _linking(by_step: dict[Offset, Array], shape: tuple[int, ...]) -> sparse.csr_array:
    """The symmetric matrix over voxels that has these values at these steps."""
    size = math.prod(shape)
    if not by_step:
        return sparse.csr_array((size, size))
    diagonals: dict[int, Array] = {}
    for step, values in by_step.items():
        at_first_voxel = np.zeros(shape, np.float32)
        at_first_voxel[region(step, shape)] = values
        distance = (step[0] * shape[1] + step[1]) * shape[2] + step[2]
        flat = at_first_voxel.ravel()
        diagonal = flat[: size - distance] if distance >= 0 else flat[-distance:]
        diagonals[distance] = diagonals.get(distance, 0) + diagonal
    half = sparse.diags_array(list(diagonals.values()), offsets=list(diagonals), format="csr")
    return half + half.T
