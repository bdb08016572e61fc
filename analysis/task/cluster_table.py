"""The table of a contrast's clusters, which names the source of each suspect."""

from __future__ import annotations

from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from analysis.task.clusters import Clusters
from analysis.task.suspects import Suspects
from recon.data.geometry import Geometry

# A cluster is called a suspect from this share of its voxels on.
MOSTLY = 0.5


def cluster_table(
    clusters: Clusters,
    z: Array,
    percent: Array,
    effect: Array,
    suspects: Suspects | None,
    geometry: Geometry,
) -> xr.Dataset:
    """For each active voxel: `z`, and its effect in `percent` and in the image's units."""
    peaks = clusters.peaks
    columns: dict[str, Any] = {
        "voxels": clusters.sizes,
        "peak_z": z[peaks],
        "peak_effect": percent[peaks],
    }
    indices = clusters.voxels[peaks, ::-1]
    columns |= dict(zip("ijk", indices.T, strict=True))
    if geometry.affine is not None:
        columns |= dict(zip("xyz", apply_affine(geometry.affine, indices).T, strict=True))
    if suspects is None:
        columns["note"] = np.full(len(peaks), "Its aliases are not known.")
    else:
        columns |= _about_suspects(clusters, effect, suspects)
    variables = {name: ("cluster", np.asarray(values)) for name, values in columns.items()}
    return xr.Dataset(variables, {"cluster": np.arange(1, len(peaks) + 1)})


def _about_suspects(clusters: Clusters, effect: Array, suspects: Suspects) -> dict[str, Any]:
    counts = clusters.sums(suspects.is_suspect).astype(int)
    sources = np.full(len(counts), np.nan)
    places = np.full((len(counts), 3), np.nan)
    notes = [""] * len(counts)
    for row in np.flatnonzero(counts):
        own_sources = suspects.source[suspects.is_suspect & (clusters.numbers == row + 1)]
        number = np.bincount(clusters.numbers[own_sources]).argmax()
        sources[row] = number
        places[row] = clusters.voxels[own_sources[clusters.numbers[own_sources] == number].min()]
        notes[row] = _note(suspects, counts[row] / clusters.sizes[row], int(row) + 1, int(number))
    columns = {"suspect_voxels": counts, "source_cluster": sources}
    columns |= dict(zip(("source_i", "source_j", "source_k"), places.T[::-1], strict=True))
    if suspects.leaked is not None:
        shares = divide_or_zero(clusters.sums(suspects.leaked), clusters.sums(effect))
        # Adding zero turns −0 into 0.
        columns["leaked_share"] = shares.round(4) + 0.0
    return columns | {"note": np.array(notes, str)}


def _note(suspects: Suspects, share: float, own: int, source: int) -> str:
    if suspects.leaked is None:
        return f"It lies on an alias of cluster {source}."
    origin = "a distant part of it" if source == own else f"cluster {source}"
    extent = "it" if share == 1 else "most of it" if share >= MOSTLY else "part of it"
    return f"Leakage from {origin} could explain {extent}."
