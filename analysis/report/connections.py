"""The report's connectivity matrices and its table of suspect connections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from analysis.report.volumes import scaled

_MATRICES = ("observed", "induced", "corrected")
_COLUMNS = (*_MATRICES, "q_uncorrected", "q", "leakage")
_FLAGS = ("only_uncorrected", "leakage_could_explain")
_MOST_ROWS = 1000


@dataclass(frozen=True)
class Connections:
    """`suspects` are the rows of the table: the first of `suspect_count`, most induced first."""

    data: dict[str, Any]
    suspects: list[dict[str, Any]]
    suspect_count: int
    pair_count: int


def describe_connections(connectivity: xr.Dataset) -> Connections:
    names = [str(each) for each in connectivity.region_a.values]
    tables = {name: connectivity[name].values for name in _COLUMNS + _FLAGS}
    apart = ~np.eye(len(names), dtype=bool)
    matrices = {name: np.where(apart, tables[name], np.nan) for name in _MATRICES}
    sizes = np.abs(np.nan_to_num(list(matrices.values())))
    # One scale serves all three. Among many regions, a few strong pairs must not bleach the rest.
    most = sizes.max(initial=0) if len(names) <= 30 else np.percentile(sizes[0], 99.9)
    limit = float(np.clip(np.ceil(10 * most) / 10, 0.1, 1))
    flagged = np.any([tables[flag] == 1 for flag in _FLAGS], axis=0)
    pairs = np.argwhere(np.triu(flagged, 1))
    pairs = pairs[np.argsort(-sizes[1][*pairs.T], kind="stable")]
    data = {
        "names": names,
        "matrices": {
            name: scaled(values, "correlation", "RdBu_r", -limit, limit)
            for name, values in matrices.items()
        },
    }
    suspects = [
        {"region_a": names[a], "region_b": names[b]}
        | {name: table[a, b].item() for name, table in tables.items()}
        for a, b in pairs[:_MOST_ROWS]
    ]
    return Connections(data, suspects, len(pairs), int(apart.sum()) // 2)
