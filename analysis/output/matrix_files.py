"""A connectome's square matrices, and the table of its regions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ammust.arrays import Array
from analysis.output.large_tables import BLOCK_VALUES, cells_of, write_blocks

MATRICES = ("observed", "induced", "corrected", "p", "q", "disattenuated", "partial")


def write_matrices(folder: Path, stem: str, connectome: xr.Dataset, desc: str = "") -> None:
    """Those of MATRICES that it has, and its figures of each region."""
    entity = f"_desc-{desc}" if desc else ""
    names = connectome.region_a.values.tolist()
    for name in MATRICES:
        if name in connectome:
            path = folder / f"{stem}_stat-{name}{entity}_relmat.tsv"
            write_matrix(path, names, connectome[name].values)
    columns = {"region": np.array(names)}
    columns |= {str(name): each.values for name, each in connectome.items() if each.ndim == 1}
    columns |= obtained_column(connectome, len(names))
    cells = [cells_of(each) for each in columns.values()]
    write_blocks(folder / f"{stem}{entity}_regions.tsv", list(columns), [cells])


def write_matrix(path: Path, names: Sequence[str], matrix: Array) -> None:
    headings = cells_of(np.array(names))
    step = 1 + BLOCK_VALUES // len(names)
    blocks = (
        [headings[start : start + step], cells_of(matrix[start : start + step])]
        for start in range(0, len(names), step)
    )
    write_blocks(path, ["region", *names], blocks)


def obtained_column(connectome: xr.Dataset, rows: int) -> dict[str, Array]:
    """Tables from raw data have no such column: their summary says how each map was obtained."""
    if connectome.attrs.get("obtained") != "estimated":
        return {}
    return {"obtained": np.broadcast_to("estimated", rows)}
