"""One contrast's maps and clusters, from the estimates of the voxels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ammust.arrays import Array
from ammust.lazy import special, xr
from analysis.audits.significance import LEVEL
from analysis.noise.leakage import SignalPath
from analysis.task.cluster_table import MOSTLY, cluster_table
from analysis.task.clusters import find_clusters
from analysis.task.prewhitening import Estimates, q_of, z_of
from analysis.task.suspects import Suspects, explained_by_leakage, on_aliases
from recon.data.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Folding:
    """What is known of where a run's signal is copied to: from raw data its `path`, with the
    complex `mean` and the slices that are excited together; from images, `alias_positions`."""

    path: SignalPath | None = None
    mean: Array | None = None
    slice_groups: Sequence[Sequence[int]] = ()
    alias_positions: Callable[[Array], Array] | None = None

    @property
    def basis(self) -> str | None:
        """What the suspects are judged by."""
        if self.path is not None:
            return "leakage"
        return None if self.alias_positions is None else "alias positions"


@dataclass(frozen=True, eq=False)
class ContrastMaps:
    """`maps` are (slice, y, x), and `figures` go into the summary."""

    maps: dict[str, Array]
    clusters: xr.Dataset
    figures: dict[str, Any]


def statistic_maps(estimates: Estimates, mask: Array) -> dict[str, Array]:
    """For the estimates of one contrast. Outside the mask p and q are 1, and the others 0."""
    p = estimates.p[:, 0]
    to_percent = estimates.to_percent[:, 0]
    return {
        "effect": placed(estimates.effect[:, 0] * to_percent, mask),
        "variance": placed(estimates.variance[:, 0] * to_percent**2, mask),
        "t": placed(estimates.t[:, 0], mask),
        "z": placed(z_of(p, estimates.effect[:, 0]), mask),
        "p": placed(p, mask, outside=1),
        "q": placed(q_of(p), mask, outside=1),
    }


def placed(values: Array, mask: Array, outside: float = 0) -> Array:
    image = np.full(mask.shape, outside, values.dtype)
    image[mask] = values
    return image


def contrast_maps(
    estimates: Estimates, mask: Array, geometry: Geometry, folding: Folding
) -> ContrastMaps:
    """For the estimates of one contrast."""
    maps = statistic_maps(estimates, mask)
    clusters = find_clusters(maps["z"], maps["q"] < LEVEL)
    active = clusters.of(placed(np.arange(mask.sum()), mask))
    effect = estimates.effect[active, 0]

    suspects = None
    if folding.path is not None and folding.mean is not None:
        error = np.sqrt(estimates.variance[active, 0])
        # Benjamini and Hochberg's bound on p, for this many discoveries.
        bound = LEVEL * len(active) / mask.sum()
        critical = -error * special.stdtrit(estimates.degrees[active, 0], bound / 2)
        suspects = explained_by_leakage(
            clusters, effect, error, critical, folding.path, folding.mean, folding.slice_groups
        )
    elif folding.alias_positions is not None:
        suspects = on_aliases(clusters, effect, mask, folding.alias_positions)

    maps["cluster"] = clusters.image(clusters.numbers)
    if suspects is not None:
        maps["leakage_could_explain"] = clusters.image(suspects.is_suspect)
    z, percent = clusters.of(maps["z"]), clusters.of(maps["effect"])
    table = cluster_table(clusters, z, percent, effect, suspects, geometry)
    figures = {
        "active_voxels": len(active),
        "clusters": table.sizes["cluster"],
        "peak_z": round(float(z[0]), 2) if len(active) else None,
        "degrees_of_freedom_median": round(float(np.median(estimates.degrees)), 1),
    }
    return ContrastMaps(maps, table, figures | _suspect_figures(suspects, table))


def _suspect_figures(suspects: Suspects | None, table: xr.Dataset) -> dict[str, Any]:
    if suspects is None:
        return {"suspect_voxels": None, "suspect_clusters": None}
    figures: dict[str, Any] = {
        "suspect_voxels": int(suspects.is_suspect.sum()),
        "suspect_clusters": int((table.suspect_voxels >= MOSTLY * table.voxels).sum()),
    }
    if suspects.followed is not None:
        figures["share_of_activation_followed"] = round(suspects.followed, 3)
    if suspects.chance is not None:
        figures["share_of_head_on_aliases"] = round(suspects.chance, 3)
    return figures
